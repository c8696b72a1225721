"""A prior in one dimension, as the library works with it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Numeric, Scalar
from qtomo_jax.numerics.hermitian import trace_function
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import namespace
from qtomo_jax.runtime.tracing import Traced
from qtomo_jax.states.bloch import from_ball, to_ball
from qtomo_jax.states.convert import Rho


def _static(default: Any) -> Any:
    return eqx.field(static=True, default=default)


class Density(eqx.Module):
    """An induced measure, which a Cholesky factor samples exactly, times some weights.

    Attributes:
        dim: The dimension of the fitted matrices.
        ancilla: The k of the induced measure, whose density is det(ρ)^(k − d).
        weights: Log-weights of the library's, each a function of one ρ.
        users_weights: Log-weights of a user's, as they were when this was made.
        invariant: Whether the density depends on the eigenvalues alone.
        log_concave: Whether its logarithm is concave, which lets a maximum be certified.
        singular: Whether it has no maximum short of the boundary, being infinite there.
        qubit_powers: The `chernoff` and `entropy` of `QubitPrior`, if it is of that family.
        hedging: A further power of det ρ, which may be traced.
        over: What the matrices stand for, if not states. The measure of a channel is that of
            Bruzda et al. 2009, and a detector's effects are its blocks.
    """

    dim: int = eqx.field(static=True)
    ancilla: float = eqx.field(static=True)
    weights: tuple[Callable[[Rho], Scalar], ...] = _static(())
    users_weights: tuple[Traced, ...] = ()
    invariant: bool = _static(False)
    log_concave: bool = _static(False)
    singular: bool = _static(False)
    qubit_powers: tuple[int, int] | None = _static(None)
    hedging: Numeric = None
    over: Unknown | None = _static(None)

    @property
    def unknown(self) -> Unknown:
        return self.over or Unknown((self.dim,))

    @property
    def k(self) -> Numeric:
        return self.ancilla if self.hedging is None else self.ancilla + self.hedging

    @property
    def rank(self) -> int:
        return self.dim if self.ancilla > self.dim - 1 else int(self.ancilla)

    @property
    def is_flat(self) -> bool:
        """Whether it is the induced measure of its rank, under which `MLE` is unchanged."""
        return self._is_unhedged and not self.weights and not self.users_weights

    @property
    def _is_unhedged(self) -> bool:
        return self.ancilla == self.rank and self.hedging is None

    def ancillas(self) -> Float[Array | np.ndarray, " d"]:
        """The k of each row's block."""
        return self._same_block().sum(1) + (self.k - self.dim)

    def powers(self) -> Float[Array | np.ndarray, " rank"]:
        """The shape of the gamma law of each squared diagonal entry of the Cholesky factor."""
        return (self.ancillas() - np.tril(self._same_block(), -1).sum(1))[: self.rank]

    def _same_block(self) -> np.ndarray:
        return self.unknown.pinched(np.ones((self.dim, self.dim)))

    def over_flat(self, rho: Rho) -> Scalar:
        """The log-density of one matrix, relative to the induced measure of its rank."""
        if self._is_unhedged:
            return self.log_weight(rho)
        # A sampler comes within rounding of the boundary, where the value must stay finite.
        log_determinant = trace_function(lambda x: jnp.log(x.clip(epsilon())), rho)
        return self.log_weight(rho) + (self.k - self.dim) * log_determinant

    def log_norm(self) -> Scalar:
        """The logarithm of the mean of det(ρ)^(k − d) in the flat measure, without the weights."""
        inputs, power = self.unknown.marginal, self.k - self.rank
        shapes, degrees = self.powers(), self.ancillas().sum() / inputs - np.arange(inputs)
        of_square = gammaln(shapes) - gammaln(shapes - power)
        of_marginal = gammaln(degrees) - gammaln(degrees - power * self.dim / inputs)
        return of_square.sum() - of_marginal.sum() - power * self.dim * np.log(inputs)

    def log_weight(self, rho: Rho) -> Scalar:
        """The log-density of one state, relative to the induced measure."""
        return sum((weight(rho) for weight in (*self.weights, *self.users_weights)), jnp.zeros(()))

    def log_density(self, rho: Rho) -> Float[Array, "*batch"]:
        """As `Prior.log_density`, unchecked."""
        return _log_density(self, rho)


def induced_log_density(rho: Rho, ancilla: Numeric, rank: int) -> Float[Array, "*batch"]:
    dim = rho.shape[-1]
    if rank == dim:
        return (ancilla - dim) * trace_function(lambda x: jnp.log(x.clip(0)), rho)
    return (dim - rank) * jnp.log(eigvalsh(rho)[..., -rank:].clip(0)).sum(-1)


@compiled
def _log_density(density: Density, rho: Rho) -> Array:
    weight = jnp.vectorize(lambda one: density.log_weight(one), signature="(d,d)->()")(rho)
    if density.ancilla == density.dim and density.hedging is None:
        return weight
    return weight + induced_log_density(rho, density.k, density.rank)


class QubitPrior(eqx.Module):
    """The density c^(2k − 4) (1 + c)^(−chernoff) S^entropy × a weight, where c = √(1 − r²)."""

    k: Numeric
    chernoff: Numeric
    entropy: Numeric
    other: Density | None  # if it is not of this family
    pure: bool = eqx.field(static=True)

    def __init__(self, density: Density) -> None:
        parameters = density.k, *(density.qubit_powers or (0, 0))
        self.k, self.chernoff, self.entropy = (namespace(x).asarray(x, float) for x in parameters)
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
