"""The probability of counts, given a state."""

from __future__ import annotations

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.measurements.base import born_rule, to_be_measured
from qtomo_jax.measurements.maps import LinearMap, Values
from qtomo_jax.model.data import Data, check_data, state_for, unlabelled
from qtomo_jax.model.stacks import for_checks, map_stack
from qtomo_jax.noise.base import NoiseModel, background
from qtomo_jax.noise.poisson import Poisson
from qtomo_jax.numerics.arrays import (
    broadcast_batches,
)
from qtomo_jax.runtime.batching import chunk_size
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.states.convert import Rho, State


@follows_placement
def expected_counts(data: Data, rho: State) -> Float[Array, "*batch settings outcomes"]:
    """The mean counts of a state, at the observed totals or at the most likely Poisson rate.

    Args:
        data: One data set or a batch.
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.

    Returns:
        The means, of shape (..., settings, outcomes).

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> qtomo.expected_counts(data, [1, 0]).round(3).tolist()
    [[50.0, 50.0], [50.0, 50.0], [100.0, 0.0]]
    """
    return _evaluated(_expected_counts, data, rho)


@follows_placement
def fitted_rate(data: Data, rho: State) -> Float[Array, "*batch"]:
    """The most likely Poisson rate for a state: counts for each unit of exposure × probability.

    Args:
        data: One data set or a batch.
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.

    Returns:
        The rate, with the batch's shape.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.polarisation(["H", "V"]), [360, 640])
    >>> round(float(qtomo.fitted_rate(data, [0.6, 0.8])), 3)
    1000.0
    """
    return _evaluated(_fitted_rate, data, rho)


@follows_placement
def log_likelihood(data: Data, rho: State) -> Float[Array, "*batch"]:
    """The logarithm of the probability of the counts, constants included.

    It is −∞ for a matrix that gives an outcome a negative probability, as linear inversion may.

    Args:
        data: One data set or a batch.
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.

    Returns:
        The log-likelihood, with the batch's shape.

    >>> from qtomo_jax.measurements import pauli
    >>> data = Data(pauli(1), [[1, 1], [0, 0], [3, 0]])
    >>> round(float(log_likelihood(data, [1, 0])), 4)
    -0.6931
    """
    return _evaluated(_log_likelihood, data, rho)


def _evaluated(function: Callable[[Data, Rho], Array], data: Data, rho: State) -> Array:
    check_data(one := for_checks(data))
    one.noise.check_counts(data.counts)
    if one is not data:
        matrix = state_for(one, rho, "rho")
        lanes = chunk_size(math.prod(one.measurement.shape))
        return map_stack(_call, function, data, passes=1, lanes=lanes, rho=matrix)
    matrix = to_be_measured(data.measurement, rho, "rho")
    broadcast_batches(data=data.batch_shape, rho=matrix.shape[:-2])
    return function(unlabelled(data), matrix)


def _call(function: Callable[[Data, Rho], Array], data: Data, rho: Rho) -> Array:
    return function(data, rho)


@compiled_briefly
def fitted_means(data: Data, rho: Rho) -> Array:
    """The expected counts of any estimate, such that counts can be drawn about them."""
    return data.noise.drawable_means(data, born_rule(data.measurement, rho))


@compiled_briefly
def _expected_counts(data: Data, rho: Rho) -> Array:
    return data.noise.means(data, born_rule(data.measurement, rho))


@compiled_briefly
def _fitted_rate(data: Data, rho: Rho) -> Array:
    exposure = 1.0 if data.exposure is None else data.exposure
    return Poisson().rate(data, exposure * born_rule(data.measurement, rho))[..., 0, 0]


@compiled_briefly
def _log_likelihood(data: Data, rho: Rho) -> Array:
    return data.noise.log_likelihood(data, born_rule(data.measurement, rho))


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
        counts, exposure = self.counts.reshape(shape), self.exposure.reshape(shape)
        extra = None if self.background is None else self.background.reshape(shape)
        return self.noise.marginal_log_likelihood(counts, exposure, probabilities, extra)
