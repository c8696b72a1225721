"""L-BFGS on a loss that is not convex, from one start after another until two agree.

It is one loop with one evaluation in each turn, so that the host can stop it after any of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qtomo_jax.numerics.arrays import Numeric, Scalar
from qtomo_jax.numerics.precision import epsilon
from qtomo_jax.numerics.stages import long_loop
from qtomo_jax.solvers.memory import Memory
from qtomo_jax.solvers.rounds import is_acceptable, shrinkage

MEMORY = 10


class Landscape(NamedTuple):
    """A loss whose curvature is about two in most directions.

    Attributes:
        evaluate: The loss and its gradient, worked out in `precision`.
        start: The start with a given number.
        agree: Whether two positions are the same optimum.
    """

    evaluate: Callable[[Array], tuple[Scalar, Array]]
    start: Callable[[Array], Array]
    agree: Callable[[Array, Array], Array]
    precision: Any


class Best(NamedTuple):
    position: Float[Array, " n"]
    value: Scalar
    is_stationary: Bool[Array, ""]
    is_confirmed: Bool[Array, ""]  # another start reached it too
    rival: Scalar  # the least loss at which a start ended elsewhere
    steps: Int[Array, ""]  # of all the starts


class _Run(NamedTuple):
    number: Int[Array, ""]
    position: Array
    value: Scalar
    gradient: Array
    direction: Array
    length: Scalar
    memory: Memory
    steps: Int[Array, ""]
    shortfall: Scalar  # how much more the loss is expected to fall


def best_of_starts(
    landscape: Landscape, starts: int, tolerance: Scalar, max_steps: Numeric
) -> Best:
    """A start ends when the loss can fall by no more than `tolerance`, or after `max_steps`."""
    tolerance = jnp.maximum(tolerance, (16 * epsilon(landscape.precision)) ** 2)
    infinity, no, zero = jnp.full((), jnp.inf, float), jnp.asarray(False), jnp.int32(0)

    def begin(number: Array) -> _Run:
        position, length = landscape.start(number), jnp.ones(())
        still, memory = jnp.zeros_like(position), Memory.empty(MEMORY, position.size)
        memory = memory._replace(scale=length / 2)
        return _Run(number, position, infinity, still, still, length, memory, zero, infinity)

    def turn(carry: tuple[_Run, Best]) -> tuple[_Run, Best]:
        run, best = _step(landscape, carry[0]), carry[1]
        best = best._replace(steps=best.steps + 1)
        agrees = (run.number > 0) & landscape.agree(run.position, best.position)
        is_stationary, is_better = run.shortfall <= tolerance, run.value < best.value
        is_over = is_stationary | (run.steps >= max_steps) | ~jnp.isfinite(run.value)

        def next_start() -> tuple[_Run, Best]:
            own = best._replace(position=run.position, value=run.value, is_stationary=is_stationary)
            rival = jnp.where(agrees, jnp.inf, jnp.maximum(run.value, best.value))
            return begin(run.number + 1), _chosen(is_better, own, best)._replace(
                is_confirmed=agrees, rival=jnp.fmin(best.rival, rival)
            )

        has_joined = agrees & best.is_stationary & ~is_better
        return jax.lax.cond(is_over | has_joined, next_start, lambda: (run, best))

    def done(carry: tuple[_Run, Best]) -> Scalar:
        share = jnp.clip(jnp.log(carry[0].shortfall) / jnp.log(tolerance), 0, 1)
        return 1 - (1 - share / 2) / 2.0 ** carry[0].number

    first = begin(zero)
    return long_loop(
        lambda carry: (carry[0].number < starts) & ~carry[1].is_confirmed,
        turn,
        (first, Best(first.position, infinity, no, no, infinity, zero)),
        done,
    )[1]


def _step(landscape: Landscape, run: _Run) -> _Run:
    move = run.length * run.direction
    value, gradient = landscape.evaluate(run.position + move)
    before, after = run.gradient @ move, gradient @ move
    accepted = is_acceptable(run.value, value - run.value, before, after, landscape.precision)
    row = run.steps % MEMORY
    memory = run.memory.forget(row).record(row, move, gradient - run.gradient, accepted)
    position, value, gradient = _chosen(
        accepted, (run.position + move, value, gradient), (run.position, run.value, run.gradient)
    )
    direction = memory.direction(gradient)
    shortfall = jnp.maximum(gradient @ gradient / 4, -gradient @ direction / 2)
    # Where the loss curves downwards, as it does at the start, the next step may be longer.
    length = jnp.where(after < before, 2 * run.length, 1)
    length = jnp.where(accepted, length, shrinkage(before, after) * run.length)
    steps = run.steps + 1
    return _Run(run.number, position, value, gradient, direction, length, memory, steps, shortfall)


def _chosen(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)
