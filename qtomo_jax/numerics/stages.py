"""A traced function, cut at its long loops into stages that can be run one by one.

Solvers and samplers are written as plain functions of one data set. Cutting their trace lets a
batch drop its finished members between two turns of a loop, and lets the host show progress and
take Ctrl-C there. Under a caller's `jit` nothing is cut, and a long loop is an ordinary one.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array, Bool

from qtomo_jax.numerics.arrays import Scalar

S = TypeVar("S")

_MARK, _EVEN_MARK = "qtomo_long_loop", "qtomo_even_loop"


def long_loop(
    going: Callable[[S], Array],
    step: Callable[[S], S],
    state: S,
    done: Callable[[S], Scalar],
    *,
    is_even: bool = False,
) -> S:
    """`jax.lax.while_loop`, where `done` estimates the share of the work that lies behind.

    If it `is_even`, all members of a batch take the same number of turns.
    """

    def turn(carry: tuple[Scalar, S]) -> tuple[Scalar, S]:
        state = step(carry[1])
        return jnp.asarray(done(state), float), state

    first = jnp.zeros((), float), state
    with jax.named_scope(_EVEN_MARK if is_even else _MARK):
        return jax.lax.while_loop(lambda carry: going(carry[1]), turn, first)[1]


class Straight(NamedTuple):
    """The operations between two long loops."""

    jaxpr: Jaxpr

    @property
    def inputs(self) -> Sequence[Any]:
        return self.jaxpr.invars

    @property
    def outputs(self) -> Sequence[Any]:
        return self.jaxpr.outvars

    def __call__(self, inputs: Sequence[Any]) -> list[Array]:
        return eval_jaxpr(self.jaxpr, [], *inputs)


class Loop(NamedTuple):
    """Its inputs are what it only reads, and then its state, which begins with the share done."""

    equation: JaxprEqn

    @property
    def inputs(self) -> Sequence[Any]:
        return self.equation.invars

    @property
    def outputs(self) -> Sequence[Any]:
        return self.equation.outvars

    def split(self, inputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """What it only reads, and its state."""
        return list(inputs[: -len(self.outputs)]), list(inputs[-len(self.outputs) :])

    def going(self, fixed: Sequence[Any], state: Sequence[Any]) -> Bool[Array, ""]:
        parameters = self.equation.params
        own = fixed[: parameters["cond_nconsts"]]
        return jaxpr_as_fun(parameters["cond_jaxpr"])(*own, *state)[0]

    def step(self, fixed: Sequence[Any], state: Sequence[Any]) -> list[Array]:
        parameters = self.equation.params
        own = fixed[parameters["cond_nconsts"] :]
        return jaxpr_as_fun(parameters["body_jaxpr"])(*own, *state)


def stages(jaxpr: Jaxpr, *, cut_even_loops: bool) -> tuple[Straight, list[Straight | Loop]]:
    """What does not depend on the arguments, and the stages of all the rest."""
    marks = [_MARK, *[_EVEN_MARK] * cut_even_loops]

    def is_cut(equation: JaxprEqn) -> bool:
        scopes = str(equation.source_info.name_stack)
        return equation.primitive.name == "while" and any(mark in scopes for mark in marks)

    moved, fixed, rest = set(jaxpr.invars), [], []
    for equation in _live(jaxpr):
        if moves := bool(equation.effects) or not moved.isdisjoint(variables(equation.invars)):
            moved.update(equation.outvars)
        (rest if moves else fixed).append(equation)
    needed, found = set(variables(jaxpr.outvars)), []
    for is_loop, group in itertools.groupby(reversed(rest), is_cut):
        equations = list(group)
        found += map(Loop, equations) if is_loop else [_straight(jaxpr, equations[::-1], needed)]
        needed.update(x for equation in equations for x in variables(equation.invars))
    return _straight(jaxpr, fixed, needed), found[::-1]


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def look_up(values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    def constant(literal: Any) -> Array:
        return jnp.asarray(literal.val, literal.aval.dtype)

    return [constant(x) if isinstance(x, Literal) else values[x] for x in atoms]


def _live(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The compiler cannot see that a later stage ignores a result, so it is dropped here."""
    needed, kept = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def _straight(whole: Jaxpr, equations: list[JaxprEqn], needed: set[Any]) -> Straight:
    made = dict.fromkeys(x for equation in equations for x in equation.outvars)
    read = dict.fromkeys(x for equation in equations for x in variables(equation.invars))
    inputs, outputs = [x for x in read if x not in made], [x for x in made if x in needed]
    names = whole.debug_info._replace(
        arg_names=("",) * len(inputs), result_paths=("",) * len(outputs)
    )
    effects = {x for equation in equations for x in equation.effects}
    return Straight(Jaxpr([], inputs, outputs, equations, effects, names))
