"""Fisher information by automatic differentiation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.measurements.maps import Table
from qtomo_jax.numerics.arrays import with_value
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.states.convert import Rho

Matrix = Float[Array, "n n"]


class Linearised(NamedTuple):
    """Each outcome's probability, and its gradient in some coordinates of the state."""

    probabilities: Table
    gradients: Float[Array, "settings outcomes n"]

    @classmethod
    def of(
        cls, measurement: Measurement, chart: Callable[[Array], Rho], point: Float[Array, " n"]
    ) -> "Linearised":
        probabilities, push = jax.linearize(lambda x: built_in(measurement).apply(chart(x)), point)
        return cls(probabilities, jax.vmap(push, out_axes=-1)(jnp.eye(len(point))))

    def information(self, weights: Float[Array, " settings"], free_rate: bool) -> Matrix:
        """Σ weight · ∇p ∇pᵀ/p, less what an unknown Poisson rate takes from it."""
        scaled = self.gradients * (weights[:, None] / floored(self.probabilities))[..., None]
        matrix = jnp.tensordot(scaled, self.gradients, ((0, 1), (0, 1)))
        if not free_rate:
            return matrix
        total = weights @ self.gradients.sum(1)
        return matrix - jnp.outer(total, total) / (weights @ self.probabilities.sum(1))


def floored(probabilities: Array) -> Array:
    """An impossible outcome is given a tiny probability, so that information stays finite.

    It keeps its derivatives, since the error along such an outcome grows with its probability.
    """
    return with_value(probabilities, jnp.maximum(probabilities, epsilon() ** 0.625))
