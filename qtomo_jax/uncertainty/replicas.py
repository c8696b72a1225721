"""Fits of data sets that might have been seen instead, drawn at random or enumerated."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from qtomo_jax.errors import whole_number
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.linear import inconsistency
from qtomo_jax.limits import check_entries
from qtomo_jax.model.batches import is_short, map_data_sets
from qtomo_jax.model.data import TABLES, Data, replace, unlabelled
from qtomo_jax.model.enumeration import count_outcomes, enumerate_outcomes, outcome_probabilities
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.model.simulation import draw_counts
from qtomo_jax.model.status import Code
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.batching import (
    chunk_size,
    compiled_in_blocks,
    even_size,
    flatten_batch,
    light_sizes,
    map_batch,
    restore_batch,
)
from qtomo_jax.runtime.programs import compiled, compiled_part
from qtomo_jax.runtime.progress import progress
from qtomo_jax.runtime.staging import is_staged, is_traced, namespace, on_host
from qtomo_jax.states.convert import Rho

Function: TypeAlias = Callable[[Rho], ArrayLike | Sequence[ArrayLike]]

DEFAULT_RESAMPLES = 1000
_MOST_ENUMERATED = 30_000
_STAGE_ENTRIES = 2**22
_SMALL_BATCH_ENTRIES = 2**19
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
    keeps_open: bool = False,
) -> Replicas:
    """If `tested`, each replica has the misfits that a test of the fit compares.

    If it `keeps_open`, the replicas of a fit that is not unique need not be unique.
    """
    data, batch = unlabelled(data), data.batch_shape
    allowed = (on_host(fit.status.code).reshape(-1, 1) == Code.NOT_UNIQUE) & keeps_open
    sets = math.prod(batch)
    draw_key, fit_key = jax.random.split(key)
    totals = None if resamples is not None else _enumerable_totals(data, estimator)
    if totals is not None:
        outcomes = enumerate_outcomes(data.measurement, totals)
        found = _assess(outcomes, fit_quietly(outcomes, estimator), function, tested)
        means = fitted_means(data, fit.rho) if parametric else data.counts
        weights = _outcome_weights(flatten_batch(means, batch, 2), tuple(totals))
        found, weights = on_host((found, weights))
        shared = [namespace(found).broadcast_to(x, (sets, *x.shape)) for x in found]
        return Replicas(*_weighted(shared, weights, allowed), exact=True)

    count = whole_number("resamples", DEFAULT_RESAMPLES if resamples is None else resamples, 2)
    check_entries("the resamples", length := sets * count)
    draws = _SAMPLED_MATRICES * data.measurement.dim**2 if estimator.needs_key(data) else 0
    size = even_size(length, max(1, _STAGE_ENTRIES // (math.prod(data.measurement.shape) + draws)))
    # A stage takes only the data sets that it resamples to the device, however long the batch.
    tables = {name: getattr(data, name) for name in TABLES}
    tables = {name: x for name, x in tables.items() if name == "counts" or np.ndim(x) > 2}
    tables = on_host(tables | {"rho": fit.rho if parametric else None})
    tables = jax.tree.map(lambda x: flatten_batch(x, batch, 2), tables)
    window, parts = np.arange(min(sets, size // count + 2)), []
    with progress("Resamples", length) as advance:
        for start in range(0, length, size):
            indices = np.arange(start, start + size).clip(max=length - 1)
            members = (start // count + window).clip(max=sets - 1)
            part = jax.tree.map(operator.itemgetter(members), tables)
            rho, sources = part.pop("rho"), indices // count - members[0]
            means = part["counts"] if rho is None else fitted_means(replace(data, **part), rho)
            laws = on_host(means)[sources], part["counts"].sum(-1)[sources]
            counts = draw_counts(draw_key, data.noise, *laws, (size,), start)
            own = {name: x[sources] for name, x in part.items() if name != "counts"}
            drawn = replace(data, counts=counts, **own)
            stage_key = fit_key if estimator.needs_key(data) else None
            refit = fit_quietly(drawn, estimator, stage_key, first=start)
            parts.append(on_host(_assess(drawn, refit, function, tested)))
            advance(size)
    xp = namespace(parts)
    joined = (xp.concatenate(x)[:length] for x in zip(*parts, strict=True))
    shaped = [x.reshape(sets, count, *x.shape[1:]) for x in joined]
    shares = xp.broadcast_to(np.asarray(1 / count, jnp.result_type(float)), (sets, count))
    return Replicas(*_weighted(shaped, shares, allowed), exact=False)


def evaluate(function: Function, rho: Numeric) -> Array:
    """A function of one matrix, over any batch axes. All small batches share one program."""
    if is_staged() or rho.size > _SMALL_BATCH_ENTRIES:
        return _evaluate_many(function, rho)
    flat = np.asarray(rho).reshape(-1, *rho.shape[-2:])
    sizes: Any = light_sizes(flat[0].size) | {"lanes": chunk_size(4 * flat[0].size)}
    found = map_batch(on_each, function, flat, label="Figures", is_brief=True, **sizes)
    return restore_batch(found, rho.shape[:-2])


def on_each(function: Function, rho: Numeric) -> Array:
    """`evaluate`, within compiled code."""
    flat = rho.reshape(-1, *rho.shape[-2:])
    values = jax.vmap(lambda one: jnp.asarray(function(one)) * 1.0)(flat)
    return values.reshape(rho.shape[:-2] + values.shape[1:])


_evaluate_many = compiled_in_blocks(on_each)


def misfits(data: Data, rho: Rho) -> Float[Array, "*batch 2"]:
    """The deviance of each fit, and the inconsistency of its counts."""
    if not data.batch_shape:  # as a batch, it shares the program of its replicas
        counts, rho = on_host((data.counts, rho))
        return on_host(misfits(replace(data, counts=counts[None]), rho[None]))[0]
    # Judged by the usual number of replicas, so that they and the real counts share one program.
    is_brief = is_short(data, 5 * DEFAULT_RESAMPLES)
    return map_data_sets(_misfit, None, data, passes=5, label="Tests", is_brief=is_brief, rho=rho)


@compiled_part
def _misfit(_: None, data: Data, rho: Rho) -> Float[Array, "2"]:
    deviance = data.noise.deviances(data.counts, fitted_means(data, rho)).sum()
    return jnp.stack([deviance, inconsistency(data)])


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


def _assess(data: Data, fit: Estimate, function: Function, tested: bool) -> tuple[Any, Any, Any]:
    misfit = misfits(data, fit.rho) if tested else np.zeros((*data.batch_shape, 0), np.float32)
    return evaluate(function, fit.rho), misfit, fit.status.code


def _weighted(found: list[Any], probabilities: Numeric, may_be_open: Numeric) -> tuple[Any, ...]:
    values, tests, codes = found
    converged = (codes == Code.CONVERGED) | (may_be_open & (codes == Code.NOT_UNIQUE))
    weights = probabilities * converged
    failed = ~converged & (probabilities > 0)
    with np.errstate(invalid="ignore"):  # every replica may fail
        normalised = weights / weights.sum(1, keepdims=True)
    return values, tests, normalised, failed.sum(1), (probabilities * failed).sum(1)
