"""Solving equations: conjugate gradients for positive semidefinite systems, and bisection.

JAX's own `cg` reports nothing about convergence, and wanders off on a singular system once the
residual reaches rounding level. This one returns its best iterate and that iterate's residual.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.numerics.arrays import Flag
from qtomo_jax.runtime.precision import epsilon, full_precision

Operator: TypeAlias = Callable[[Array], Array]


class Solved(NamedTuple):
    solution: Array
    relative_residual: Float[Array, ""]


class _State(NamedTuple):
    iterate: Array
    residual: Array
    direction: Array
    overlap: Array
    best: Solved
    steps: Array


@full_precision
def conjugate_gradient(
    operator: Operator,
    target: Array,
    *,
    max_steps: int,
    preconditioner: Operator = lambda x: x,
    needed: Flag = True,
    tolerance: float | None = None,
) -> Solved:
    """Solve `operator(x) = target` from zero, by default to rounding.

    Takes no step where `needed` is false.
    """
    norm = jnp.linalg.norm(target)
    scale = jnp.where(norm > 0, norm, 1)
    rounding = 16 * epsilon(target)
    tolerance = tolerance or rounding

    def unfinished(state: _State) -> Array:
        improvable = (state.best.relative_residual > tolerance) & (state.overlap > 0)
        return needed & improvable & (state.steps < max_steps)

    def step(state: _State) -> _State:
        preconditioned = preconditioner(state.residual)
        overlap = jnp.vdot(state.residual, preconditioned)
        direction = preconditioned + overlap / state.overlap * state.direction
        image = operator(direction)
        length = overlap / jnp.vdot(direction, image)
        iterate, residual = state.iterate + length * direction, state.residual - length * image
        size, least = jnp.linalg.norm(residual), state.best.relative_residual
        best = Solved(jnp.where(size < least, iterate, state.best.solution), jnp.fmin(size, least))
        # Past the rounding floor of a singular system the residual only grows again.
        overlap = jnp.where((least < rounding**0.5) & (size > 1e3 * least), 0, overlap)
        return _State(iterate, residual, direction, overlap, best, state.steps + 1)

    zero = jnp.zeros_like(target)
    start = _State(
        zero, target / scale, zero, jnp.ones_like(norm), Solved(zero, norm / scale), jnp.int32(0)
    )
    best = jax.lax.while_loop(unfinished, step, start).best
    # The norm passes on a target that is not finite, which must not come back as zeros.
    return Solved(best.solution * norm, best.relative_residual)


def solve_symmetric(hessian: Operator, target: Array) -> Array:
    """Solve a positive system, with derivatives."""

    def solve(operator: Operator, target: Array) -> Array:
        steps = min(20 * target.size, 5000)
        return conjugate_gradient(operator, target, max_steps=steps).solution

    return jax.lax.custom_linear_solve(hessian, target, solve, symmetric=True)


def halvings(limit: Array | None = None) -> Array | int:
    """How many steps reach the last digit, or a caller's limit if that is fewer."""
    needed = jnp.finfo(jnp.result_type(float)).nmant + 6
    return needed if limit is None else jnp.minimum(limit, needed)


def bisect(
    is_below: Callable[[Array], Array], low: Array, high: Array, limit: Array | None = None
) -> Array:
    """The place where `is_below` turns false, in at most `limit` steps."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = is_below(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return jax.lax.fori_loop(0, halvings(limit), halve, (low, high))[1]
