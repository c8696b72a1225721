"""Intervals for the figures of a batch of fits: by test inversion, or rough if that is slow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.misfit import Goodness
from qtomo_jax.estimators.plan import plan_for
from qtomo_jax.kinds.figures import Figures
from qtomo_jax.model.data import Data
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import is_void
from qtomo_jax.report.error_bars import INVERSION, POSTERIOR, ROUGH, Bars
from qtomo_jax.report.options import Options
from qtomo_jax.uncertainty.bounds import linear_figures
from qtomo_jax.uncertainty.extremes import SIGNS, MetricSet
from qtomo_jax.uncertainty.inverted_tests import cost, default_resamples, invert, leave_open
from qtomo_jax.uncertainty.replicas import evaluate
from qtomo_jax.uncertainty.tangents import tangent

# About a minute on two cores: one data set of five qubits, or 150 of two.
_MOST_COST = 6e7
# Up to this dimension no bias was seen to exceed twice the scatter.
_SMALL_DIMENSION = 4
# The bias that resamples show may be as little as √2 − 1 of the true one.
_BIAS_DOUBT = 1.5
_LEAST_ERROR = 1e-9


class Test(NamedTuple):
    """The asymptotic test of a maximum-likelihood fit, which may be the user's own."""

    found: Goodness
    estimator: Estimator
    fits: Estimate
    is_own: bool


def set_intervals(
    bars: Bars, data: Data, test: Test, figures: Figures, widening: np.ndarray, options: Options
) -> None:
    """Replace the error bars' own intervals. The counts scatter `widening` times their noise."""
    if bars.interval_method == POSTERIOR:
        centre = (ends := bars.columns["interval"]).mean(-1, keepdims=True)
        bars.columns["interval"] = centre + (ends - centre) * widening[..., None, None]
        return
    count = len(_searches(figures)[0])
    resamples = default_resamples(data, count, options.confidence)
    if options.errors == "interval" or cost(data, count, resamples) <= _MOST_COST:
        ends, bars.is_open = _by_inversion(data, test, figures, resamples, widening, options)
        bars.interval_method = INVERSION
    else:
        ends = _rough(bars, test, figures, widening, options)
        bars.interval_method = ROUGH
        bars.notes.append(
            "Test inversion would take over a minute here, so the intervals are rough, and a "
            "figure whose bias cannot be gauged is left undetermined. --errors interval "
            '(error_method="interval" in Python) runs it anyway.'
        )
    is_lost = np.asarray(is_void(test.fits.status))[..., None] | np.isnan(bars.columns["value"])
    bars.columns["interval"] = np.where(is_lost[..., None], np.nan, ends)


def span_open_figures(
    bars: Bars, data: Data, fits: Estimate, test: Test, figures: Figures, options: Options
) -> None:
    """A figure that the counts do not fix has no error, and an interval over all that they allow.

    A fit of low rank that is unique at its rank keeps the errors that were asked for.
    """
    if bars.is_open is None:
        is_open = np.asarray(leave_open(data, test.fits))
        if (
            not plan_for(options.estimator, data).method.forms_matrix
            and not options.wants_intervals
        ):
            is_open = is_open & ~np.asarray(fits.converged)
        if not is_open.any():
            return
        if cost(data, len(_searches(figures)[0]), 0) <= _MOST_COST:
            ends, found = _by_inversion(data, test, figures, 0, np.ones(()), options)
        else:
            ends, found = figures.limits(), ~_are_determined(data, figures)
        bars.is_open = is_open[..., None] & found
        if bars.interval_method != POSTERIOR:
            own = bars.columns["interval"]
            both = SIGNS * np.fmax(SIGNS * own, SIGNS * ends)
            both = both.clip(*figures.limits().T[..., None])
            bars.columns["interval"] = np.where(bars.is_open[..., None], both, own)
    if bars.interval_method != POSTERIOR:
        for name in {"error", "bias"} & set(bars.columns):
            bars.columns[name] = np.where(bars.is_open, np.nan, bars.columns[name])


def _are_determined(data: Data, figures: Figures) -> np.ndarray:
    """Which figures are linear, and sums of what was measured."""
    centre = jnp.eye(dim := data.measurement.dim, dtype=complex) / dim
    columns = [
        linear_figures(data, tangent(function, centre), 0.5).determined
        if figures.shape(name) == "linear"
        else np.zeros(data.batch_shape, bool)
        for name, function in figures.functions.items()
    ]
    return np.stack(columns, -1)


def keep_physical(bars: Bars, figures: Figures) -> None:
    low, high = figures.limits().T
    bars.columns["interval"] = bars.columns["interval"].clip(low[:, None], high[:, None])


def _searches(figures: Figures) -> list[list[str]]:
    """A user's figures are searched apart, so that they change none of our intervals."""
    leaders = list(dict.fromkeys(map(figures.leader, figures.ours)))
    return [x for x in (leaders, list(figures.users)) if x]


def _by_inversion(
    data: Data, test: Test, figures: Figures, resamples: int, widening: np.ndarray, options: Options
) -> tuple[Float[np.ndarray, "*batch figures 2"], Bool[np.ndarray, "*batch figures"]]:
    """The intervals, and which are open. They do not depend on the estimator that is reported."""
    key, ends, is_open = jax.random.key(options.seed + 2), {}, {}
    for leaders in _searches(figures):
        searched = MetricSet(tuple(figures.functions[name] for name in leaders))
        found = invert(key, data, test.fits, searched, options.confidence, resamples, widening)
        at_ends = np.asarray(evaluate(figures.vector, found.states))
        for index, name in enumerate(figures.records):
            if (leader := figures.leader(name)) in leaders:
                path = leaders.index(leader)
                own = name == leader
                ends[name] = found.interval[..., path, :] if own else at_ends[..., path, :, index]
                is_open[name] = found.is_open[..., path]
    return (
        np.sort(np.stack([ends[name] for name in figures.records], -2), -1),
        np.stack([is_open[name] for name in figures.records], -1),
    )


def _rough(
    bars: Bars, test: Test, figures: Figures, widening: np.ndarray, options: Options
) -> Float[np.ndarray, "*batch figures 2"]:
    """About the value less its bias. The whole range stands for a figure that is undetermined."""
    value, count = bars.columns["value"], bars.resamples
    error, bias = (bars.columns[name] * widening[..., None] for name in ("error", "bias"))
    score = stdtrit(count - 1, (1 + options.confidence) / 2) * (1 + 1 / count) ** 0.5
    reach = score * error + _BIAS_DOUBT * abs(bias)
    ranges, dim = figures.limits(), test.fits.rho.shape[-1]
    # A value at the edge whose bias points outwards must not get an interval of no width.
    centre = (value - bias).clip(*ranges.T)
    # On the boundary of a large space, even the sign of a curved figure's bias may be wrong.
    is_regular = (np.asarray(test.found.rank) == dim) | (dim <= _SMALL_DIMENSION)
    is_linear = [figures.shape(name) in ("linear", "ratio") for name in figures.records]
    is_gauged = is_regular[..., None] | np.array(is_linear)
    is_gauged &= error > _LEAST_ERROR
    return np.where(is_gauged[..., None], centre[..., None] + reach[..., None] * SIGNS, ranges)
