"""What a prior is."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_dimension, check_entries
from qtomo_jax.numerics.arrays import Scalar, batch_shape, check_key
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.numerics.precision import compiled
from qtomo_jax.states.convert import Rho, State, as_matrix
from qtomo_jax.states.sampling import Batch


class Prior(eqx.Module):
    """A distribution of states.

    To write your own, of full rank, give `log_density` and `sample`. For a lower rank, weight
    `Induced(rank)` with `Weighted`.
    """

    @abc.abstractmethod
    def log_density(self, rho: State) -> Float[Array, "*batch"]:
        """The logarithm of the density in Bloch coordinates, up to a constant.

        For a prior on states of rank r < d, it is the density of the r positive eigenvalues over
        their squared Vandermonde determinant.
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, dim: int, *, batch: Batch = None) -> Rho:
        """Independent draws."""

    # Inside the library a prior is an induced measure, which a Cholesky factor samples exactly,
    # times a weight.

    def _ancilla(self, dim: int) -> Any:
        """The k of the induced measure."""
        return dim

    def _log_weight(self, rho: Rho) -> Scalar:
        return self.log_density(rho)

    def _rank(self, dim: int) -> int:
        ancilla = self._ancilla(dim)
        return dim if ancilla > dim - 1 else int(ancilla)

    def _check(self, dim: int) -> None:
        """Raise `InputError` if the prior does not exist in this dimension."""

    def _is_invariant(self) -> bool:
        """Whether the density depends on the eigenvalues alone."""
        return False

    def _is_flat(self, dim: int) -> bool:
        return False

    def _is_log_concave(self, dim: int) -> bool:
        return False

    def _is_singular(self, dim: int) -> bool:
        """Whether the density has no maximum short of the boundary, being infinite there."""
        return self._ancilla(dim) < dim

    def _qubit_family(self) -> tuple[float, int, int] | None:
        """The parameters of `QubitPrior`, if this is one."""
        return None


class BuiltInPrior(Prior):
    """A prior given by its induced measure and its weight, from which the density follows."""

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, dim: int, count: int) -> Rho: ...

    def _log_weight(self, rho: Rho) -> Scalar:
        return jnp.zeros(())

    def log_density(self, rho: State) -> Float[Array, "*batch"]:
        matrix = as_matrix(rho, "rho", positive=True)
        self._check(matrix.shape[-1])
        return _log_density(self, matrix)

    def sample(self, key: PRNGKeyArray, dim: int, *, batch: Batch = None) -> Rho:
        dim, shape = check_dimension(dim), batch_shape(batch)
        self._check(dim)
        check_entries("the random states", *shape, dim, dim)
        return self._draw(check_key(key), dim, math.prod(shape)).reshape(*shape, dim, dim)


def check_prior(prior: object, dim: int | None = None) -> None:
    if not isinstance(prior, Prior):
        raise InputError(f"prior: expected an instance such as priors.Bures(), got {prior!r}")
    if dim is not None:
        prior._check(dim)


@compiled
def _log_density(prior: Prior, rho: Rho) -> Array:
    dim = rho.shape[-1]
    weight = jnp.vectorize(lambda one: prior._log_weight(one), signature="(d,d)->()")(rho)
    if prior._ancilla(dim) == dim:
        return weight
    rank = prior._rank(dim)
    power = prior._ancilla(dim) - dim if rank == dim else dim - rank
    return weight + power * jnp.log(eigvalsh(rho)[..., -rank:].clip(0)).sum(-1)
