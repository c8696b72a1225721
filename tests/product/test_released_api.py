"""Every call that a release allowed still binds. The released lists are never edited."""

import ast
import dataclasses
import functools
import hashlib
import inspect
from pathlib import Path

import pytest
import typer

import qtomo_jax as qtomo
from qtomo_jax.cli.app import app

RELEASES = {
    "api-62fb557.txt": "6c0096e05f86586734c3d788145a67a65486a88cfdca4501a5d1983625d71003",
    "api-c77f2db.txt": "3f39753e1674bce3e7003d8476b797fcb91e42d41d1f5d71c6b88c1e3006ceb3",
}
FIXTURES = Path(__file__).with_name("fixtures")
# Their listed signatures leave out required private fields, so no release let a user build them.
MADE_BY_THE_LIBRARY = "qtomo.ChannelEstimate", "qtomo.DetectorEstimate"
KIND = inspect.Parameter


def released_lines(name):
    return (FIXTURES / name).read_text("utf-8").splitlines()


def released_parameters(text):
    """(name, kind, the default as source text or None) for each parameter of "(a, *, b=1)"."""
    tree = ast.parse(f"def f{text.replace('<factory>', '...')}: pass").body[0].args
    defaults = [None] * (len(tree.args) - len(tree.defaults)) + tree.defaults
    groups = [
        (KIND.POSITIONAL_OR_KEYWORD, tree.args, defaults),
        (KIND.VAR_POSITIONAL, [tree.vararg] * bool(tree.vararg), [None]),
        (KIND.KEYWORD_ONLY, tree.kwonlyargs, tree.kw_defaults),
        (KIND.VAR_KEYWORD, [tree.kwarg] * bool(tree.kwarg), [None]),
    ]
    return [
        (name.arg, kind, default and ast.unparse(default))
        for kind, names, values in groups
        for name, default in zip(names, values, strict=False)
    ]


def check_binding(text, function):
    """The fullest and the barest call bind, by place and by name, to the same defaults."""
    old, now = released_parameters(text), inspect.signature(function)
    placed = [name for name, kind, _ in old if kind == KIND.POSITIONAL_OR_KEYWORD]
    named = [x for x in old if x[1] in (KIND.POSITIONAL_OR_KEYWORD, KIND.KEYWORD_ONLY)]
    kinds = {kind for _, kind, _ in old}
    extra = {"anything": 0} if KIND.VAR_KEYWORD in kinds else {}
    keywords = {name: name for name, kind, _ in old if kind == KIND.KEYWORD_ONLY}
    bound = now.bind(*placed, *[0, 0] * (KIND.VAR_POSITIONAL in kinds), **keywords, **extra)
    assert [bound.arguments.get(name) for name in placed] == placed
    now.bind(**{name: 0 for name, _, _ in named})
    now.bind(**{name: 0 for name, _, default in named if default is None})
    for name, _, default in named:
        if default not in (None, "...") and name in now.parameters:
            assert " ".join(repr(now.parameters[name].default).split()) == default


def check_entry(line):
    if line.startswith("qtomo "):
        _, command, option = line.split()
        assert any(option in x.opts for x in typer.main.get_command(app).commands[command].params)
        return
    path, bracket, rest = line.partition("(")
    *owners, name = path.split(".")[1:]
    owner = functools.reduce(getattr, owners, qtomo)
    if inspect.ismodule(owner):
        assert name in owner.__all__
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    if bracket or name not in [field.name for field in fields]:
        value = getattr(owner, name)
    if bracket and path not in MADE_BY_THE_LIBRARY:
        check_binding(bracket + rest, value.__init__ if inspect.isclass(value) else value)


@pytest.mark.parametrize("name", RELEASES)
def test_a_released_list_is_as_it_was_released(name):
    text = "".join(f"{line}\n" for line in released_lines(name))
    assert hashlib.sha256(text.encode()).hexdigest() == RELEASES[name]


@pytest.mark.parametrize("name", RELEASES)
def test_every_released_call_still_binds(name):
    broken = []
    for line in released_lines(name):
        try:
            check_entry(line)
        except (AssertionError, AttributeError, KeyError, TypeError) as error:
            broken.append(f"{line}: {error!r}")
    assert broken == []


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=1, *, c=2: 0,
        lambda a, b=1: 0,
        lambda a, *, b=1, c=2: 0,
        lambda a, b, *, c=2: 0,
        lambda a, b=3, *, c=2: 0,
        lambda a, b=1, *, c=2, d: 0,
        lambda a, /, b=1, *, c=2: 0,
    ],
)
def test_the_check_notices_each_kind_of_break(changed):
    check_binding("(a, b=1, *, c=2)", lambda a, b=1, d=0, *, c=2, e=0: 0)
    with pytest.raises((AssertionError, TypeError)):
        check_binding("(a, b=1, *, c=2)", changed)
