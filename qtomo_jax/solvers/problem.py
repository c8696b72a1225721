"""What a solver is given, what it gives back, and whether that is the optimum."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from qtomo_jax.model.data import Data
from qtomo_jax.model.status import Code
from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import Numeric, Scalar
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.runtime.precision import is_single
from qtomo_jax.spaces.base import Point, Space, evaluate

DEFAULT_MAX_STEPS = 10_000
# A fit that may be further than this from the optimum, in trace distance, has not converged.
FAR = 3e-3
# A shortfall in log-likelihood that no statistical test could notice.
_HARMLESS_GAP = 0.1


class Problem(eqx.Module):
    """A loss to minimise over a space.

    Attributes:
        data: The counts behind the loss.
        tolerance: The error that is good enough, in the loss's units.
        aim: The error to stop at while there are steps left. It is at most the tolerance.
        resolution: The error below which rounding may end the progress.
        step_limit: The caller's `max_steps`, if there is one.
        start: The first point. A solver that needs none leaves the compiler to drop it.
        is_warm: Whether it comes from a guess, and so may be optimal already.
        radial: None, unless the loss is a likelihood times a prior on the eigenvalues alone.
    """

    data: Data
    loss: Loss
    space: Space
    tolerance: Scalar
    aim: Scalar
    resolution: Scalar
    step_limit: Int[Array, ""] | None
    start: Packed
    is_warm: bool = eqx.field(static=True)
    radial: "Radial | None" = None

    @property
    def max_steps(self) -> Numeric:
        return DEFAULT_MAX_STEPS if self.step_limit is None else self.step_limit

    def evaluate(self, sigma: Packed) -> Point:
        return evaluate(self.loss, sigma)

    def error(self, point: Point) -> Scalar:
        """What a solver drives down."""
        space = self.space
        return space.gap(self.loss, point) if space.is_convex() else space.stationarity(point)


class Radial(NamedTuple):
    """A qubit's prior as a function of the radius."""

    prior: Any  # a `QubitPrior`, or None if it is flat
    pure: bool
    peaked: bool  # pure because the density is infinite on the surface


class Solution(NamedTuple):
    sigma: Packed
    code: Int[Array, ""]  # of its status
    steps: Int[Array, ""]
    gap: Scalar | None = None  # with what rounding may hide, if the solver has worked that out


class Solver(eqx.Module):
    """A choice of solver. One that takes steps states them as an `Iteration`, and runs that."""

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Minimise the loss of one data set. `estimate` calls this."""


def verdict(
    problem: Problem,
    point: Point,
    error: Scalar,
    steps: Array,
    ended: Bool[Array, ""],
    distance: Callable[[Bool[Array, ""]], Scalar | float],
) -> Solution:
    """`ended` says that no more steps were of use. `distance` may be told that the error was met.

    In float64 a small gap settles the matter. In float32 it cannot: rounding may hide a setting
    with few shots beside one with many, and the state is then far off at no visible cost.
    """
    bound = error + problem.loss.rounding(point.sigma)
    met = bound <= jnp.where(steps < problem.max_steps, problem.aim, problem.tolerance)
    near = distance(met) <= FAR
    if not is_single():
        near |= met | (bound * problem.loss.counts.total <= _HARMLESS_GAP)
    code = jnp.where(near, Code.CONVERGED, Code.PRECISION_LIMIT)
    code = jnp.where(ended | met, code, Code.STEP_LIMIT).astype(jnp.int32)
    return Solution(point.sigma, code, steps, bound if problem.space.is_convex() else None)
