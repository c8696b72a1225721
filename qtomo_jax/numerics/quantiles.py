"""Moments and quantiles of weighted values."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from qtomo_jax.runtime.precision import epsilon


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
