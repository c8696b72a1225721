"""Diagnostics of Markov chains, in JAX so that a status can depend on them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Draws = Float[Array, "chains draws *figures"]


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
