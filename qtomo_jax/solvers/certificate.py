"""How far a point can be from the optimum, and when to stop."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.numerics.packed import Packed, unpack
from qtomo_jax.numerics.precision import epsilon


class Objective(Protocol):
    """A pytree that maps an unnormalised positive matrix to a loss of order one."""

    def __call__(self, sigma: Packed) -> Scalar: ...

    def trace_range(self, sigma: Packed, value: Scalar) -> tuple[Scalar | float, Scalar | float]:
        """Limits on the trace of the optimum."""
        ...

    @property
    def barrier(self) -> Scalar | float:
        """About the b of any term −b·log λ that keeps the eigenvalues from zero."""
        ...

    def certified_point(self, sigma: Packed) -> Packed | None:
        """Where to take the gap, if the loss is convex only on a slice of the cone."""
        ...

    def gradient_near(self, anchor: Packed, gradient: Packed) -> Callable[[Packed], Packed] | None:
        """A cheap gradient about a point, if the loss can be minimised from its slopes alone."""
        ...


class Point(NamedTuple):
    sigma: Packed
    value: Scalar
    gradient: Packed


def evaluate(objective: Objective, sigma: Packed) -> Point:
    return Point(sigma, *jax.value_and_grad(lambda matrix: objective(matrix))(sigma))


def gap(objective: Objective, point: Point) -> Scalar:
    """A bound on how far a convex loss lies above its minimum.

    The loss lies above its tangent plane, whose lowest point among matrices of trace t is
    t · λmin(G). For a likelihood this is λmax(R) − N of Glancy, Knill and Girard 2012.
    """
    if (on_slice := objective.certified_point(point.sigma)) is not None:
        point = evaluate(objective, on_slice)
    lowest = eigvalsh(unpack(point.gradient))[0]
    least, most = objective.trace_range(point.sigma, point.value)
    bound = jnp.vdot(point.gradient, point.sigma) - jnp.minimum(least * lowest, most * lowest)
    return jnp.maximum(bound, 0)


def stationarity(point: Point) -> Scalar:
    """‖GT‖ for any factor σ = TT†: zero at every local optimum, whatever its rank."""
    gradient = unpack(point.gradient)
    pulled = gradient @ unpack(point.sigma)
    # Rounding leaves σ a little weight off its support, where G need not vanish.
    rounding = 4 * epsilon() * jnp.vdot(point.gradient, point.gradient)
    squared = jnp.vdot(gradient, pulled).real - rounding
    return jnp.maximum(jnp.sqrt(squared.clip(0)), jnp.linalg.norm(pulled))


class Progress(NamedTuple):
    point: Point
    error: Scalar
    least_error: Scalar
    stalls: Int[Array, ""]
    steps: Int[Array, ""]


class Stopping(NamedTuple):
    """Stop at `tolerance`, or below `resolution` once rounding allows no more progress."""

    tolerance: Scalar
    resolution: Scalar
    max_steps: Int[Array, ""]
    certifiable: bool

    def error(self, objective: Objective, point: Point) -> Scalar:
        return gap(objective, point) if self.certifiable else stationarity(point)

    def begin(self, objective: Objective, point: Point) -> Progress:
        error = self.error(objective, point)
        return Progress(point, error, error, jnp.int32(0), jnp.int32(0))

    def advance(self, objective: Objective, last: Progress, point: Point, steps: Array) -> Progress:
        error = self.error(objective, point)
        stalls = jnp.where(error < 0.9 * last.least_error, 0, last.stalls + 1)
        return Progress(point, error, jnp.fmin(error, last.least_error), stalls, last.steps + steps)

    def converged(self, progress: Progress) -> Bool[Array, ""]:
        at_rounding = (progress.error <= self.resolution) & (progress.stalls >= 3)
        return (progress.error <= self.tolerance) | at_rounding

    def unfinished(self, progress: Progress) -> Bool[Array, ""]:
        alive = jnp.isfinite(progress.error) & (progress.steps < self.max_steps)
        return alive & ~self.converged(progress)
