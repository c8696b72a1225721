"""The unitarily invariant measures."""

from __future__ import annotations

import abc
import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Numeric, Scalar, numeric
from qtomo_jax.numerics.bipartite import conjugated, inverse_factor, trace_output
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.priors.base import BuiltInPrior
from qtomo_jax.priors.density import Density
from qtomo_jax.priors.weighted import draw_weighted
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.cholesky import normalised_square
from qtomo_jax.states.convert import Rho
from qtomo_jax.states.sampling import random_bures


class _Invariant(BuiltInPrior):
    def __repr__(self) -> str:
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        values = (f"{x:g}" if isinstance(x, numbers.Real) else str(x) for x in fields)
        return f"{type(self).__name__}({', '.join(values)})"


class _Induced(_Invariant):
    @abc.abstractmethod
    def _ancilla(self, dim: int) -> Numeric: ...

    def in_dimension(self, dim: int) -> Density:
        k = self._ancilla(dim)
        if not is_traced(k) and np.ndim(k):
            raise InputError("prior: it holds a batch of parameters; map over them with jax.vmap")
        if is_traced(k):
            # The rank and the certificate must be known, and hold only from k = d upward.
            hedging = jnp.where(k >= dim, k - dim, jnp.nan)
            return dataclasses.replace(HilbertSchmidt().in_dimension(dim), hedging=hedging)
        k = float(k)
        if k < dim - 1 and k % 1:
            raise InputError(f"k: expected a whole number, or above {dim - 1}; got {k:g}")
        return Density(
            dim, k, invariant=True, log_concave=k >= dim, singular=k < dim, qubit_powers=(0, 0)
        )

    def _over_inputs(self, unknown: Unknown) -> Density:
        density = self.in_dimension(unknown.dim)
        if density.ancilla < unknown.dim:
            unknown.check_rank(density.rank)
        return dataclasses.replace(density, over=unknown, invariant=False)

    def _draw(self, key: PRNGKeyArray, unknown: Unknown, count: int) -> Rho:
        density = dataclasses.replace(self.in_dimension(unknown.dim), over=unknown)
        return _bartlett(key, unknown, density.powers(), count)


class Pure(_Induced):
    """Haar-random pure states.

    >>> import jax, qtomo_jax as qtomo
    >>> round(float(qtomo.purity(qtomo.priors.Pure().sample(jax.random.key(0), dim=3))), 6)
    1.0
    """

    def _ancilla(self, dim: int) -> int:
        return 1


class HilbertSchmidt(_Induced):
    """The measure that is flat in Bloch coordinates.

    >>> import jax, qtomo_jax as qtomo
    >>> qtomo.priors.HilbertSchmidt().sample(jax.random.key(0), dim=2, batch=5).shape
    (5, 2, 2)
    """

    def _ancilla(self, dim: int) -> int:
        return dim


class Induced(_Induced):
    """What is left of a Haar-random pure state after tracing out k dimensions.

    The density is det(ρ)^(k − d). Any real k above d − 1 will do. A smaller k must be whole, and
    is the rank.

    Args:
        k: The dimension that is traced out. For a channel, that is its number of Kraus operators.
            If it is traced it must be at least d, or the results are NaN.

    >>> Induced(2).sample(jax.random.key(0), dim=3, batch=5).shape
    (5, 3, 3)
    """

    k: float

    def __init__(self, k: float) -> None:
        self.k = _real("k", k, 1)

    def _ancilla(self, dim: int) -> float:
        return self.k


class Hedged(_Induced):
    """The density det(ρ)^β in any dimension. With `MLE` it is the hedging of Blume-Kohout 2010.

    Args:
        beta: The exponent β. It acts like β extra counts for each eigenvalue. It may be traced.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[5, 5], [5, 5], [10, 0]])
    >>> round(float(qtomo.estimate(data, qtomo.MLE(prior=qtomo.priors.Hedged())).rho[1, 1].real), 3)
    0.045
    """

    beta: float

    def __init__(self, beta: float = 0.5) -> None:
        self.beta = _real("beta", beta, 0)

    def _ancilla(self, dim: int) -> float:
        return dim + self.beta


class Bures(_Invariant):
    """The measure of the Bures metric, with density det(ρ)^(−1/2) Π 1/(λᵢ + λⱼ) over i < j.

    >>> import jax, qtomo_jax as qtomo
    >>> qtomo.priors.Bures().sample(jax.random.key(0), dim=2, batch=5).shape
    (5, 2, 2)
    """

    def in_dimension(self, dim: int) -> Density:
        weights = (_bures_weight,) * (dim > 2)
        return Density(dim, dim - 0.5, weights, invariant=True, singular=True, qubit_powers=(0, 0))

    def _draw(self, key: PRNGKeyArray, unknown: Unknown, count: int) -> Rho:
        return random_bures(key, unknown.dim, batch=count)


class Chernoff(_Invariant):
    """The qubit measure of the quantum Chernoff metric: density 1/(c(1 + c)), c = √(1 − r²).

    >>> import jax, qtomo_jax as qtomo
    >>> qtomo.priors.Chernoff().sample(jax.random.key(0), dim=2, batch=5).shape
    (5, 2, 2)
    """

    def in_dimension(self, dim: int) -> Density:
        if dim != 2:
            raise InputError(f"prior: Chernoff is defined for one qubit, got dimension {dim}")
        weights = (_chernoff_weight,)
        return Density(2, 1.5, weights, invariant=True, singular=True, qubit_powers=(1, 0))

    def _draw(self, key: PRNGKeyArray, unknown: Unknown, count: int) -> Rho:
        return draw_weighted(key, Bures(), _chernoff_weight, 0.0, unknown, count)


def _bures_weight(rho: Rho) -> Scalar:
    values = eigvalsh(rho)
    sums = (values[:, None] + values).clip(epsilon())
    return -jnp.triu(jnp.log(sums), 1).sum()


def _chernoff_weight(rho: Rho) -> Scalar:
    determinant = (rho[0, 0] * rho[1, 1] - rho[0, 1] * rho[1, 0]).real
    return -jnp.log1p(2 * jnp.sqrt(determinant.clip(epsilon() ** 2)))


def _real(name: str, value: Any, least: float) -> Any:
    if getattr(value, "shape", None) == ():
        if is_traced(value := numeric(name, value, real=True)):
            return value
        value = value.item()
    if not isinstance(value, numbers.Real) or not least <= float(value) < np.inf:
        raise InputError(f"{name}: expected a number of at least {least}, got {value!r}")
    return float(value)


@compiled
def _bartlett(key: PRNGKeyArray, unknown: Unknown, powers: Numeric, count: int) -> Rho:
    """The Cholesky factor of a Wishart matrix has independent entries."""
    (diagonal_key, below_key), dim, rank = jax.random.split(key), unknown.dim, len(powers)
    diagonal = jnp.sqrt(jax.random.gamma(diagonal_key, powers, (count, 1, rank)))
    below = jax.random.normal(below_key, (count, dim, rank), complex)
    below *= unknown.pinched(np.tri(dim, k=-1, dtype=np.int8))[:, :rank]
    squares = normalised_square(below + jnp.eye(dim, rank) * diagonal)

    def balanced(square: Rho) -> Rho:
        inputs = unknown.marginal
        return conjugated(inverse_factor(inputs * trace_output(square, inputs)), square)

    # The second pass removes the rounding of the first.
    return jax.vmap(lambda x: balanced(balanced(x)))(squares) if unknown.fixes_marginal else squares
