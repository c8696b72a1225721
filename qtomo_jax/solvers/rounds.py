"""The loop of every first-order solver: rounds of steps, with a check after each."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from qtomo_jax.numerics.arrays import Numeric, Scalar
from qtomo_jax.runtime.iteration import Iteration
from qtomo_jax.runtime.precision import epsilon, is_single
from qtomo_jax.solvers.problem import Problem, Solution, verdict
from qtomo_jax.spaces.base import Point

_SUFFICIENT_DECREASE = 1e-4


class Progress(NamedTuple):
    point: Point
    error: Scalar
    first_error: Scalar
    least_error: Scalar
    stalls: Int[Array, ""]
    steps: Int[Array, ""]
    memory: Any  # whatever else a solver keeps between its rounds


class Rounds(Iteration[Solution]):
    """Stops at the aim, or below the resolution once rounding allows no more progress.

    Attributes:
        patience: The steps after which another solver takes over.
        is_final: If not, a doubtful fit in float64 is left for the next solver to judge.
    """

    problem: Problem
    patience: int | None = eqx.field(default=None, static=True, kw_only=True)
    is_final: bool = eqx.field(default=True, static=True, kw_only=True)

    @abc.abstractmethod
    def one_round(self, last: Progress) -> tuple[Point, Array, Any]:
        """A new point, the steps that it took, and the memory."""

    def begin(self, point: Point, memory: Any = None, error: Scalar | None = None) -> Progress:
        error = self.problem.error(point) if error is None else error
        return Progress(point, error, error, error, jnp.int32(0), jnp.int32(0), memory)

    def step(self, state: Progress) -> Progress:
        point, steps, memory = self.one_round(state)
        error = self.problem.error(point)
        stalls = jnp.where(error < 0.9 * state.least_error, 0, state.stalls + 1)
        least = jnp.fmin(error, state.least_error)
        return Progress(point, error, state.first_error, least, stalls, state.steps + steps, memory)

    def done(self, state: Progress) -> Bool[Array, ""]:
        is_alive = jnp.isfinite(state.error) & (state.steps < self.max_steps)
        return ~is_alive | self._has_ended(state)

    def share_done(self, state: Progress) -> Scalar:
        first = state.first_error
        return jnp.log(first / state.least_error) / jnp.log(first / self.target)

    def result(self, state: Progress) -> Solution:
        problem, counts, point = self.problem, self.problem.loss.counts, state.point

        def distance(met: Bool[Array, ""]) -> Scalar | float:
            if not (self.is_final or is_single()):
                return jnp.inf
            # What the caller's own tolerance allows is not the fault of rounding.
            residual = jnp.where(met, 0, state.error + problem.space.stationarity(point))
            return counts.sensitivity(point.sigma) * (residual + counts.least_rounding())

        return verdict(problem, point, state.error, state.steps, self._has_ended(state), distance)

    @property
    def target(self) -> Scalar:
        """The aim, less some room for the certificate's rounding where there is any."""
        aim, resolution = self.problem.aim, self.problem.resolution
        room = jnp.minimum(resolution, aim / 2) * (resolution < 4 * aim)
        return jnp.maximum(aim - room, 2 * epsilon())

    @property
    def max_steps(self) -> Numeric:
        limit = self.problem.max_steps
        return limit if self.patience is None else jnp.minimum(self.patience, limit)

    def steps_left(self, state: Progress, most: int) -> Array:
        return jnp.minimum(most, self.max_steps - state.steps)

    def _has_ended(self, state: Progress) -> Bool[Array, ""]:
        at_rounding = (state.error <= self.problem.resolution) & (state.stalls >= 3)
        return (state.error <= self.target) | at_rounding


def is_acceptable(
    value: Scalar, rise: Scalar, before: Scalar, after: Scalar, precision: Any = float
) -> Bool[Array, ""]:
    """Whether a step from `value` is good, given the derivatives along it before and after."""
    # Near the optimum the change in value is lost to rounding, but the slope is not.
    level = rise <= 64 * epsilon(precision) * (1 + jnp.abs(value))
    return (rise <= _SUFFICIENT_DECREASE * before) | (level & (after <= -0.8 * before))


def shrinkage(before: Scalar, after: Scalar) -> Scalar:
    """The factor on a step that was refused."""
    return jnp.where(after > 0, jnp.clip(before / (before - after), 0.1, 0.5), 0.3)
