"""One data set's likelihood as a function of the state alone, for integrals over states."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.measurements.maps import LinearMap, Values
from qtomo_jax.model.data import Data
from qtomo_jax.noise.base import NoiseModel, background


class MarginalLikelihood(eqx.Module):
    noise: NoiseModel
    counts: Values
    exposure: Values
    background: Values | None

    def __init__(self, data: Data, linear_map: LinearMap) -> None:
        self.noise = data.noise
        self.counts = linear_map.arrange(jnp.asarray(data.counts))
        self.exposure = linear_map.arrange(data.noise.exposure(data))
        self.background = None if data.background is None else linear_map.arrange(background(data))

    def __call__(self, probabilities: Float[Array, "effects *grid"]) -> Float[Array, "*grid"]:
        """The log-likelihood, less that of a perfect fit."""
        shape = (-1,) + (1,) * (probabilities.ndim - 1)
        counts, signal = self.counts.reshape(shape), self.exposure.reshape(shape) * probabilities
        extra = None if self.background is None else self.background.reshape(shape)
        return self.noise.marginal_log_likelihood(counts, signal, extra)
