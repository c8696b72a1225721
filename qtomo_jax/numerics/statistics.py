"""Moments and quantiles of weighted values, and the diagnostics of Markov chains."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from qtomo_jax.runtime.precision import epsilon

Draws = Float[Array, "chains draws *figures"]


def moments(
    values: Inexact[Array, "points *figures"], weights: Float[Array, " points"]
) -> tuple[Array, Array]:
    """The mean and the deviation. A complex deviation is that of each part."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    values = jnp.where(weights > 0, values, 0)
    mean = (weights * values).sum(0)
    return mean, by_parts(lambda part: jnp.sqrt((weights * part**2).sum(0)), values - mean)


def by_parts(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a real function to the real parts and, if there are any, to the imaginary parts."""
    if not any(map(jnp.iscomplexobj, arrays)):
        return function(*arrays)
    return jax.lax.complex(function(*map(jnp.real, arrays)), function(*map(jnp.imag, arrays)))


def central_levels(confidence: float) -> Float[np.ndarray, "2"]:
    """The quantiles at which an equal-tailed interval ends."""
    return 0.5 + confidence * np.array([-0.5, 0.5])


def quantiles(
    values: Inexact[Array, "points *figures"],
    weights: Float[Array, " points"],
    levels: Float[Array, " levels"],
    *,
    smooth: bool,
) -> Inexact[Array, "*figures levels"]:
    """If `smooth`, the points stand for a density, and each weight is centred on its value."""

    def of_vector(vector: Array) -> Array:
        vector = jnp.where(weights > 0, vector, jnp.inf)
        ordered, mass = jax.lax.sort_key_val(vector, weights)
        ordered = jnp.minimum(ordered, jnp.where(weights > 0, vector, -jnp.inf).max())
        below = jnp.append(0, jnp.cumsum(mass))
        if not smooth:
            return ordered[jnp.searchsorted(below[1:], levels).clip(max=len(vector) - 1)]
        # A grid repeats values up to rounding, and the repeats must act as one.
        tie = 16 * epsilon(vector) * jnp.abs(ordered).max()
        starts = jnp.append(True, jnp.diff(ordered) > tie)
        first = jax.lax.cummax(jnp.where(starts, below[:-1], 0))
        last = jax.lax.cummin(jnp.where(jnp.roll(starts, -1), below[1:], 1), reverse=True)
        return jnp.interp(levels, (first + last) / 2, ordered)

    def of_real(part: Array) -> Array:
        found = jax.lax.map(of_vector, part.reshape(len(part), -1).T)
        return found.reshape(*part.shape[1:], len(levels))

    return by_parts(of_real, values)


def _variances(draws: Draws) -> tuple[Array, Array]:
    """The variance within the chains, and its estimate from all of them."""
    within = draws.var(1, ddof=1).mean(0)
    between = draws.mean(1).var(0, ddof=1) if len(draws) > 1 else 0
    return within, within * (1 - 1 / draws.shape[1]) + between


def split_r_hat(draws: Draws) -> Float[Array, "*figures"]:
    """Gelman and Rubin's ratio over half chains: near 1 if they agree."""
    half = draws.shape[1] // 2
    within, pooled = _variances(jnp.concatenate([draws[:, :half], draws[:, -half:]]))
    return jnp.sqrt(pooled / within)


def effective_samples(draws: Draws) -> Float[Array, "*figures"]:
    """The effective sample size, by Geyer's initial monotone sequence."""
    chains, length = draws.shape[:2]
    spectrum = jnp.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length, axis=1)
    covariance = (
        jnp.fft.irfft(jnp.abs(spectrum) ** 2, axis=1)[:, : length // 2 * 2].mean(0) / length
    )
    within, pooled = _variances(draws)
    correlation = (1 - (within - covariance) / pooled).at[0].set(1)
    pairs = jax.lax.cummin((correlation[0::2] + correlation[1::2]).clip(0), axis=0)
    # Antithetic chains beat independent draws, but an estimate of by how much is unstable.
    return chains * length / (2 * pairs.sum(0) - 1).clip(1 / jnp.log10(chains * length))
