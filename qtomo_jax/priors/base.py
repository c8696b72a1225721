"""What a prior is."""

from __future__ import annotations

import abc
import functools
import math
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_dimension, check_entries
from qtomo_jax.measurements.base import Measurement, unknown_of
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import batch_shape, check_key
from qtomo_jax.priors.density import Density, induced_log_density
from qtomo_jax.runtime.tracing import trace_on_states
from qtomo_jax.states.convert import Rho, State, as_matrix
from qtomo_jax.states.sampling import Batch

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Prior(eqx.Module):
    """A distribution of states.

    `HilbertSchmidt`, `Hedged`, `Induced`, `Pure` and `Weighted` also serve for channels and
    detectors, whose measures are those of `channels.random`.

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

    def to_numpyro(self, dim: int | Measurement) -> "Distribution":
        """The prior as a distribution for `numpyro.sample`, which NUTS and SVI can work with.

        A `beta` or a `k` may be sampled too. The density of `Bures`, `Chernoff`, a weighted prior
        or your own is known only up to a factor, so the parameters of those cannot be.

        Args:
            dim: The dimension of the states, or a measurement. That of a channel gives Choi
                matrices, and that of a detector gives effects.

        Returns:
            A distribution of complex matrices.

        >>> import jax, qtomo_jax as qtomo
        >>> qtomo.priors.Bures().to_numpyro(4).sample(jax.random.key(0), (5,)).shape
        (5, 4, 4)
        """
        from qtomo_jax.priors.distribution import PriorDistribution

        is_measurement = isinstance(dim, Measurement)
        unknown = unknown_of(dim) if is_measurement else Unknown((check_dimension(dim),))
        return PriorDistribution(self, unknown)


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
    def _draw(self, key: PRNGKeyArray, unknown: Unknown, count: int) -> Rho: ...

    def _over_inputs(self, unknown: Unknown) -> Density | None:
        """Its density over channels or detectors, if it has one."""
        return None

    def log_density(self, rho: State) -> Float[Array, "*batch"]:
        matrix = as_matrix(rho, "rho", positive=True)
        return self.in_dimension(matrix.shape[-1]).log_density(matrix)

    def sample(self, key: PRNGKeyArray, dim: int, *, batch: Batch = None) -> Rho:
        dim, shape = check_dimension(dim), batch_shape(batch)
        self.in_dimension(dim)
        check_entries("the random states", *shape, dim, dim)
        drawn = self._draw(check_key(key), Unknown((dim,)), math.prod(shape))
        return drawn.reshape(*shape, dim, dim)


def check_prior(prior: object) -> None:
    if not isinstance(prior, Prior):
        raise InputError(f"prior: expected an instance such as priors.Bures(), got {prior!r}")


def draw(prior: Prior, key: PRNGKeyArray, unknown: Unknown, count: int) -> Rho:
    """So many of the matrices that the core fits."""
    if not unknown.input_dims:
        return prior.sample(key, unknown.dim, batch=count)
    density_of(prior, unknown)
    check_entries(f"the random {unknown.kind}s", count, unknown.dim, unknown.dim)
    return prior._draw(check_key(key), unknown, count)  # pyright: ignore[reportAttributeAccessIssue]


def density_of(prior: Prior, unknown: Unknown | int) -> Density:
    """Any prior, over states of a dimension or over any unknown.

    A `log_density` of the user's own is the one that counts.
    """
    check_prior(prior)
    if isinstance(unknown, Unknown) and unknown.input_dims:
        is_built_in = type(prior).log_density is BuiltInPrior.log_density
        if not is_built_in or (density := prior._over_inputs(unknown)) is None:  # pyright: ignore[reportAttributeAccessIssue]
            raise InputError(
                f"prior: {type(prior).__name__} is for states. For a {unknown.kind}, use "
                "HilbertSchmidt(), which is flat, Hedged, Induced or Pure, or Weighted with one of "
                "these"
            )
        return density
    dim = unknown.dim if isinstance(unknown, Unknown) else unknown
    inherited = prior.in_dimension(dim) if isinstance(prior, BuiltInPrior) else Density(dim, dim)
    if type(prior).log_density is BuiltInPrior.log_density:
        return inherited
    name, rank = f"{type(prior).__name__}.log_density", inherited.rank
    weight = trace_on_states(name, functools.partial(_log_weight, prior, rank), dim, scalar=True)
    return Density(dim, rank, users_weights=(weight,))


def _log_weight(prior: Prior, rank: int, rho: Rho) -> Array:
    own = prior.log_density(rho)
    return own if rank == len(rho) else own - induced_log_density(rho, rank, rank)
