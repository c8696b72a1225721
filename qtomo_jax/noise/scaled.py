"""One data set in the form that the losses take.

Their variable σ is a positive matrix of free trace. Everything is scaled by the total count, so
that the optimum has a trace near one and the curvature is of order one.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from qtomo_jax.measurements.frame import Frame
from qtomo_jax.measurements.maps import LinearMap, Table, Values
from qtomo_jax.numerics.arrays import Scalar, or_one, with_value
from qtomo_jax.numerics.packed import Packed, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.states.convert import Rho


class ScaledCounts(eqx.Module):
    """Counts as fractions of their total, with means exposure · (probability + offset)."""

    frame: Frame
    frequencies: Values
    exposure: Values
    offset: Values | None
    total: Scalar

    def __init__(
        self, frame: Frame, counts: Table, exposure: Table, background: Table | None
    ) -> None:
        self.frame, arrange = frame, frame.linear_map.arrange
        counts = jnp.where(exposure > 0, counts, 0)
        self.total = total = jax.lax.stop_gradient(counts.sum())
        self.frequencies, self.exposure = arrange(counts / total), arrange(exposure / total)
        self.offset = None
        if background is not None:
            self.offset = arrange(jnp.where(exposure > 0, background / or_one(exposure), 0))

    @abc.abstractmethod
    def raw_means(self, sigma: Packed) -> tuple[Values, Scalar]:
        """Each mean over its exposure, and the sum of all the means."""

    @abc.abstractmethod
    def scale_free_means(self, sigma: Packed) -> tuple[Values, Scalar | float]:
        """The means for a sum of squares, and a square that holds any scale left free."""

    @abc.abstractmethod
    def convex_slice(self, sigma: Packed) -> Packed | None:
        """The multiple of σ at which a loss of the state alone is convex; None for σ itself."""

    @abc.abstractmethod
    def least_trace(self) -> float:
        """A lower limit on the trace of the likelihood's optimum."""

    @abc.abstractmethod
    def trace_range(self, misfit: Scalar) -> tuple[Scalar | float, Scalar | float]:
        """Limits on the trace of a σ whose residuals add up to at most `misfit`."""

    @abc.abstractmethod
    def signal_share(self) -> Scalar | float:
        """About the trace of the optimum."""

    @abc.abstractmethod
    def is_affine(self) -> bool:
        """Whether the state is an affine function of σ, so that a concave prior stays concave."""

    @property
    def linear_map(self) -> LinearMap:
        return self.frame.linear_map

    @property
    def measured(self) -> Bool[Array, " effects"]:
        return self.exposure > 0

    def unwhitened(self, sigma: Packed) -> Packed:
        """The multiple of a state that σ stands for. This map is its own adjoint."""
        return sigma

    def variable(self, rho: Packed) -> Packed:
        """The σ of unit trace that stands for a state."""
        return rho / or_one(jnp.trace(rho))

    def state(self, sigma: Packed) -> Rho:
        matrix = self.unwhitened(sigma)
        return unpack(matrix / jnp.trace(matrix))

    def rough_inverse(self) -> Packed:
        """A σ that about explains the counts, and need not be positive."""
        values = self.frequencies / or_one(self.exposure)
        if self.offset is not None:
            values -= self.offset
        return self.variable(self.frame.rough_inverse(values, self.measured))

    def means(self, sigma: Packed) -> tuple[Values, Scalar]:
        """`raw_means`, kept positive."""
        values, summed = self.raw_means(sigma)
        return with_value(values, jnp.maximum(values, epsilon())), summed

    def weights(self, means: Values) -> Values:
        """The frequencies, held fixed at a count of zero that the fit deems impossible.

        Such a count cannot fall, and raising it changes the rank, so there is no derivative.
        """
        impossible = (self.frequencies == 0) & (means < epsilon() ** 0.25)
        return jnp.where(impossible, jax.lax.stop_gradient(self.frequencies), self.frequencies)

    def least_rounding(self) -> Scalar | float:
        """How far rounding moves the gradient of a loss even where no outcome is rare."""
        return epsilon() * (4 + self.frame.dim**0.5)

    def resolution(self) -> Scalar:
        """A gap below which rounding may end the progress: a rare outcome's mean has few digits."""
        rarest = jnp.maximum(self.frequencies, 1 / self.total)
        curvature = jnp.where(self.frequencies > 0, self.exposure**2 / rarest, 0).max()
        return 16 * epsilon() * (self.frame.dim**0.5 + curvature)

    def least_curvature(self) -> Scalar:
        """A low estimate of the loss's curvature in its flattest direction; NaN if it is unknown.

        An error g in the gradient moves the state by about g over this, in trace distance.
        """
        signal = self.frame.uniform * self.signal_share()
        noise = 0 if self.offset is None else self.offset
        weights = self.exposure * self.signal_share() ** 2 / or_one(signal + noise)
        least = jnp.where(self.measured & (signal > 0), weights, jnp.inf).min()
        curvature = least / (self.frame.dim * self.frame.softness)
        return jnp.where(curvature > 0, curvature, jnp.nan)

    def at_best_rate(self, sigma: Packed) -> Packed | None:
        """The most likely multiple of σ, where a bound at σ itself says less of its state."""
        return None

    def sensitivity(self, sigma: Packed) -> Scalar:
        """About how far an error of one in the gradient moves the state."""
        size = jnp.trace(self.unwhitened(sigma))
        typical = self.frame.uniform * size + (0 if self.offset is None else self.offset)
        return self.frame.sensitivity(self.exposure / or_one(typical)) / size
