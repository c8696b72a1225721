"""What a prior is."""

from __future__ import annotations

import abc
import functools
import math

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_dimension, check_entries
from qtomo_jax.numerics.arrays import batch_shape, check_key
from qtomo_jax.priors.density import Density, induced_log_density
from qtomo_jax.runtime.tracing import trace_on_states
from qtomo_jax.states.convert import Rho, State, as_matrix
from qtomo_jax.states.sampling import Batch


class Prior(eqx.Module):
    """A distribution of states.

    To write your own, of full rank, give `log_density` and `sample`. For a lower rank, weight
    `Induced(rank)` with `Weighted`.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> prior = qtomo.priors.Hedged(1)  # its density is det ρ
    >>> gain = prior.log_density(np.eye(2) / 2) - prior.log_density(np.diag([0.9, 0.1]))
    >>> round(float(np.exp(gain)), 3)
    2.778
    """

    @abc.abstractmethod
    def log_density(self, rho: State) -> Float[Array, "*batch"]:
        """The logarithm of the density in Bloch coordinates, up to a constant.

        For a prior on states of rank r < d, it is the density of the r positive eigenvalues over
        their squared Vandermonde determinant.

        Args:
            rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.

        Returns:
            The log-density, with the batch's shape.
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, dim: int, *, batch: Batch = None) -> Rho:
        """Draw independent states from the prior.

        Args:
            key: A PRNG key, such as `jax.random.key(0)`.
            dim: The dimension d.
            batch: How many to draw, or a shape. By default one, with no batch axis.

        Returns:
            Density matrices of shape (*batch, d, d).
        """


class BuiltInPrior(Prior):
    """A prior given by its induced measure and its weights, from which the density follows."""

    @abc.abstractmethod
    def in_dimension(self, dim: int) -> Density:
        """The prior as the library's estimators use it, on states of this dimension.

        Args:
            dim: The dimension. If the prior does not exist there, `InputError` is raised.

        Returns:
            Its density, which has the `rank` of the states that it draws.

        >>> from qtomo_jax.priors import Induced
        >>> Induced(2).in_dimension(4).rank
        2
        """

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, dim: int, count: int) -> Rho: ...

    def log_density(self, rho: State) -> Float[Array, "*batch"]:
        matrix = as_matrix(rho, "rho", positive=True)
        return self.in_dimension(matrix.shape[-1]).log_density(matrix)

    def sample(self, key: PRNGKeyArray, dim: int, *, batch: Batch = None) -> Rho:
        dim, shape = check_dimension(dim), batch_shape(batch)
        self.in_dimension(dim)
        check_entries("the random states", *shape, dim, dim)
        return self._draw(check_key(key), dim, math.prod(shape)).reshape(*shape, dim, dim)


def check_prior(prior: object) -> None:
    if not isinstance(prior, Prior):
        raise InputError(f"prior: expected an instance such as priors.Bures(), got {prior!r}")


def density_of(prior: Prior, dim: int) -> Density:
    """Any prior in this dimension. A `log_density` of the user's own is the one that counts."""
    check_prior(prior)
    inherited = prior.in_dimension(dim) if isinstance(prior, BuiltInPrior) else Density(dim, dim)
    if type(prior).log_density is BuiltInPrior.log_density:
        return inherited
    name, rank = f"{type(prior).__name__}.log_density", inherited.rank
    weight = trace_on_states(name, functools.partial(_log_weight, prior, rank), dim, scalar=True)
    return Density(dim, rank, users_weights=(weight,))


def _log_weight(prior: Prior, rank: int, rho: Rho) -> Array:
    own = prior.log_density(rho)
    return own if rank == len(rho) else own - induced_log_density(rho, rank, rank)
