"""Every built-in prior of a qubit as one family, so that they all share one compiled program."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.priors.density import Density
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.states.bloch import from_ball, to_ball
from qtomo_jax.states.convert import Rho


class QubitPrior(eqx.Module):
    """The density c^(2k − 4) (1 + c)^(−chernoff) S^entropy × a weight, where c = √(1 − r²)."""

    k: Numeric
    chernoff: Numeric
    entropy: Numeric
    other: Density | None  # if it is not of this family
    pure: bool = eqx.field(static=True)

    def __init__(self, density: Density) -> None:
        parameters = density.ancilla, *(density.qubit_powers or (0, 0))
        self.k, self.chernoff, self.entropy = (np.asarray(x, float) for x in parameters)
        self.other, self.pure = None if density.qubit_powers else density, density.rank == 1

    def log_weight(self, vector: Float[Array, "*grid 3"], mixing: Float[Array, "*grid"]) -> Array:
        """Relative to the induced measure, at unit-ball vectors whose c is `mixing`."""
        if (other := self.other) is not None:
            weight = jnp.vectorize(lambda rho: other.log_weight(rho), signature="(d,d)->()")
            return weight(from_ball(vector))
        if self.pure:
            return jnp.zeros_like(mixing)
        squared = (mixing**2).clip(epsilon() ** 2)
        smaller = squared / (2 + 2 * jnp.sqrt((1 - squared).clip(0)))
        nats = -smaller * jnp.log(smaller) - (1 - smaller) * jnp.log(1 - smaller)
        return self.entropy * jnp.log(nats) - self.chernoff * jnp.log(1 + mixing)

    def radial_log_density(self, squared_radius: Float[Array, ""]) -> Float[Array, ""]:
        vector = jnp.sqrt(squared_radius) * jnp.array([0, 0, 1])
        weight = self.log_weight(vector, jnp.sqrt(1 - squared_radius))
        return (self.k - 2) * jnp.log1p(-squared_radius) + weight

    def log_density(self, rho: Rho) -> Float[Array, ""]:
        vector = to_ball(rho)
        if self.other is not None:
            return self.other.log_density(rho)
        return self.radial_log_density((vector @ vector).clip(epsilon() ** 0.5, 1 - epsilon()))
