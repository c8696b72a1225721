"""Intervals for several metrics of a batch of data sets, by inverting simulated tests."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, PRNGKeyArray
from scipy.special import chdtri

from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.measurements.base import built_in, unknown_of
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.batches import effort, map_data_sets
from qtomo_jax.model.data import TABLES, Data, replace, unlabelled
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.model.simulation import draw_counts
from qtomo_jax.model.status import Code
from qtomo_jax.noise.base import TABLE, NoiseModel
from qtomo_jax.numerics.arrays import Numeric, constant
from qtomo_jax.runtime.batching import even_size, flatten_batch
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly, compiled_part
from qtomo_jax.runtime.progress import progress
from qtomo_jax.runtime.staging import array_module, is_staged, on_host, scan
from qtomo_jax.spaces.choice import space_for
from qtomo_jax.uncertainty.end_search import PATHS, REFINEMENTS, Simulations, search
from qtomo_jax.uncertainty.extremes import SIGNS, TRIALS, MetricSet
from qtomo_jax.uncertainty.paths import STEPS, Path, follow, preferred, repeated, way_back

_POINTS = PATHS * 2 * TRIALS * (1 + REFINEMENTS)
_STAGE_ENTRIES = 2**23
# A value is ruled out if its likeliest state fails a test of the whole state at this level.
_RULED_OUT = 1e-3
# A metric's range within one standard deviation, over that within two. It is ½ if it is fixed.
_OPEN_SHARE = 0.75
_FAINT = 0.1  # about the number of shots that the least seen direction is worth
_AMPLE_RESAMPLES = 96
# In the units of `cost`, a million is about a second on two cores.
_AMPLE_COST = 1e6


class Ends(NamedTuple):
    """Each interval, the metric's whole range, and states that have the values at the ends.

    A metric `is_open` if states that fit equally well give it much of its interval's width.
    """

    interval: Float[np.ndarray, "*batch metrics 2"]
    limits: Float[np.ndarray, "*batch metrics 2"]
    states: Complex[np.ndarray, "*batch metrics 2 d d"]
    is_open: Bool[np.ndarray, "*batch metrics"]


def cost(data: Data, metrics: int, resamples: int) -> float:
    """The work of all the fits, in counts."""
    fits = _POINTS * _copies(resamples) + 4 * STEPS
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
    fit: Estimate,
    metrics: MetricSet,
    confidence: float,
    resamples: int,
    widening: Numeric = 1.0,
) -> Ends:
    """The `fit` is by maximum likelihood. The counts scatter `widening` times their noise.

    With no resamples, the intervals are those of the likelihood ratio, which ignore the bias.
    """
    xp, batch = array_module(), data.batch_shape
    data, widening = on_host((unlabelled(data), widening))
    rho, is_open = on_host((fit.rho, leave_open(data, fit).reshape(-1)))
    if is_staged():
        data, rho, widening, metrics = constant((data, rho, widening, metrics))
    flat = _flattened(data, xp.broadcast_to(widening, batch))
    rho = flatten_batch(rho, batch, 2)
    usable = xp.isfinite(rho).all((1, 2)) & xp.isfinite(flat.counts).all((1, 2))
    rho = xp.where(usable[:, None, None], rho, space_for(data.measurement).centre())
    copies, count = _copies(resamples), len(metrics.functions)
    entries = (
        count
        * _POINTS
        * max(copies, 1)
        * (math.prod(data.measurement.shape) + rho[0].size + _POINTS)
    )
    size = even_size(len(rho), max(1, _STAGE_ENTRIES // entries))
    stages = np.arange(-(-len(rho) // size) * size).clip(max=len(rho) - 1).reshape(-1, size)

    def stage(_: None, members: Numeric) -> tuple[None, Ends]:
        def picked(table: Numeric) -> Numeric:
            return table if table is None or table.ndim == 2 else xp.asarray(table)[members]

        part = replace(flat, **{name: picked(getattr(flat, name)) for name in TABLES})
        path = follow(part, picked(rho), metrics, xp.asarray(is_open)[members])
        advance(1)
        return None, _ends(key, members[0], part, path, metrics, confidence, copies, advance)

    with progress("Intervals", len(stages) * (1 + bool(copies) * (1 + REFINEMENTS))) as advance:
        found = scan(stage, None, stages)[1]

    def restored(array: Numeric) -> Numeric:
        whole = array.reshape(-1, *array.shape[2:])[: len(rho)]
        blank = False if whole.dtype == bool else np.nan
        whole = xp.where(usable.reshape(-1, *[1] * (whole.ndim - 1)), whole, blank)
        return whole.reshape(batch + whole.shape[1:])

    return Ends(*map(restored, found))


def leave_open(data: Data, fit: Estimate) -> Bool[np.ndarray, "*batch"]:
    """Whether some direction is not measured, or so faintly that the counts say nothing of it."""
    is_open = on_host(fit.status.code) == Code.NOT_UNIQUE
    if data.exposure is None and built_in(data.measurement).is_known_complete():
        return is_open
    faint = map_data_sets(_is_faint, None, data, passes=5, label="Tests", is_brief=True)
    return is_open | on_host(faint)


@compiled_part
def _is_faint(_: None, data: Data) -> Numeric:
    frame = as_frame(constant(data.measurement))

    def under(noise: NoiseModel) -> Numeric:
        counts = noise.scaled(constant(data), frame)
        return ~(frame.complete & (counts.least_curvature() * counts.total > _FAINT))

    return data.noise.decide(under)


def _copies(resamples: int) -> int:
    """How many data sets a round simulates at each of its points."""
    return resamples and max(2, -(-resamples // (REFINEMENTS * TRIALS)))


def _scan_copies(copies: int) -> int:
    """The first round only finds where the ends lie, and the later ones decide them."""
    return max(2, copies // 4)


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
    key: PRNGKeyArray,
    first_set: Numeric,
    data: Data,
    likeliest: Path,
    metrics: MetricSet,
    confidence: float,
    copies: int,
    advance: Callable[[int], None],
) -> Ends:
    xp, space = array_module(), space_for(data.measurement)
    smooth: Any = way_back(data, likeliest, metrics) if copies else None

    def experiment(number: int, values: Numeric) -> Simulations:
        first, second = xp.moveaxis(values, 2, 0)
        lines = likeliest.segments(first), preferred(smooth, likeliest.segments(second), second)
        pairs = zip(lines, (first, second), strict=True)
        states = xp.stack([line.states_at(metrics, x) for line, x in pairs], 2)
        means, natural, deviance = on_host(_laws(repeated(data, (1, 1, 1)), states))
        each = copies if number else _scan_copies(copies)
        runs = repeated(data, (*values.shape[1:], each))
        laws = means[..., None, :, :], runs.counts.sum(-1), runs.batch_shape
        counts = on_host(draw_counts(_stream(key, first_set, number), data.noise, *laws))
        refits = fit_quietly(replace(runs, counts=counts), MLE())
        found = metrics.values(on_host(refits.rho))
        advance(1)
        found = found.reshape(*values.shape[:3], -1)
        excess = (counts - runs.counts).reshape(*found.shape, -1)
        natural = natural.reshape(*values.shape, -1)
        return Simulations(values, natural, deviance, xp.full_like(values, each), found, excess)

    # Where other states fit as well, the estimate may be blind to the metric. The likelihood is
    # not: it keeps the values that fit about as well, and rules out those that fit far worse.
    likely = likeliest.height_at(chdtri(1, 1 - confidence))
    heights = SIGNS * search(likeliest, experiment, confidence) if copies else likely
    freedom = min(space.parameters(space.dim), math.prod(data.measurement.shape))
    bounded = heights.clip(likely, likeliest.height_at(chdtri(freedom, _RULED_OUT)))
    interval = xp.sort(SIGNS * xp.where(likeliest.is_open[:, None, None], bounded, heights), -1)
    values = xp.tile(interval, TRIALS)
    states = likeliest.segments(values).states_at(metrics, values)
    narrow, wide = (likeliest.height_at(x**2).sum(-1) for x in (1, 2))
    is_open = likeliest.is_open[:, None] & (narrow > _OPEN_SHARE * wide + epsilon() ** 0.5)
    return Ends(interval, likeliest.limits, states[:, :, :2], is_open)


def _stream(key: PRNGKeyArray, first_set: Numeric, round_: int) -> PRNGKeyArray:
    return jax.random.fold_in(key, first_set * (1 + REFINEMENTS) + round_)


@compiled_briefly
def _laws(data: Data, states: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """The means at each state, their natural parameters, and the observed counts' deviance."""
    means, noise = fitted_means(data, states), data.noise
    return means, noise.natural(means), noise.deviances(data.counts, means).sum(TABLE)
