"""The unitarily invariant measures."""

import dataclasses
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.numerics.precision import compiled, epsilon
from qtomo_jax.priors.base import BuiltInPrior
from qtomo_jax.priors.weighted import draw_weighted
from qtomo_jax.states.cholesky import normalised_square
from qtomo_jax.states.convert import Rho
from qtomo_jax.states.sampling import random_bures


class _Invariant(BuiltInPrior):
    def _is_invariant(self) -> bool:
        return True

    def __repr__(self) -> str:
        values = (f"{getattr(self, field.name):g}" for field in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(values)})"


class _Induced(_Invariant):
    def _draw(self, key: PRNGKeyArray, dim: int, count: int) -> Rho:
        return _bartlett(key, dim, self._rank(dim), np.float64(self._ancilla(dim)), count)

    def _is_flat(self, dim: int) -> bool:
        return self._ancilla(dim) in (dim, self._rank(dim))

    def _is_log_concave(self, dim: int) -> bool:
        return self._ancilla(dim) >= dim

    def _qubit_family(self) -> tuple[float, int, int]:
        return self._ancilla(2), 0, 0


class Pure(_Induced):
    """Haar-random pure states."""

    def _ancilla(self, dim: int) -> int:
        return 1


class HilbertSchmidt(_Induced):
    """The measure that is flat in Bloch coordinates."""


class Induced(_Induced):
    """What is left of a Haar-random pure state after tracing out k dimensions.

    The density is det(ρ)^(k − d). Any real k above d − 1 will do. A smaller k must be whole, and
    is the rank.

    >>> Induced(2).sample(jax.random.key(0), dim=3, batch=5).shape
    (5, 3, 3)
    """

    k: float

    def __init__(self, k: float) -> None:
        self.k = _real("k", k, 1)

    def _ancilla(self, dim: int) -> float:
        return self.k

    def _check(self, dim: int) -> None:
        if self.k < dim - 1 and self.k % 1:
            raise InputError(f"k: expected a whole number, or above {dim - 1}; got {self.k:g}")


class Hedged(_Induced):
    """The density det(ρ)^β in any dimension. With `MLE` it is the hedging of Blume-Kohout 2010."""

    beta: float

    def __init__(self, beta: float = 0.5) -> None:
        self.beta = _real("beta", beta, 0)

    def _ancilla(self, dim: int) -> float:
        return dim + self.beta


class Bures(_Invariant):
    """The measure of the Bures metric, with density det(ρ)^(−1/2) Π 1/(λᵢ + λⱼ) over i < j."""

    def _ancilla(self, dim: int) -> float:
        return dim - 0.5

    def _log_weight(self, rho: Rho) -> Scalar:
        if len(rho) == 2:
            return jnp.zeros(())
        values = eigvalsh(rho)
        sums = (values[:, None] + values).clip(epsilon())
        return -jnp.triu(jnp.log(sums), 1).sum()

    def _draw(self, key: PRNGKeyArray, dim: int, count: int) -> Rho:
        return random_bures(key, dim, batch=count)

    def _qubit_family(self) -> tuple[float, int, int]:
        return 1.5, 0, 0


class Chernoff(_Invariant):
    """The qubit measure of the quantum Chernoff metric: density 1/(c(1 + c)), c = √(1 − r²)."""

    def _ancilla(self, dim: int) -> float:
        return 1.5

    def _log_weight(self, rho: Rho) -> Scalar:
        return -jnp.log1p(2 * jnp.sqrt(eigvalsh(rho).prod().clip(epsilon() ** 2)))

    def _draw(self, key: PRNGKeyArray, dim: int, count: int) -> Rho:
        return draw_weighted(key, Bures(), lambda rho: self._log_weight(rho), 0.0, dim, count)

    def _check(self, dim: int) -> None:
        if dim != 2:
            raise InputError(f"prior: Chernoff is defined for one qubit, got dimension {dim}")

    def _qubit_family(self) -> tuple[float, int, int]:
        return 1.5, 1, 0


def _real(name: str, value: object, least: float) -> float:
    if not isinstance(value, numbers.Real) or not least <= float(value) < np.inf:
        raise InputError(f"{name}: expected a number of at least {least}, got {value!r}")
    return float(value)


@compiled
def _bartlett(key: PRNGKeyArray, dim: int, rank: int, k: Array | np.float64, count: int) -> Rho:
    """The Cholesky factor of a Wishart matrix has independent entries."""
    diagonal_key, below_key = jax.random.split(key)
    diagonal = jnp.sqrt(jax.random.gamma(diagonal_key, k - jnp.arange(rank), (count, 1, rank)))
    below = jnp.tril(jax.random.normal(below_key, (count, dim, rank), complex), -1)
    return normalised_square(below + jnp.eye(dim, rank) * diagonal)
