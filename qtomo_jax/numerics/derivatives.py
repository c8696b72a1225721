"""Derivative rules that survive every transformation.

When JAX differentiates a `scan` in reverse mode, it drops the rules of `jax.custom_jvp` from the
forward pass, and a second derivative then comes out wrong with no error. Batches run in a `scan`.
So a function with a rule is a primitive here, which JAX never looks inside.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from qtomo_jax.errors import warn
from qtomo_jax.runtime.precision import full_precision

Rule = Callable[[Any, Any], tuple[Any, Any]]
Operator = Callable[[Array], Array]

_NO_HIGHER_ORDER = (
    "this needs the third derivative of a matrix function, such as a square root or a projection, "
    "or the second of a diamond distance, and those are not implemented. Take finite differences "
    "of the highest derivative that is available"
)

with_rule_p = Primitive("with_rule")
with_rule_p.multiple_results = True


class WithRule:
    """A decorator, like `jax.custom_jvp`, for a function that returns one array.

    Its arguments may be any pytrees, and what is not an array in them has the tangent None. Neither
    it nor its rule may close over a traced value.
    """

    def __init__(self, function: Callable[..., Array]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    def defjvp(self, rule: Rule) -> Rule:
        """The rule maps (primals, tangents) to the result and its tangent."""
        self._rule = full_precision(rule)
        return rule

    def __call__(self, *arguments: Any) -> Array:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def whole(leaves: Sequence[Any]) -> Any:
            return eqx.combine(structure.unflatten(leaves), static)

        def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
            return self._rule(whole(primals), structure.unflatten(tangents))

        return _bind(lambda *leaves: self._function(*whole(leaves)), rule, leaves)


def warns_of_gradient(message: str) -> Callable[[Array], Array]:
    """The identity, for an array whose effect has no derivative. Asking for one warns."""

    @WithRule
    def identity(array: Array) -> Array:
        return array

    @identity.defjvp
    def _(primals: tuple[Array], tangents: Any) -> tuple[Array, Array]:
        warn(message)
        return primals[0], jnp.zeros_like(primals[0])

    return identity


def held(function: Operator, example: Array) -> Operator:
    """The same function, with no derivative in what it closes over."""
    closed = jax.make_jaxpr(function)(example)
    constants = jax.lax.stop_gradient(closed.consts)
    return lambda argument: eval_jaxpr(closed.jaxpr, constants, argument)[0]


def root_of(condition: Operator, root: Array, solve: Callable[[Operator, Array], Array]) -> Array:
    """A known root, with its derivatives in whatever `condition` closes over.

    `solve(linear, target)` inverts the condition's derivative, and must be differentiable itself.
    """
    root = jax.lax.stop_gradient(root)
    closed = jax.make_jaxpr(condition)(root)
    return _root(closed.jaxpr, solve, [jnp.asarray(x) for x in closed.consts], root)


@WithRule
def _root(condition: Jaxpr, solve: Any, constants: list[Array], root: Array) -> Array:
    return root


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (condition, solve, constants, _), root = primals, _root(*primals)
    _, push = jax.jvp(lambda x: eval_jaxpr(condition, x, root)[0], (constants,), (tangents[2],))
    _, linear = jax.linearize(lambda x: eval_jaxpr(condition, constants, x)[0], root)
    return root, -solve(linear, push)


@WithRule
def first_order_offset(array: Array) -> Array:
    """An array less its present value: zero, with a first derivative and no second."""
    return jnp.zeros_like(array)


@first_order_offset.defjvp
def _offset_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ones = without_derivative(NotImplementedError, _NO_HIGHER_ORDER, primals[0]) * 0 + 1
    return first_order_offset(primals[0]), ones * tangents[0]


@WithRule
def without_derivative(error: type[Exception], message: str, array: Array) -> Array:
    """The array itself. Differentiating it raises this error."""
    return array


@without_derivative.defjvp
def _without_derivative_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    raise primals[0](primals[1])


def _bind(function: Callable[..., Array], rule: Rule, leaves: Sequence[Any]) -> Array:
    leaves = [jnp.asarray(x) for x in leaves]
    return with_rule_p.bind(*leaves, primal=jax.make_jaxpr(function)(*leaves), rule=rule)[0]


def _evaluate(*leaves: Array, primal: ClosedJaxpr, rule: Rule) -> list[Array]:
    return jaxpr_as_fun(primal)(*leaves)


def _differentiate(primals: Any, tangents: Any, *, primal: ClosedJaxpr, rule: Rule) -> Any:
    def filled(array: Array, tangent: Any) -> Any:
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return np.zeros(array.shape, jax.dtypes.float0)
        return jnp.zeros_like(array) if isinstance(tangent, ad.Zero) else tangent

    result, change = rule(list(primals), list(map(filled, primals, tangents)))
    return [result], [change]


def _batch(_: Any, leaves: Any, axes: Any, *, primal: ClosedJaxpr, rule: Rule) -> Any:
    if all(axis is None for axis in axes):
        return with_rule_p.bind(*leaves, primal=primal, rule=rule), [None]
    function = jax.vmap(lambda *x: jaxpr_as_fun(primal)(*x)[0], tuple(axes))
    return [_bind(function, jax.vmap(rule, (list(axes), list(axes))), leaves)], [0]


with_rule_p.def_impl(_evaluate)
with_rule_p.def_abstract_eval(lambda *_, primal, rule: primal.out_avals)
mlir.register_lowering(with_rule_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[with_rule_p] = _differentiate
batching.fancy_primitive_batchers[with_rule_p] = _batch
