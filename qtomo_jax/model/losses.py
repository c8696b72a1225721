"""One data set's likelihood and χ², as convex functions on the cone of positive matrices.

The variable σ is unnormalised: its trace stands for the rate. Everything is scaled by the total
count, so that the optimum has a trace near one and the curvature is of order one. For Poisson
counts σ is also whitened by (Σ exposure · E)^(−1/2), which makes them look multinomial.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.measurements.maps import LinearMap, Values
from qtomo_jax.model.data import Data, is_gaussian, is_multinomial
from qtomo_jax.model.likelihood import background, signal_exposure
from qtomo_jax.numerics.arrays import Flag, Scalar, select, with_value
from qtomo_jax.numerics.hermitian import compose, drop_rounding, on_positive
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import Packed, pack, unpack
from qtomo_jax.numerics.precision import epsilon
from qtomo_jax.states.convert import Rho

_LEAST_ANCHORED = 2**13


class ScaledCounts(eqx.Module):
    """Counts as fractions of their total, with means exposure · (probability + offset)."""

    linear_map: LinearMap
    frequencies: Values
    exposure: Values
    offset: Values | None
    background_share: Scalar
    total: Scalar
    multinomial: Flag
    gaussian: bool = eqx.field(static=True)
    exposed: Packed | None  # Σ exposure · E; None for multinomial counts
    whitening: Array | None
    colouring: Array | None

    def __init__(self, data: Data) -> None:
        linear_map = self.linear_map = as_frame(data.measurement).linear_map
        self.multinomial = multinomial = is_multinomial(data)
        self.gaussian = is_gaussian(data)
        table = signal_exposure(data)
        counts = jnp.where(table > 0, data.counts, 0)
        self.total = total = jax.lax.stop_gradient(counts.sum())
        self.frequencies = linear_map.arrange(counts / total)
        exposure = linear_map.arrange(table / total)
        self.exposed = self.whitening = self.colouring = None
        if multinomial is not True:
            exposed, identity = linear_map.adjoint(exposure), jnp.eye(linear_map.dim)
            scale = select(multinomial, 1.0, jax.lax.stop_gradient(jnp.diag(exposed).mean()))
            exposure = exposure / scale
            self.exposed = exposed = select(multinomial, identity, exposed / scale)
            # Whitening only changes coordinates, so no gradient needs to pass through it.
            values, vectors = eigh(unpack(jax.lax.stop_gradient(exposed)))
            values = drop_rounding(values)
            self.whitening = compose(on_positive(jax.lax.rsqrt)(values), vectors)
            self.colouring = compose(on_positive(jnp.sqrt)(values), vectors)
        self.exposure = exposure
        noise = linear_map.arrange(jnp.where(table > 0, background(data), 0) / total)
        self.background_share = noise.sum()
        self.offset = None if data.background is None else noise / _or_one(exposure)

    @property
    def measured(self) -> Bool[Array, " effects"]:
        return self.exposure > 0

    @property
    def resolution(self) -> Scalar:
        """How far rounding can move the gradient: a rare outcome's probability has few digits."""
        rarest = jnp.maximum(self.frequencies, 1 / self.total)
        curvature = jnp.where(self.frequencies > 0, self.exposure**2 / rarest, 0).max()
        return 16 * epsilon() * (self.linear_map.dim**0.5 + curvature)

    def unwhitened(self, sigma: Packed) -> Packed:
        if self.whitening is None:
            return sigma
        return pack(self.whitening @ unpack(sigma) @ self.whitening)

    def state(self, sigma: Packed) -> Rho:
        matrix = self.unwhitened(sigma)
        return unpack(matrix / jnp.trace(matrix))

    def variable(self, rho: Packed) -> Packed:
        """The σ of unit trace that stands for a state."""
        if self.colouring is not None:
            rho = pack(self.colouring @ unpack(rho) @ self.colouring)
        return rho / _or_one(jnp.trace(rho))

    def means(self, sigma: Packed) -> tuple[Values, Scalar]:
        """Each mean over its exposure, kept positive, and the sum of all the means."""
        values, summed = self.raw_means(sigma)
        return with_value(values, jnp.maximum(values, epsilon())), summed

    def raw_means(self, sigma: Packed) -> tuple[Values, Scalar]:
        matrix, size = self.unwhitened(sigma), jnp.trace(sigma)
        values = self.linear_map(matrix)
        summed = size if self.exposed is None else jnp.vdot(self.exposed, matrix)
        if self.offset is not None:
            # A multinomial background scales with σ, so that the trace drops out of the shares.
            values += self.offset * select(self.multinomial, size, 1.0)
            summed += select(self.multinomial, 0.0, self.background_share)
        return values, summed

    def weights(self, means: Values) -> Values:
        """The frequencies, held fixed at a count of zero that the fit deems impossible.

        Such a count cannot fall, and raising it changes the rank, so there is no derivative.
        """
        impossible = (self.frequencies == 0) & (means < epsilon() ** 0.25)
        return jnp.where(impossible, jax.lax.stop_gradient(self.frequencies), self.frequencies)

    def least_trace(self) -> Scalar | float:
        """A lower limit on the optimum's trace: only a Poisson background lets it fall below 1."""
        return 1.0 if self.offset is None else select(self.multinomial, 1.0, 0.0)


def _or_one(positive: Array) -> Array:
    return jnp.where(positive > 0, positive, 1)


class _Loss(eqx.Module):
    counts: ScaledCounts

    @property
    def barrier(self) -> Scalar | float:
        return 0.0

    def certified_point(self, sigma: Packed) -> Packed | None:
        return None

    def gradient_near(self, anchor: Packed, gradient: Packed) -> Callable[[Packed], Packed] | None:
        return None


class NegativeLogLikelihood(_Loss):
    """Σ (mean − frequency · log mean), up to a constant."""

    def __call__(self, sigma: Packed) -> Scalar:
        means, summed = self.counts.means(sigma)
        return summed - (self.counts.weights(means) * jnp.log(means)).sum()

    def trace_range(self, sigma: Packed, value: Scalar) -> tuple[Scalar | float, Scalar | float]:
        return self.counts.least_trace(), 1.0

    def gradient_near(self, anchor: Packed, gradient: Packed) -> Callable[[Packed], Packed] | None:
        """Only the change of the gradient is computed, for which single precision is enough."""
        counts = self.counts
        if counts.frequencies.size < _LEAST_ANCHORED or counts.offset is not None:
            return jax.grad(lambda sigma: self(sigma))
        means = counts.means(anchor)[0]
        ratios, means, linear_map = _single((counts.frequencies / means, means, counts.linear_map))

        def moved(sigma: Packed) -> Packed:
            change = linear_map(_single(counts.unwhitened(sigma - anchor)))
            weights = ratios * change / jnp.maximum(means + change, 1e-7 * means)
            return gradient + counts.unwhitened(linear_map.adjoint(weights).astype(sigma.dtype))

        return moved


def _single(tree: Any) -> Any:
    def narrowed(leaf: Any) -> Any:
        is_real = eqx.is_array(leaf) and leaf.dtype.kind == "f"
        return leaf.astype(jnp.float32) if is_real else leaf

    return jax.tree.map(narrowed, tree)


class NegativeLogPosterior(NegativeLogLikelihood):
    """The same, less the log-density of a prior."""

    prior: Any

    def gradient_near(self, anchor: Packed, gradient: Packed) -> None:
        return None

    def __call__(self, sigma: Packed) -> Scalar:
        log_prior = self.prior.log_density(self.counts.state(sigma))
        return super().__call__(sigma) - log_prior / self.counts.total

    @property
    def barrier(self) -> Scalar:
        return 1 / self.counts.total

    def certified_point(self, sigma: Packed) -> Packed:
        return select(self.counts.multinomial, sigma / jnp.trace(sigma), sigma)


class WeightedSquares(_Loss):
    """½ Σ (frequency − mean)²/variance, for fixed variances."""

    variances: Values

    def __call__(self, sigma: Packed) -> Scalar:
        counts, size = self.counts, jnp.trace(sigma)
        # Multinomial means have a known sum, so the trace is held at one by a term of its own.
        means = counts.raw_means(sigma)[0] / select(counts.multinomial, size, 1.0)
        squares = (counts.exposure * means - counts.frequencies) ** 2 / self.variances
        return (squares.sum() + select(counts.multinomial, (size - 1) ** 2, 0.0)) / 2

    def certified_point(self, sigma: Packed) -> Packed:
        return select(self.counts.multinomial, sigma / jnp.trace(sigma), sigma)

    def trace_range(self, sigma: Packed, value: Scalar) -> tuple[Scalar | float, Scalar | float]:
        # Cauchy-Schwarz bounds the sum of the optimum's residuals by this point's loss.
        spread = select(self.counts.multinomial, 0.0, jnp.sqrt(2 * value * self.variances.sum()))
        background = select(self.counts.multinomial, 0.0, self.counts.background_share)
        return jnp.maximum(1 - background - spread, 0), 1 + spread


class HalfChiSquared(_Loss):
    """½ Σ (frequency − mean)²/mean."""

    def __call__(self, sigma: Packed) -> Scalar:
        means, summed = self.counts.means(sigma)
        squares = self.counts.frequencies**2 / _or_one(self.counts.exposure)
        return (summed + (squares / means).sum()) / 2 - 1

    def trace_range(self, sigma: Packed, value: Scalar) -> tuple[Scalar | float, Scalar | float]:
        # Stationarity in the scale of σ gives tr σ ≤ 1 + the least loss.
        return self.counts.least_trace(), 1 + value
