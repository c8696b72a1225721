"""Every count is independent, and one unknown rate multiplies all the signal.

In the losses, the trace of σ stands for the rate, and σ is whitened by (Σ exposure · E)^(−1/2),
which makes the counts look multinomial.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qtomo_jax.measurements.frame import Frame
from qtomo_jax.measurements.maps import Table, Values
from qtomo_jax.noise.base import TABLE, Expansion, LinearEstimate, NoiseModel, Tables, background
from qtomo_jax.noise.counting import (
    log_poisson_ratio,
    log_poisson_table,
    most_likely_rate,
    value_range,
    without_negative_rounding,
)
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import Numeric, Scalar, or_one
from qtomo_jax.numerics.binomial import poisson
from qtomo_jax.numerics.equations import bisect
from qtomo_jax.numerics.hermitian import compose, drop_rounding, on_positive
from qtomo_jax.numerics.linalg import eigh, eigvalsh
from qtomo_jax.numerics.packed import Packed, pack, unpack
from qtomo_jax.runtime.precision import epsilon

_RATE_STEPS, _PEAK_STEPS = 25, 6
_SIGNAL_RULE = np.polynomial.legendre.leggauss(24)


class Poisson(NoiseModel):
    name: ClassVar[str] = "poisson"
    title: ClassVar[str] = "Poisson"

    def exposure(self, data: Tables) -> Float[Array, "*batch settings #outcomes"]:
        ones = jnp.ones((*data.counts.shape[:-1], 1))
        return ones if data.exposure is None else ones * data.exposure

    def rate(self, data: Tables, signal: Array) -> Float[Array, "*batch 1 1"]:
        total = or_one(signal.sum(TABLE, keepdims=True))
        rate = data.counts.sum(TABLE, keepdims=True) / total
        if data.background is None:
            return rate
        return most_likely_rate(
            data.counts, signal, background(data), total, rate, TABLE, _RATE_STEPS
        )

    def known_trace(self) -> float:
        return 0.0

    def means(self, data: Tables, probabilities: Array) -> Array:
        signal = self.exposure(data) * without_negative_rounding(probabilities)
        signal *= self.rate(data, signal)
        return signal if data.background is None else signal + background(data)

    def log_likelihood(self, data: Tables, probabilities: Array) -> Float[Array, "*batch"]:
        return log_poisson_table(data.counts, self.means(data, probabilities), probabilities)

    def marginal_log_likelihood(
        self, counts: Array, exposure: Array, probabilities: Array, background: Array | None
    ) -> Float[Array, "*grid"]:
        """The prior on the expected number of signal counts is flat."""
        signal = exposure * probabilities
        shares = signal / signal.sum(0).clip(epsilon() ** 2)
        if background is None:
            return log_poisson_ratio(counts, counts.sum() * shares).sum(0)
        return _integral_over_signal(counts, shares, background)

    def scaled(self, data: Tables, frame: Frame) -> ScaledCounts:
        noise = None if data.background is None else background(data)
        return WhitenedCounts(frame, data.counts, self.exposure(data), noise)

    def variances(self, means: Array) -> Array:
        return means

    def variance_of_sum(self, means: Table, coefficients: Table) -> Scalar:
        return (means * coefficients**2).sum()

    def constraints(self, possible: Bool[Array, "settings outcomes"]) -> int:
        return 1

    def linear_estimate(
        self, data: Tables, operator: Array, expand: Expansion, possible: Array, log_odds: Scalar
    ) -> LinearEstimate:
        """Given their total, Poisson counts are one multinomial. Each value is tested on that."""
        (coefficients, determined), spectrum = expand(pack(operator)), eigvalsh(operator)
        of_rate, has_rate = expand(jnp.eye(len(operator)))
        counts, noise, total = data.counts, background(data), data.counts.sum()
        rate = (of_rate * (counts - noise)).sum()
        value = (coefficients * (counts - noise)).sum() / rate
        error = jnp.sqrt(self.variance_of_sum(counts, (coefficients - value * of_rate) / rate))
        if data.background is not None:
            # The background's share depends on the mean total, whose range takes half of the risk.
            log_odds += math.log(2)
        tail = log_odds + math.log(2)
        least = jnp.maximum(total - jnp.sqrt(2 * total * tail), noise.sum()).clip(epsilon())
        most = total + tail + jnp.sqrt(tail**2 + 2 * total * tail)

        def too_low(trial: Scalar) -> Array:
            terms = coefficients - trial * of_rate
            offset = total * (terms * noise).sum()
            reach = value_range(terms, possible | (noise > 0), None)
            excess = (terms * counts).sum() - jnp.maximum(offset / least, offset / most)
            return excess > reach * jnp.sqrt(total * log_odds / 2)

        # The margin is concave in the trial value, so the rejected values form one interval.
        edge = bisect(too_low, spectrum[0], spectrum[-1])
        bound = jnp.where(too_low(spectrum[0]), edge, spectrum[0])
        return LinearEstimate(value, error, bound, determined & has_rate)

    def draw(self, key: PRNGKeyArray, means: Table, totals: Float[Array, " settings"]) -> Table:
        return poisson(key, means)

    def signal_scale(self, shots: Array, exposure: Numeric, background: Array) -> Array:
        return shots * (1.0 if exposure is None else exposure)

    def simulated_exposure(
        self, shots: Numeric, exposure: Numeric, background: Numeric, shape: tuple[int, ...]
    ) -> Numeric:
        """One rate is fitted, so rates that differ between settings are exposures."""
        if len(shots) == 1:
            return exposure
        peak = shots.max()
        return shots / (peak + (peak == 0)) * (1.0 if exposure is None else exposure)

    def thinning(self, data: Tables, kept: Array, share: Numeric) -> Numeric:
        return share

    def reported_rate(self, fitted: Callable[[], Any]) -> Any:
        return fitted()


def _integral_over_signal(counts: Array, shares: Array, noise: Array) -> Array:
    fixed_counts, fixed_shares, fixed_noise = jax.lax.stop_gradient((counts, shares, noise))

    def score_and_slope(signal: Array) -> tuple[Array, Array]:
        parts = fixed_shares / (signal * fixed_shares + fixed_noise).clip(epsilon())
        return (fixed_counts * parts).sum(0), (fixed_counts * parts**2).sum(0).clip(epsilon() ** 2)

    def newton(_: int, signal: Array) -> Array:
        score, slope = score_and_slope(signal)
        return jnp.maximum(signal + score * (score - 1) / slope, signal / 10)

    total = fixed_counts.sum() + 1
    peak = jax.lax.fori_loop(0, _PEAK_STEPS, newton, jnp.full(shares.shape[1:], total))
    reach = 7 * jnp.minimum(score_and_slope(peak)[1] ** -0.5, total**0.5)
    low, high = jnp.maximum(peak - reach, 0), peak + reach + 20
    nodes, weights = _SIGNAL_RULE
    signals = low[..., None] + (high - low)[..., None] * (nodes + 1) / 2
    means = shares[..., None] * signals + noise[..., None]
    logs = log_poisson_ratio(counts[..., None], means).sum(0)
    return jax.nn.logsumexp(logs + np.log(weights), -1) + jnp.log(high - low)


class WhitenedCounts(ScaledCounts):
    background_share: Scalar | float
    exposed: Packed  # Σ exposure · E
    whitening: Array
    colouring: Array
    condition: Scalar  # of `exposed`

    def __init__(
        self, frame: Frame, counts: Table, exposure: Table, background: Table | None
    ) -> None:
        super().__init__(frame, counts, exposure, background)
        exposed = frame.linear_map.adjoint(self.exposure)
        scale = jax.lax.stop_gradient(jnp.diag(exposed).mean())
        self.exposure, self.exposed = self.exposure / scale, exposed / scale
        self.background_share = 0.0
        if self.offset is not None:
            self.offset = self.offset * scale
            self.background_share = self.offset @ self.exposure
        # Whitening only changes coordinates, so no gradient needs to pass through it.
        values, vectors = eigh(unpack(jax.lax.stop_gradient(self.exposed)))
        self.condition = 1 / (values[0] / values[-1]).clip(epsilon())
        values = drop_rounding(values)
        self.whitening = compose(on_positive(jax.lax.rsqrt)(values), vectors)
        self.colouring = compose(on_positive(jnp.sqrt)(values), vectors)

    def raw_means(self, sigma: Packed) -> tuple[Values, Scalar]:
        matrix = self.unwhitened(sigma)
        values, summed = self.linear_map(matrix), jnp.vdot(self.exposed, matrix)
        if self.offset is None:
            return values, summed
        return values + self.offset, summed + self.background_share

    def scale_free_means(self, sigma: Packed) -> tuple[Values, float]:
        return self.raw_means(sigma)[0], 0.0

    def convex_slice(self, sigma: Packed) -> None:
        return None

    def at_best_rate(self, sigma: Packed) -> Packed | None:
        if self.offset is None:
            return None
        means = self.means(sigma)[0]
        signal, total = means - self.offset, jnp.vdot(self.exposed, self.unwhitened(sigma))
        rate = most_likely_rate(self.frequencies, signal, self.offset, total, jnp.ones(()), 0, 4)
        return jnp.where(jnp.isfinite(rate), rate, 1) * sigma

    def least_trace(self) -> float:
        return 1.0 if self.offset is None else 0.0

    def trace_range(self, misfit: Scalar) -> tuple[Scalar, Scalar]:
        return jnp.maximum(1 - self.background_share - misfit, 0), 1 + misfit

    def signal_share(self) -> Scalar | float:
        return 1 - self.background_share

    def is_affine(self) -> bool:
        return False

    def unwhitened(self, sigma: Packed) -> Packed:
        return pack(self.whitening @ unpack(sigma) @ self.whitening)

    def variable(self, rho: Packed) -> Packed:
        return super().variable(pack(self.colouring @ unpack(rho) @ self.colouring))

    def least_rounding(self) -> Scalar:
        return super().least_rounding() * self.condition
