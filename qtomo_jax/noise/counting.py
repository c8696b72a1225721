"""The Poisson law and Hoeffding's ranges, which the models of counted events share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from qtomo_jax.measurements.maps import Table
from qtomo_jax.noise.base import TABLE
from qtomo_jax.numerics.arrays import or_one, with_value
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.states.convert import STATE_TOLERANCE

_STIRLING_FROM = 30


def without_negative_rounding(probabilities: Array) -> Array:
    """A probability that rounding alone made negative is zero."""
    rounded = (probabilities < 0) & (probabilities > -64 * epsilon())
    return with_value(probabilities, jnp.where(rounded, 0, probabilities))


def log_poisson(counts: Array, means: Array) -> Array:
    """Taken about mean = count: the textbook terms of size n log n would cancel every digit."""
    seen = counts > 0
    n, mean = jnp.where(seen, counts, 1), jnp.where(seen, jnp.where(means < 0, 0, means), 1)
    near = mean > n / 2
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, mean - n, 0) / n), jnp.log(mean / n))
    x = 1 / jnp.maximum(n, _STIRLING_FROM - 1)
    stirling = jnp.log(x / (2 * jnp.pi)) / 2 - x / 12 + x**3 / 360 - x**5 / 1260 + x**7 / 1680
    peak = jnp.where(n < _STIRLING_FROM, n * jnp.log(n) - n - gammaln(n + 1), stirling)
    return jnp.where(seen, n * log_ratio - (mean - n) + peak, -means)


def log_poisson_table(counts: Array, means: Array, probabilities: Array) -> Array:
    """Of whole data sets. It is −∞ where a probability is negative."""
    impossible = ((probabilities < -STATE_TOLERANCE) & (means < 0)).any(TABLE)
    return jnp.where(impossible, -jnp.inf, log_poisson(counts, means).sum(TABLE))


def log_poisson_ratio(counts: Array, means: Array) -> Array:
    """`log_poisson`, less that of a perfect fit."""
    # Both terms see the same rounded ratio, so its error cancels at any number of counts.
    seen = counts > 0
    ratio = (means / jnp.where(seen, counts, 1)).clip(epsilon() ** 2)
    return jnp.where(seen, counts * (jnp.log(ratio) - (ratio - 1)), -means)


def most_likely_rate(
    counts: Array, signal: Array, noise: Array, total: Array, first: Array, axes: Any, steps: int
) -> Array:
    """The best factor on a signal that adds up to `total`, by Newton's method from `first`."""

    def newton(_: int, rate: Array) -> Array:
        # The score's reciprocal is nearly linear in the rate, exactly so with no background.
        share = signal / or_one(rate * signal + noise)
        score = (counts * share).sum(axes).reshape(rate.shape)
        slope = (counts * share**2).sum(axes).reshape(rate.shape)
        return jnp.maximum(rate + score * (score / total - 1) / or_one(slope), rate / 10)

    return jax.lax.fori_loop(0, steps, newton, first)


def value_range(coefficients: Table, possible: Array, axis: int | None) -> Array:
    """How far one event can move Σ coefficient × count."""
    highest = jnp.where(possible, coefficients, -jnp.inf).max(axis)
    return jnp.where(
        possible.any(axis), highest - jnp.where(possible, coefficients, jnp.inf).min(axis), 0
    )
