"""The shot noise of a table of counts."""

import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.measurements.maps import Table
from qtomo_jax.model.data import (
    Data,
    is_gaussian,
    is_multinomial,
)
from qtomo_jax.model.inversion import invert
from qtomo_jax.model.likelihood import signal_exposure
from qtomo_jax.numerics.arrays import select
from qtomo_jax.numerics.precision import epsilon


def spreads(data: Data, means: Array) -> Array:
    """The variance of each count, before any constraint on its setting's total."""
    return (
        jnp.broadcast_to(means.mean(-1, keepdims=True), means.shape) if is_gaussian(data) else means
    )


def variance(data: Data, means: Table, slopes: Table) -> Float[Array, ""]:
    """Of Σ slope × count, for one data set whose counts have these means."""
    means = spreads(data, means)
    totals = means.sum(-1, keepdims=True)
    centre = (means * slopes).sum(-1, keepdims=True) / jnp.where(totals > 0, totals, 1)
    return (means * (slopes - select(is_multinomial(data), centre, 0.0)) ** 2).sum()


def deviances(data: Data, means: Array) -> Array:
    """Each count's part of twice the log-likelihood that a perfect fit would gain."""
    counts = data.counts
    if is_gaussian(data):
        return (counts - means) ** 2 / spreads(data, means).clip(epsilon() ** 2)
    means = means.clip(epsilon() ** 2)
    return 2 * (xlogy(counts, counts / means) - (counts - means)).clip(0)


def inconsistency(_: None, data: Data) -> Float[Array, ""]:
    """What no Hermitian matrix can fit of one data set, as a share of its shot noise."""
    (matrix, _intensity), values, weights = invert(data)
    frame, exposure = as_frame(data.measurement), signal_exposure(data)
    scale = jnp.where(exposure > 0, exposure, 1)
    noise, totals = spreads(data, data.counts), data.counts.sum(-1, keepdims=True).clip(epsilon())
    noise *= select(is_multinomial(data), 1 - noise / totals, 1.0)
    return (
        weights @ (values - frame.linear_map(matrix)) ** 2 / (noise / scale).sum().clip(epsilon())
    )
