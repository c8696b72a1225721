"""The loop of every first-order solver: rounds of steps, with a check after each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from qtomo_jax.numerics.arrays import Numeric, Scalar
from qtomo_jax.numerics.precision import epsilon
from qtomo_jax.numerics.stages import long_loop
from qtomo_jax.solvers.problem import Problem
from qtomo_jax.spaces.base import Point

_SUFFICIENT_DECREASE = 1e-4


class Progress(NamedTuple):
    point: Point
    error: Scalar
    least_error: Scalar
    stalls: Int[Array, ""]
    steps: Int[Array, ""]


# From the progress so far and a solver's own memory: a new point, the steps taken, and the memory.
Round = Callable[[Progress, Any], tuple[Point, Array, Any]]


class Rounds:
    """Stops at the aim, or below the resolution once rounding allows no more progress."""

    def __init__(self, problem: Problem, max_steps: Numeric = None) -> None:
        self.problem, self.resolution = problem, problem.loss.counts.resolution()
        self.max_steps = problem.max_steps if max_steps is None else max_steps
        aim = problem.aim
        # Where there is room, leave the certificate some for rounding.
        room = jnp.minimum(self.resolution, aim / 2) * (self.resolution < 4 * aim)
        self.target = jnp.maximum(aim - room, 2 * epsilon())

    def begin(self, point: Point, error: Scalar | None = None) -> Progress:
        error = self.problem.error(point) if error is None else error
        return Progress(point, error, error, jnp.int32(0), jnp.int32(0))

    def run(
        self,
        one_round: Round,
        first: Progress,
        memory: Any = None,
        promising: Callable[[Progress], Any] = lambda _: True,
    ) -> Progress:
        def advance(carry: tuple[Progress, Any]) -> tuple[Progress, Any]:
            last = carry[0]
            point, steps, memory = one_round(*carry)
            error = self.problem.error(point)
            stalls = jnp.where(error < 0.9 * last.least_error, 0, last.stalls + 1)
            least = jnp.fmin(error, last.least_error)
            return Progress(point, error, least, stalls, last.steps + steps), memory

        def going(carry: tuple[Progress, Any]) -> Array:
            return self.unfinished(carry[0]) & promising(carry[0])

        def done(carry: tuple[Progress, Any]) -> Scalar:
            return jnp.log(first.error / carry[0].least_error) / jnp.log(first.error / self.target)

        return long_loop(going, advance, (first, memory), done)[0]

    def steps_left(self, progress: Progress, most: int) -> Array:
        return jnp.minimum(most, self.max_steps - progress.steps)

    def has_ended(self, progress: Progress) -> Bool[Array, ""]:
        at_rounding = (progress.error <= self.resolution) & (progress.stalls >= 3)
        return (progress.error <= self.target) | at_rounding

    def unfinished(self, progress: Progress) -> Bool[Array, ""]:
        alive = jnp.isfinite(progress.error) & (progress.steps < self.max_steps)
        return alive & ~self.has_ended(progress)


def is_acceptable(
    value: Scalar, rise: Scalar, before: Scalar, after: Scalar, precision: Any = float
) -> Bool[Array, ""]:
    """Whether a step from `value` is good, given the slopes along it before and after."""
    # Near the optimum the change in value is lost to rounding, but the slope is not.
    level = rise <= 64 * epsilon(precision) * (1 + jnp.abs(value))
    return (rise <= _SUFFICIENT_DECREASE * before) | (level & (after <= -0.8 * before))


def shrinkage(before: Scalar, after: Scalar) -> Scalar:
    """The factor on a step that was refused."""
    return jnp.where(after > 0, jnp.clip(before / (before - after), 0.1, 0.5), 0.3)
