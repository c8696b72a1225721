"""Fits of data sets that might have been seen instead, drawn at random or enumerated."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from qtomo_jax.errors import whole_number
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.limits import check_entries
from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.data import Data, replace, unlabelled
from qtomo_jax.model.enumeration import count_outcomes, enumerate_outcomes
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.inversion import inconsistency
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.model.outcome_sums import outcome_probabilities
from qtomo_jax.model.simulation import draw_batch
from qtomo_jax.noise.base import TABLE
from qtomo_jax.numerics.arrays import Numeric, is_traced
from qtomo_jax.numerics.batching import even_size, flatten_batch
from qtomo_jax.numerics.programs import compiled
from qtomo_jax.numerics.progress import progress
from qtomo_jax.states.convert import Rho

Function: TypeAlias = Callable[[Rho], Any]

DEFAULT_RESAMPLES = 1000
_MOST_ENUMERATED = 30_000
_STAGE_ENTRIES = 2**22
_SAMPLED_MATRICES = 1000  # about what a sampler keeps of each fit


class Replicas(NamedTuple):
    """For each data set, flattened. A replica whose fit did not converge has the weight 0."""

    values: Inexact[Array, "sets replicas *figures"]
    misfits: Float[Array, "sets replicas kinds"]
    weights: Float[Array, "sets replicas"]
    failures: Array
    failure_rate: Array
    exact: bool


def replicate(
    key: PRNGKeyArray,
    data: Data,
    fit: Estimate,
    function: Function,
    estimator: Estimator,
    resamples: int | None,
    parametric: bool = True,
    tested: bool = False,
) -> Replicas:
    """If `tested`, each replica has the misfits that a test of the fit compares."""
    data, batch = unlabelled(data), data.batch_shape
    means = flatten_batch(fitted_means(data, fit.rho) if parametric else data.counts, batch, 2)
    draw_key, fit_key = jax.random.split(key)
    totals = None if resamples is not None else _enumerable_totals(data, estimator)
    if totals is not None:
        outcomes = enumerate_outcomes(data.measurement, totals)
        found = _assess(outcomes, fit_quietly(outcomes, estimator), function, tested)
        shared = [jnp.broadcast_to(x, (len(means), *x.shape)) for x in found]
        return Replicas(*_weighted(shared, _outcome_weights(means, tuple(totals))), exact=True)

    count = whole_number("resamples", DEFAULT_RESAMPLES if resamples is None else resamples, 2)
    check_entries("the resamples", length := len(means) * count)
    draws = _SAMPLED_MATRICES * data.measurement.dim**2 if estimator.needs_key(data) else 0
    size = even_size(length, max(1, _STAGE_ENTRIES // (math.prod(data.measurement.shape) + draws)))
    parts = []
    with progress("Resamples", length) as advance:
        for start in range(0, length, size):
            indices = np.arange(start, start + size).clip(max=length - 1)
            drawn = _draw(draw_key, data, means, indices, indices // count)
            stage_key = fit_key if estimator.needs_key(data) else None
            refit = fit_quietly(drawn, estimator, stage_key, first=start)
            parts.append(_assess(drawn, refit, function, tested))
            advance(size)
    return Replicas(*_gathered(parts, len(means), count), exact=False)


@compiled
def evaluate(function: Function, rho: Numeric) -> Array:
    """A function of one matrix, over any batch axes."""
    flat = rho.reshape(-1, *rho.shape[-2:])
    values = jax.vmap(lambda one: jnp.asarray(function(one)) * 1.0)(flat)
    return values.reshape(rho.shape[:-2] + values.shape[1:])


@compiled
def misfits(data: Data, rho: Rho) -> Float[Array, "*batch 2"]:
    """The deviance of each fit, and the inconsistency of its counts."""
    deviance = data.noise.deviances(data.counts, fitted_means(data, rho)).sum(TABLE)
    excess = map_data_sets(inconsistency, None, data, passes=10, label="Tests")
    return jnp.stack([deviance, excess], -1)


def _enumerable_totals(data: Data, estimator: Estimator) -> list[int] | None:
    if is_traced(data) or data.background is not None or estimator.needs_key(data):
        return None
    totals = np.asarray(data.counts).sum(-1).reshape(-1, data.measurement.shape[0])
    if not data.noise.has_shots or (totals != totals[0].round()).any():
        return None
    shots = totals[0].astype(int).tolist()
    size = count_outcomes(shots, data.measurement.shape[1])
    return shots if size <= _MOST_ENUMERATED and size * len(totals) <= _STAGE_ENTRIES else None


@compiled
def _outcome_weights(means: Array, totals: tuple[int, ...]) -> Array:
    sums = means.sum(-1, keepdims=True)
    shares = means / jnp.where(sums > 0, sums, 1)
    return jax.vmap(lambda table: outcome_probabilities(table, totals))(shares)


@compiled
def _draw(key: PRNGKeyArray, data: Data, means: Array, indices: Any, sources: Any) -> Data:
    def pick(array: Any) -> Any:
        shared = array is None or array.ndim == 2
        return array if shared else flatten_batch(array, data.batch_shape, 2)[sources]

    totals = flatten_batch(data.counts, data.batch_shape, 2).sum(-1)[sources]
    counts = draw_batch(key, indices, means[sources], totals, data.noise)
    return replace(
        data, counts=counts, exposure=pick(data.exposure), background=pick(data.background)
    )


@compiled
def _assess(
    data: Data, fit: Estimate, function: Function, tested: bool
) -> tuple[Array, Array, Array]:
    misfit = misfits(data, fit.rho) if tested else jnp.zeros((*data.batch_shape, 0))
    return evaluate(function, fit.rho), misfit, fit.converged


@compiled
def _gathered(parts: list[Any], sets: int, count: int) -> tuple[Array, ...]:
    joined = (jnp.concatenate(x)[: sets * count] for x in zip(*parts, strict=True))
    shaped = [x.reshape(sets, count, *x.shape[1:]) for x in joined]
    return _weighted(shaped, jnp.full((sets, count), 1 / count))


@compiled
def _weighted(found: list[Array], probabilities: Array) -> tuple[Array, ...]:
    values, tests, converged = found
    weights = probabilities * converged
    failed = ~converged & (probabilities > 0)
    normalised = weights / weights.sum(1, keepdims=True)
    return values, tests, normalised, failed.sum(1), (probabilities * failed).sum(1)
