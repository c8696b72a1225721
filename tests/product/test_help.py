"""`help()` must be enough to call any public function."""

import inspect
import re
import types
import typing

import pytest

import qtomo_jax as qtomo


def public(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from public(f"{name}.{member}", getattr(value, member))
        return
    yield name, value, True
    for member, method in inspect.getmembers(value, inspect.isroutine) * inspect.isclass(value):
        if member[0] != "_" and str(getattr(method, "__module__", "")).startswith("qtomo_jax"):
            yield f"{name}.{member}", method, False


PUBLIC = [*public("qtomo", qtomo), *public("qtomo.plot", qtomo.plot)]


def constructor(value):
    if not inspect.isclass(value) or issubclass(value, tuple):
        return value
    return value.__init__ if inspect.isfunction(value.__init__) else lambda: None


def lacks(value, needs_example):
    """A class may leave a field to the class that it comes from."""
    text = inspect.getdoc(value) or ""
    listed = "\n".join(x.__doc__ or "" for x in value.__mro__) if inspect.isclass(value) else text
    signature = inspect.signature(constructor(value))
    names = [x for x in signature.parameters if x != "self" and x[0] != "_"]
    missing = [x for x in names if not re.search(rf"^ +\**{x}: \S", listed, re.MULTILINE)]
    has_result = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    missing += ["its purpose"] * (not text) + ["Returns"] * (has_result and "Returns:" not in text)
    return missing + ["an example"] * (needs_example and ">>> " not in text)


def test_every_public_name_gives_its_arguments_its_result_and_an_example():
    assert len(PUBLIC) > 200
    assert {name: x for name, *item in PUBLIC if (x := lacks(*item))} == {}


def test_a_bare_docstring_is_noticed():
    def function(rho, *, base=2) -> float:
        """The entropy of rho."""

    assert lacks(function, True) == ["rho", "base", "Returns", "an example"]


LAZY_TYPES = "DataFrame", "Dataset", "Axes", "Distribution"


@pytest.mark.parametrize("kind", ["untyped", "Any"])
def test_public_signatures_have_real_types(kind):
    found = []
    for name, value, _ in PUBLIC:
        function = inspect.unwrap(constructor(value))
        hints = typing.get_type_hints(function, localns=dict.fromkeys(LAZY_TYPES, object))
        for argument in [*inspect.signature(function).parameters, "return"]:
            hint = hints.get(argument)
            is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
            is_any = typing.Any in (typing.get_args(hint) if is_union else (hint,))
            is_exempt = argument in ("self", "options") or argument[0] == "_"
            is_untyped = hint is None and not (argument == "return" and inspect.isclass(value))
            found += [f"{name}: {argument}"] * (
                (is_any if kind == "Any" else is_untyped) and not is_exempt
            )
    assert found == []
