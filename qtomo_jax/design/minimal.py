"""Minimal tomography, where the bound is Σ b/w and each b is quadratic in the state."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.model.fisher import Slopes
from qtomo_jax.numerics.linalg import whitener
from qtomo_jax.numerics.packed import trace
from qtomo_jax.runtime.staging import is_traced


def is_minimal(measurement: Measurement) -> bool:
    """Whether there are only as many independent probabilities as the state has parameters."""
    (settings, outcomes), size = measurement.shape, measurement.dim**2 - 1
    if built_in(measurement).is_normalised() is not True or settings > size:
        return False
    if settings * (outcomes - 1) <= size or is_traced(
        effects := built_in(measurement).dense_effects()
    ):
        return settings * (outcomes - 1) == size
    return int((trace(np.asarray(effects)) > 0).sum()) - settings == size


def ball_moments(
    centre: Slopes, radius: Array
) -> tuple[Float[Array, " settings"], Float[Array, "settings settings"]]:
    """The mean and the covariance of the b over a ball, which may reach beyond the states.

    Linear inversion is efficient here, so with G the Gram matrix of a setting's dual vectors,
    b = p · diag(G) − pᵀGp.
    """
    probabilities, slopes = centre
    size = slopes.shape[-1]
    whitening = whitener(jnp.tensordot(slopes, slopes, ((0, 1), (0, 1))))
    duals = slopes @ whitening.T @ whitening
    gram = jnp.einsum("sai,sbi->sab", duals, duals)
    lengths, pulled = jnp.einsum("saa->sa", gram), jnp.einsum("sab,sb->sa", gram, probabilities)
    linear = jnp.einsum("sa,sai->si", lengths - 2 * pulled, slopes)
    products = jnp.einsum("sai,tbi->satb", gram @ slopes, slopes)
    traces = jnp.einsum("sasa->s", products)
    second, fourth = radius**2 / (size + 2), radius**4 / ((size + 2) * (size + 4))
    covariance = second * linear @ linear.T + (fourth - second**2) * jnp.outer(traces, traces)
    covariance += 2 * fourth * jnp.einsum("satb,tbsa->st", products, products)
    return ((lengths - pulled) * probabilities).sum(-1) - second * traces, covariance
