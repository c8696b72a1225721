"""What a solver is given, and what it gives back."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Int

from qtomo_jax.model.data import Data
from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import Numeric, Scalar
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.spaces.base import Point, Space, evaluate

DEFAULT_MAX_STEPS = 10_000


class Problem(eqx.Module):
    """A loss to minimise over a space.

    Attributes:
        data: The counts behind the loss.
        tolerance: The error that is good enough, in the loss's units.
        aim: The error to stop at while there are steps left. It is at most the tolerance.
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
    @abc.abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Minimise the loss of one data set. `estimate` calls this, inside compiled code."""
