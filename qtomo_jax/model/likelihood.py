"""The probability of counts, given a state."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import probabilities
from qtomo_jax.model.data import Data, check_data, is_gaussian, is_multinomial, unlabelled
from qtomo_jax.numerics.arrays import (
    Numeric,
    broadcast_batches,
    first,
    is_traced,
    select,
    with_value,
)
from qtomo_jax.numerics.precision import compiled, epsilon
from qtomo_jax.states.convert import STATE_TOLERANCE, Rho, State, measurable

_RATE_STEPS = 25
_STIRLING_FROM = 30
TABLE = (-2, -1)


def expected_counts(data: Data, rho: State) -> Float[Array, "*batch settings outcomes"]:
    """The mean counts of a state, at the observed totals or at the most likely Poisson rate."""
    return _expected_counts(*_checked(data, rho))


def fitted_rate(data: Data, rho: State) -> Float[Array, "*batch"]:
    """The most likely Poisson rate for a state: counts for each unit of exposure × probability."""
    return _fitted_rate(*_checked(data, rho))


def log_likelihood(data: Data, rho: State) -> Float[Array, "*batch"]:
    """The logarithm of the probability of the counts, constants included.

    It is −∞ for a matrix that gives an outcome a negative probability, as linear inversion may.

    >>> from qtomo_jax.measurements import pauli
    >>> data = Data(pauli(1), [[1, 1], [0, 0], [3, 0]])
    >>> round(float(jnp.exp(log_likelihood(data, [1, 0]))), 6)
    0.5
    """
    return _log_likelihood(*_checked(data, rho))


def _checked(data: Data, rho: State) -> tuple[Data, Numeric]:
    check_data(data)
    check_raw_counts(data)
    matrix = measurable(rho, data.measurement.dim, "rho")
    broadcast_batches(data=data.batch_shape, rho=matrix.shape[:-2])
    return unlabelled(data), matrix


def check_raw_counts(data: Data) -> None:
    if not is_traced(data.counts) and not is_gaussian(data) and data.counts.min() < 0:
        raise InputError(
            f"counts: got the negative count {first(data.counts, data.counts < 0)}. A likelihood "
            "needs the raw counts, with the calibration in the measurement or as a background. "
            "Linear inversion accepts corrected counts."
        )


def background(data: Data) -> Float[Array, "*batch settings outcomes"]:
    """The background of every count: none where nothing was measured."""
    noise = 0.0 if data.background is None else data.background
    if data.background is not None and data.exposure is not None:
        noise = jnp.where(data.exposure > 0, noise, 0)
    return jnp.broadcast_to(noise, data.counts.shape)


def signal_exposure(data: Data) -> Float[Array, "*batch settings #outcomes"]:
    """What multiplies the probabilities: the exposure, or a setting's total less its background.

    With the totals as exposures, the multinomial model is the Poisson one at a rate of one.
    """
    totals = (data.counts - background(data)).sum(-1, keepdims=True)
    exposure = jnp.ones_like(totals) * (1.0 if data.exposure is None else data.exposure)
    return select(is_multinomial(data), jnp.where(totals > 0, totals, 0), exposure)


def poisson_rate(data: Data, signal: Array) -> Float[Array, "*batch 1 1"]:
    """The rate that maximises the likelihood of the means rate · signal + background."""
    total = signal.sum(TABLE, keepdims=True)
    total = jnp.where(total > 0, total, 1)
    rate = data.counts.sum(TABLE, keepdims=True) / total
    if data.background is None:
        return rate

    def newton(_: int, rate: Array) -> Array:
        # The score's reciprocal is nearly linear in the rate, and exactly so with no background.
        mean = rate * signal + background(data)
        share = signal / jnp.where(mean > 0, mean, 1)
        score = (data.counts * share).sum(TABLE, keepdims=True)
        slope = (data.counts * share**2).sum(TABLE, keepdims=True)
        step = score * (score / total - 1) / jnp.where(slope > 0, slope, 1)
        return jnp.maximum(rate + step, rate / 10)

    return jax.lax.fori_loop(0, _RATE_STEPS, newton, rate)


def mean_counts(data: Data, chances: Array) -> Array:
    """Expected counts from outcome probabilities."""
    # A probability that rounding alone made negative is zero.
    rounded = (chances < 0) & (chances > -64 * epsilon())
    chances = with_value(chances, jnp.where(rounded, 0, chances))
    signal, multinomial = signal_exposure(data) * chances, is_multinomial(data)
    if multinomial is not True:
        signal *= select(multinomial, 1.0, poisson_rate(data, signal))
    if data.background is None:
        return signal
    # A multinomial setting that saw less than its background is all background.
    totals, means = data.counts.sum(-1, keepdims=True), signal + background(data)
    sums = means.sum(-1, keepdims=True)
    return select(multinomial, means * totals / jnp.where(sums > 0, sums, 1), means)


@compiled
def _expected_counts(data: Data, rho: Rho) -> Array:
    return mean_counts(data, probabilities(data.measurement, rho))


@compiled
def _fitted_rate(data: Data, rho: Rho) -> Array:
    exposure = 1.0 if data.exposure is None else data.exposure
    return poisson_rate(data, exposure * probabilities(data.measurement, rho))[..., 0, 0]


def _log_poisson(counts: Array, means: Array) -> Array:
    """Taken about mean = count: the textbook terms of size n log n would cancel every digit."""
    seen = counts > 0
    n, mean = jnp.where(seen, counts, 1), jnp.where(seen, jnp.where(means < 0, 0, means), 1)
    near = mean > n / 2
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, mean - n, 0) / n), jnp.log(mean / n))
    x = 1 / jnp.maximum(n, _STIRLING_FROM - 1)
    stirling = jnp.log(x / (2 * jnp.pi)) / 2 - x / 12 + x**3 / 360 - x**5 / 1260 + x**7 / 1680
    peak = jnp.where(n < _STIRLING_FROM, n * jnp.log(n) - n - gammaln(n + 1), stirling)
    return jnp.where(seen, n * log_ratio - (mean - n) + peak, -means)


@compiled
def _log_likelihood(data: Data, rho: Rho) -> Array:
    chances = probabilities(data.measurement, rho)
    means = mean_counts(data, chances)
    if is_gaussian(data):
        totals = data.counts.sum(-1)
        weights = jnp.where(totals > 0, totals, 2 * jnp.pi)
        squares = 2 * ((data.counts - means) ** 2).sum(-1) / weights
        return (jnp.log(weights / (2 * jnp.pi)) - squares).sum(-1) / 2
    impossible = ((chances < -STATE_TOLERANCE) & (means < 0)).any(TABLE)
    poisson = jnp.where(impossible, -jnp.inf, _log_poisson(data.counts, means).sum(TABLE))
    totals = data.counts.sum(-1)
    return poisson - select(is_multinomial(data), _log_poisson(totals, totals).sum(-1), 0.0)
