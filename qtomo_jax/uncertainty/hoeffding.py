"""One operator's expectation as a sum over the counts, and Hoeffding's bound on that sum."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from qtomo_jax.measurements.frame import Frame, as_frame
from qtomo_jax.measurements.maps import Table
from qtomo_jax.model.data import Data, is_multinomial
from qtomo_jax.model.likelihood import background, signal_exposure
from qtomo_jax.numerics.arrays import Scalar, select
from qtomo_jax.numerics.bisection import bisect
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.numerics.packed import Packed, pack
from qtomo_jax.numerics.precision import epsilon
from qtomo_jax.uncertainty.noise import variance


class Linear(NamedTuple):
    value: Scalar
    error: Scalar
    bound: Scalar
    determined: Bool[Array, ""]


def linear_estimate(surprise: Scalar, data: Data, operator: Array) -> Linear:
    """The lower bound fails with a probability of at most exp(−surprise)."""
    frame, multinomial = as_frame(data.measurement), is_multinomial(data)
    exposure = jnp.broadcast_to(signal_exposure(data), frame.shape)
    possible = (frame.linear_map.tabulate(frame.uniform) > 0) & (exposure > 0)
    spectrum = eigvalsh(operator)
    slopes, determined = _slopes(frame, exposure, pack(operator))
    found = _fixed_totals(data, slopes, possible, surprise)
    if multinomial is not True:
        rate_slopes, has_rate = _slopes(frame, exposure, jnp.eye(frame.dim))
        determined &= has_rate
        free = _free_rate(data, slopes, rate_slopes, possible, surprise, spectrum)
        found = [select(multinomial, a, b) for a, b in zip(found, free, strict=True)]
    value, error, bound = found
    value, error = (jnp.where(determined, x, jnp.nan) for x in (value, error))
    return Linear(value, error, jnp.where(determined, bound, spectrum[0]), determined)


def _slopes(frame: Frame, exposure: Table, operator: Packed) -> tuple[Table, Array]:
    """The c with Σ c · exposure · E = operator that linear inversion uses, and if any exist."""
    linear_map, spans = frame.linear_map, frame.spans(exposure > 0)
    weights = linear_map.arrange(exposure)

    def expectation(values: Array) -> Array:
        return jnp.vdot(operator, frame.inverse(values, weights, False, spans).solution)

    coefficients = jax.grad(expectation)(jnp.zeros_like(weights))
    missed = jnp.linalg.norm(linear_map.adjoint(coefficients) - operator)
    slopes = linear_map.tabulate(coefficients) / jnp.where(exposure > 0, exposure, 1)
    return slopes, missed <= epsilon() ** 0.4 * jnp.linalg.norm(operator)


def _range(slopes: Table, possible: Array, axis: int | None) -> Array:
    highest = jnp.where(possible, slopes, -jnp.inf).max(axis)
    return jnp.where(
        possible.any(axis), highest - jnp.where(possible, slopes, jnp.inf).min(axis), 0
    )


def _fixed_totals(
    data: Data, slopes: Table, possible: Array, surprise: Scalar
) -> tuple[Array, ...]:
    value = (slopes * (data.counts - background(data))).sum()
    squares = data.counts.sum(-1) @ _range(slopes, possible | (background(data) > 0), -1) ** 2
    error = jnp.sqrt(variance(data, data.counts, slopes))
    return value, error, value - jnp.sqrt(squares * surprise / 2)


def _free_rate(
    data: Data,
    slopes: Table,
    rate_slopes: Table,
    possible: Array,
    surprise: Scalar,
    spectrum: Array,
) -> tuple[Array, ...]:
    """Given their total, Poisson counts are one multinomial. Each value is tested on that."""
    counts, noise, total = data.counts, background(data), data.counts.sum()
    rate = (rate_slopes * (counts - noise)).sum()
    value = (slopes * (counts - noise)).sum() / rate
    error = jnp.sqrt(variance(data, counts, (slopes - value * rate_slopes) / rate))
    if data.background is not None:
        # The background's share depends on the mean total, whose range takes half of the risk.
        surprise += math.log(2)
    tail = surprise + math.log(2)
    least = jnp.maximum(total - jnp.sqrt(2 * total * tail), noise.sum()).clip(epsilon())
    most = total + tail + jnp.sqrt(tail**2 + 2 * total * tail)

    def too_low(trial: Scalar) -> Array:
        terms = slopes - trial * rate_slopes
        offset = total * (terms * noise).sum()
        allowance = _range(terms, possible | (noise > 0), None) * jnp.sqrt(total * surprise / 2)
        return (terms * counts).sum() - jnp.maximum(offset / least, offset / most) > allowance

    # The margin is concave in the trial value, so the rejected values form one interval.
    edge = bisect(too_low, spectrum[0], spectrum[-1])
    return value, error, jnp.where(too_low(spectrum[0]), edge, spectrum[0])
