"""What the models share in which each setting's total is fixed: multinomial and Gaussian noise.

With the totals as exposures, their means are the Poisson model's at a rate of one.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qtomo_jax.measurements.frame import Frame
from qtomo_jax.measurements.maps import Table, Values
from qtomo_jax.noise.base import Expansion, LinearEstimate, NoiseModel, Tables, background
from qtomo_jax.noise.counting import value_range, without_negative_rounding
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import Numeric, Scalar, or_one
from qtomo_jax.numerics.packed import Packed, pack
from qtomo_jax.runtime.precision import epsilon


class FixedTotals(NoiseModel):
    def exposure(self, data: Tables) -> Float[Array, "*batch settings 1"]:
        totals = (data.counts - background(data)).sum(-1, keepdims=True)
        return jnp.where(totals > 0, totals, 0)

    def rate(self, data: Tables, signal: Array) -> float:
        return 1.0

    def known_trace(self) -> float:
        return 1.0

    def means(self, data: Tables, probabilities: Array) -> Array:
        signal = self.exposure(data) * without_negative_rounding(probabilities)
        if data.background is None:
            return signal
        # A setting that saw less than its background is all background.
        means = signal + background(data)
        return means * data.counts.sum(-1, keepdims=True) / or_one(means.sum(-1, keepdims=True))

    def scaled(self, data: Tables, frame: Frame) -> ScaledCounts:
        noise = None if data.background is None else background(data)
        return _Shares(frame, data.counts, self.exposure(data), noise)  # pyright: ignore[reportCallIssue]

    def variances(self, means: Array) -> Array:
        spreads = self.spreads(means)
        return spreads * (1 - spreads / means.sum(-1, keepdims=True).clip(epsilon()))

    def variance_of_sum(self, means: Table, coefficients: Table) -> Scalar:
        spreads = self.spreads(means)
        centre = (spreads * coefficients).sum(-1, keepdims=True) / or_one(
            spreads.sum(-1, keepdims=True)
        )
        return (spreads * (coefficients - centre) ** 2).sum()

    def constraints(self, possible: Bool[Array, "settings outcomes"]) -> Array:
        return possible.any(-1).sum()

    def linear_estimate(
        self, data: Tables, operator: Array, expand: Expansion, possible: Array, log_odds: Scalar
    ) -> LinearEstimate:
        coefficients, determined = expand(pack(operator))
        value = (coefficients * (data.counts - background(data))).sum()
        ranges = value_range(coefficients, possible | (background(data) > 0), -1)
        allowance = jnp.sqrt(data.counts.sum(-1) @ ranges**2 * log_odds / 2)
        error = jnp.sqrt(self.variance_of_sum(data.counts, coefficients))
        return LinearEstimate(value, error, value - allowance, determined)

    def signal_scale(self, shots: Array, exposure: Numeric, background: Array) -> Array:
        return shots - background.sum(-1, keepdims=True)

    def thinning(self, data: Tables, kept: Array, share: Numeric) -> Array:
        return kept.sum(-1, keepdims=True) / data.counts.sum(-1, keepdims=True).clip(1)


class _Shares(ScaledCounts):
    """The variable σ is the state times a number, which is one at the optimum."""

    def raw_means(self, sigma: Packed) -> tuple[Values, Scalar]:
        values, size = self.linear_map(sigma), jnp.trace(sigma)
        # The background scales with σ, so that the trace drops out of the shares.
        return values if self.offset is None else values + self.offset * size, size

    def scale_free_means(self, sigma: Packed) -> tuple[Values, Scalar]:
        values, size = self.raw_means(sigma)
        return values / size, (size - 1) ** 2

    def convex_slice(self, sigma: Packed) -> Packed:
        return sigma / jnp.trace(sigma)

    def least_trace(self) -> float:
        return 1.0

    def trace_range(self, misfit: Scalar) -> tuple[float, float]:
        return 1.0, 1.0

    def signal_share(self) -> float:
        return 1.0

    def is_affine(self) -> bool:
        return True
