"""Intervals for several metrics of a batch of data sets, by inverting simulated tests."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, PRNGKeyArray

from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.model.batches import effort
from qtomo_jax.model.data import TABLES, Data, replace, unlabelled
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.noise.base import NoiseModel
from qtomo_jax.numerics.arrays import Numeric, constant
from qtomo_jax.runtime.batching import even_size, flatten_batch
from qtomo_jax.runtime.progress import progress
from qtomo_jax.runtime.staging import array_module, is_staged, is_traced, on_host, scan
from qtomo_jax.spaces.choice import space_for
from qtomo_jax.uncertainty.end_search import REFINEMENTS, search
from qtomo_jax.uncertainty.extremes import SIGNS, TRIALS, MetricSet
from qtomo_jax.uncertainty.paths import STEPS, follow, preferred, repeated, way_back

_PATHS, _POINTS = 2, 2 * TRIALS
_STAGE_ENTRIES = 2**22
_AMPLE_RESAMPLES = 96
# In the units of `cost`, a million is about a second on two cores.
_AMPLE_COST = 1e6


class Ends(NamedTuple):
    """Each interval, the metric's whole range, and states that have the values at the ends."""

    interval: Float[np.ndarray, "*batch metrics 2"]
    limits: Float[np.ndarray, "*batch metrics 2"]
    states: Complex[np.ndarray, "*batch metrics 2 d d"]


def cost(data: Data, metrics: int, resamples: int) -> float:
    """The work of all the fits, in counts."""
    fits = _PATHS * _POINTS * _copies(resamples) * (1 + REFINEMENTS) + 4 * STEPS
    each = effort(data) + data.measurement.dim**3 / 8
    each *= unknown_of(data.measurement).difficulty
    return math.prod(data.batch_shape) * metrics * fits * each


def fewest_resamples(confidence: float) -> int:
    """Enough for each end to see about two estimates in its tail."""
    return math.ceil(round(4 / (1 - confidence), 6))


def default_resamples(data: Data, metrics: int, confidence: float) -> int:
    """Up to four times what is ample if that is quick, and never fewer than the level needs."""
    least = fewest_resamples(confidence)
    choices = (_AMPLE_RESAMPLES * factor for factor in (4, 2, 1))
    quick = next((x for x in choices if cost(data, metrics, x) <= _AMPLE_COST), least)
    return REFINEMENTS * TRIALS * _copies(max(quick, least))


def invert(
    key: PRNGKeyArray,
    data: Data,
    rho: Numeric,
    metrics: MetricSet,
    confidence: float,
    resamples: int,
    widening: Numeric = 1.0,
) -> Ends:
    """`rho` are the maximum-likelihood states. The counts scatter `widening` times their noise."""
    xp, batch = array_module(), data.batch_shape
    seed, data, rho, widening = on_host((jax.random.key_data(key), unlabelled(data), rho, widening))
    if is_staged():
        data, rho, widening, metrics = constant((data, rho, widening, metrics))
    flat = _flattened(data, xp.broadcast_to(widening, batch))
    rho = flatten_batch(rho, batch, 2)
    usable = xp.isfinite(rho).all((1, 2)) & xp.isfinite(flat.counts).all((1, 2))
    rho = xp.where(usable[:, None, None], rho, space_for(data.measurement).centre())
    copies, count = _copies(resamples), len(metrics.functions)
    entries = count * _POINTS * copies * (math.prod(data.measurement.shape) + rho[0].size)
    size = even_size(len(rho), max(1, _STAGE_ENTRIES // entries))
    stages = np.arange(-(-len(rho) // size) * size).clip(max=len(rho) - 1).reshape(-1, size)

    def stage(_: None, members: Numeric) -> tuple[None, Ends]:
        def picked(table: Numeric) -> Numeric:
            return table if table is None or table.ndim == 2 else xp.asarray(table)[members]

        part = replace(flat, **{name: picked(getattr(flat, name)) for name in TABLES})
        stream = xp.append(seed, members[0].astype(np.uint32))
        return None, _ends(stream, part, picked(rho), metrics, confidence, copies, advance)

    with progress("Intervals", len(stages) * (1 + _PATHS * (1 + REFINEMENTS))) as advance:
        found = scan(stage, None, stages)[1]

    def restored(array: Numeric) -> Numeric:
        whole = array.reshape(-1, *array.shape[2:])[: len(rho)]
        whole = xp.where(usable.reshape(-1, *[1] * (whole.ndim - 1)), whole, np.nan)
        return whole.reshape(batch + whole.shape[1:])

    return Ends(*map(restored, found))


def _copies(resamples: int) -> int:
    """How many data sets a round simulates at each of its points."""
    return max(2, -(-resamples // (REFINEMENTS * TRIALS)))


def _flattened(data: Data, widening: Numeric) -> Data:
    """With one batch axis. Counts that scatter w times too much are worth 1/w² as many."""
    tables = {}
    for name in TABLES:
        table = getattr(data, name)
        if table is not None and name != "exposure":
            table = table / widening[..., None, None] ** 2
        if table is not None and (name != "exposure" or table.ndim > 2):
            table = flatten_batch(table, data.batch_shape, 2)
        tables[name] = table
    return replace(data, **tables)


def _ends(
    stream: Numeric,
    data: Data,
    rho: Numeric,
    metrics: MetricSet,
    confidence: float,
    copies: int,
    advance: Callable[[int], None],
) -> Ends:
    xp, likeliest = array_module(), follow(data, rho, metrics)
    smooth = way_back(likeliest, metrics, space_for(data.measurement))
    advance(1)

    def experiment(which: int, number: Numeric, values: Numeric) -> Numeric:
        lines = likeliest.segments(values)
        states = (preferred(smooth, lines, values) if which else lines).states_at(metrics, values)
        means = on_host(fitted_means(repeated(data, (1, 1)), states))
        runs = repeated(data, (*values.shape[1:], copies))
        seed = xp.append(stream, xp.asarray(_PATHS * number + which, np.uint32))
        counts = _draw(data.noise, seed, means[..., None, :, :], runs.counts.sum(-1))
        found = metrics.values(on_host(fit_quietly(replace(runs, counts=counts), MLE()).rho))
        advance(1)
        return found

    # A value is rejected only if both paths reject it.
    ends = (search(likeliest, functools.partial(experiment, i), confidence) for i in range(_PATHS))
    interval = SIGNS * xp.stack([SIGNS * x for x in ends]).max(0)
    values = xp.tile(interval, TRIALS)
    states = likeliest.segments(values).states_at(metrics, values)
    return Ends(interval, likeliest.limits, states[:, :, :2])


def _draw(noise: NoiseModel, seed: Numeric, means: Numeric, totals: Numeric) -> Numeric:
    """On the host even when traced, so that a key gives the same counts either way."""
    shape, dtype = (*totals.shape, means.shape[-1]), jnp.result_type(float)

    def draw(model: NoiseModel, seed: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        generator = np.random.default_rng(np.asarray(seed).tolist())
        # An invalid member of a batch must not stop the others.
        means, totals = (np.nan_to_num(np.asarray(x, float), posinf=0) for x in arrays)
        means = np.broadcast_to(means.clip(0) if model.counts_events else means, shape)
        return model.draw_on_host(generator, means, totals.clip(0)).astype(dtype, order="C")

    def under(model: NoiseModel) -> Numeric:
        if not is_traced(seed, means, totals):
            return draw(model, seed, means, totals)

        # A callback's thread may have another precision than the caller's, so bits go each way.
        def draw_bits(seed: np.ndarray, *bits: np.ndarray) -> np.ndarray:
            arrays = (np.array(x, order="C").view(dtype) for x in bits)
            return draw(model, seed, *arrays).view(np.uint32)

        bits = [jnp.asarray(x, dtype).view(np.uint32) for x in (means, totals)]
        result = jax.eval_shape(lambda: jnp.zeros(shape, dtype).view(np.uint32))
        drawn = jax.pure_callback(draw_bits, result, seed, *bits, vmap_method="sequential")
        return drawn.view(dtype)

    return noise.decide(under)
