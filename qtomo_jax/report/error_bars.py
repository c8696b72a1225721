"""Error bars and intervals for the figures of merit of a batch of fits.

Each comes from the best method that is quick. Intervals are by test inversion, or rough ones where
that is too slow.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri, stdtrit

from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.bayes.posterior import Posterior
from qtomo_jax.estimators.misfit import Goodness
from qtomo_jax.estimators.mle import MLE, for_resamples
from qtomo_jax.estimators.plan import plan_for
from qtomo_jax.kinds.figures import Figures
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.measurements.detectors import Readout
from qtomo_jax.measurements.optics import as_waveplates
from qtomo_jax.model.batches import effort
from qtomo_jax.model.data import Data, are_frequencies, replace
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import is_void
from qtomo_jax.numerics.statistics import central_levels
from qtomo_jax.report.options import Options
from qtomo_jax.uncertainty import resampling
from qtomo_jax.uncertainty.bounds import linear_figures
from qtomo_jax.uncertainty.extremes import SIGNS, MetricSet
from qtomo_jax.uncertainty.intervals import checked_resamples
from qtomo_jax.uncertainty.inverted_tests import cost, default_resamples, invert, leave_open
from qtomo_jax.uncertainty.propagation import first_order
from qtomo_jax.uncertainty.replicas import DEFAULT_RESAMPLES, Replicas, evaluate, replicate
from qtomo_jax.uncertainty.tangents import tangent

# Counts × resamples that take about ten seconds on a CPU.
_RESAMPLING_BUDGET = 3e6
_FEWEST_RESAMPLES = 100
_FEWEST_FOR_BIAS = 5
POSTERIOR = "the posterior"
INVERSION, ROUGH = "test inversion", "a rough correction of the bias"
UNCONSTRAINED = "the Fisher matrix, about the fit with no constraint of positivity"
# About a minute on two cores: one data set of five qubits, or 150 of two.
_MOST_COST = 6e7
# Up to this dimension no bias was seen to exceed twice the scatter.
_SMALL_DIMENSION = 4
# The bias that resamples show may be as little as √2 − 1 of the true one.
_BIAS_DOUBT = 1.5
_LEAST_ERROR = 1e-9


@dataclasses.dataclass
class Bars:
    """Columns with the batch axes and then one entry for each figure, and how they were found."""

    columns: dict[str, np.ndarray]
    method: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    replicas: Replicas | None = None
    resamples: int = 0
    interval_method: str | None = None
    is_open: np.ndarray | None = None  # which figures the counts do not fix


class Test(NamedTuple):
    """The asymptotic test of a maximum-likelihood fit, which may be the user's own."""

    found: Goodness
    estimator: Estimator
    fits: Estimate
    is_own: bool


def why_no_errors(data: Data) -> str | None:
    if data.counts.min() < 0 and data.noise.counts_events:
        return "Negative counts have no error bars: give the raw counts and the calibration."
    if are_frequencies(data):
        return "These are frequencies, which have no error bars until --shots is given."
    return None


def affordable_resamples(data: Data, options: Options) -> int | None:
    """How many resamples to draw, or None if enough of them would be slow."""
    if options.resamples is not None or options.errors == "bootstrap":
        return options.resamples or DEFAULT_RESAMPLES
    count = min(_quick_resamples(data) // 100 * 100, DEFAULT_RESAMPLES)
    return count if count >= _FEWEST_RESAMPLES and options.wants_intervals else None


def _quick_resamples(data: Data) -> int:
    each = effort(data) * unknown_of(data.measurement).difficulty
    return int(_RESAMPLING_BUDGET / (each * math.prod(data.batch_shape)))


def error_bars(
    values: np.ndarray, data: Data, fits: Estimate, figures: Figures, options: Options, tested: bool
) -> Bars:
    """With `tested`, any resamples serve a test of the fit as well."""
    bars = Bars({"value": values, "error": np.full(values.shape, np.nan)})
    if options.errors == "none":
        return bars
    if cause := why_no_errors(data):
        bars.notes.append(cause)
        return bars
    resamples = affordable_resamples(data, options)
    if isinstance(fits, Posterior) and options.errors == "auto" and options.resamples is None:
        bars.method, bars.interval_method = "posterior means and deviations", POSTERIOR
        bars.columns = _columns(
            fits._summary(figures.vector, options.confidence), "value", "interval"
        )
    elif resamples is not None:
        _resample(bars, data, fits, figures, options, resamples, tested)
    else:
        _propagate(bars, data, figures, options)
        if options.wants_intervals:
            _measure_bias(bars, data, fits, figures, options)
    return bars


def _columns(found: Any, *names: str) -> dict[str, np.ndarray]:
    return {name: np.asarray(getattr(found, name)) for name in ("error", *names)}


def _resample(
    bars: Bars,
    data: Data,
    fits: Estimate,
    figures: Figures,
    options: Options,
    resamples: int,
    tested: bool,
) -> None:
    key = jax.random.key(options.seed + 1)
    bars.resamples = resamples
    bars.replicas = replicate(
        key,
        data,
        fits,
        figures.vector,
        for_resamples(options.estimator),
        resamples,
        tested=tested,
        keeps_open=True,
    )
    # Where better intervals will replace these, the quantiles are not worth compiling.
    value, sort = bars.columns["value"], "normal" if options.wants_intervals else "basic"
    found = resampling.summarise(
        value, is_void(fits.status), bars.replicas, options.confidence, sort
    )
    bars.columns |= _columns(found, "bias", "interval")
    bars.method = f"parametric bootstrap, {resamples:,} resamples"
    if failures := int(np.sum(np.asarray(found.failures) * np.asarray(fits.converged))):
        bars.notes.append(f"{failures:,} resamples did not converge, and were left out.")


def _propagate(bars: Bars, data: Data, figures: Figures, options: Options) -> None:
    sources = _sources(data, figures, options.estimator, {}, jax.random.key(options.seed))
    bars.columns["error"] = sources["counts"]
    ends = np.multiply.outer(bars.columns["error"], _scores(options))
    bars.columns["interval"] = bars.columns["value"][..., None] + ends
    bars.method = "first-order propagation"


def _sources(
    data: Data, figures: Figures, estimator: Estimator, errors: dict[str, Any], key: Any = None
) -> dict[str, np.ndarray]:
    """Each figure's first-order error from each source."""
    found = [first_order(data, x, estimator, errors, key=key).sources for x in figures.parts]
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1), *found)


def _measure_bias(
    bars: Bars, data: Data, fits: Estimate, figures: Figures, options: Options
) -> None:
    """Propagation shows no bias, and on the boundary it may miss the scatter too."""
    count, few = max(_quick_resamples(data), _FEWEST_FOR_BIAS), Bars(dict(bars.columns))
    _resample(few, data, fits, figures, options, count, False)
    propagated, resampled = bars.columns["error"], few.columns["error"]
    bars.columns["error"] = np.where(propagated > resampled / 2, propagated, resampled)
    bars.columns["bias"], bars.resamples = few.columns["bias"], count
    bars.method = f"{bars.method}, with the bias of {count} resamples"
    bars.notes += few.notes


def add_parameter_errors(bars: Bars, data: Data, figures: Figures, options: Options) -> None:
    """Resamples and posteriors know only shot noise; the apparatus adds to it in quadrature."""
    errors = {}
    if options.angle_error is not None:
        data = replace(data, measurement=as_waveplates(data.measurement))
        errors["angles"] = np.asarray(options.angle_error)
    for part in jax.tree.leaves(data.measurement, lambda x: isinstance(x, Readout)):
        if isinstance(part, Readout) and part.calibration is not None:
            errors.setdefault("calibration", []).append(np.sqrt(part.calibration))
    if not errors:
        return
    estimator = MLE() if options.estimator.needs_key(data) else options.estimator
    sources = _sources(data, figures, estimator, errors)
    parts = {f"error_from_{name}": np.asarray(sources[name]) for name in errors}
    extra, columns = np.sqrt(sum(part**2 for part in parts.values())), bars.columns
    columns |= {"error_from_counts": columns["error"], **parts}
    centre = columns["interval"].mean(-1, keepdims=True)
    reach = np.hypot(columns["interval"] - centre, np.multiply.outer(extra, _scores(options)))
    columns |= {"error": np.hypot(columns["error"], extra), "interval": centre + reach * [-1, 1]}
    addition = f", with the error of the {' and the '.join(errors)}"
    bars.method = f"{bars.method}{addition}"
    bars.interval_method = bars.interval_method and f"{bars.interval_method}{addition}"


def _scores(options: Options) -> np.ndarray:
    return ndtri(central_levels(options.confidence))


def entry_deviations(
    data: Data, fits: Estimate, bars: Bars, options: Options, function: Any, most: int | None = None
) -> np.ndarray:
    """Of the real and the imaginary part of each entry of a function, over the same resamples."""
    key, count = jax.random.key(options.seed + 1), min(bars.resamples, most or bars.resamples)
    estimator = for_resamples(options.estimator)
    replicas = jax.device_get(replicate(key, data, fits, function, estimator, count))
    weights = replicas.weights.reshape(*replicas.weights.shape, *[1] * (replicas.values.ndim - 2))
    offsets = replicas.values - (weights * replicas.values).sum(1, keepdims=True)
    real, imaginary = (np.sqrt((weights * x**2).sum(1)) for x in (offsets.real, offsets.imag))
    return np.nan_to_num(real + 1j * imaginary).reshape(data.batch_shape + real.shape[1:])


def covariance(
    fit: Estimate, figures: Figures, bars: Bars, number: int, *names: str
) -> np.ndarray | None:
    """Of some linear figures of the data set with this number, if it is known."""
    if not all(name in figures.records and figures.shape(name) == "linear" for name in names):
        return None
    places = [list(figures.records).index(name) for name in names]
    if isinstance(fit, Posterior):
        size = figures.unknown.parameters
        corners = figures.unknown.at(np.eye(size + 1, size))  # a step along each axis, and I/d
        values = np.asarray(evaluate(figures.vector, corners))[:, places]
        gradients = values[:-1] - values[-1]
        return gradients.T @ np.asarray(fit.covariance) @ gradients
    if bars.replicas is None or not fit.converged:
        return None
    values, weights = (np.asarray(x[number]) for x in (bars.replicas.values, bars.replicas.weights))
    return np.cov(values[:, places].T, aweights=weights)


def set_intervals(
    bars: Bars, data: Data, test: Test, figures: Figures, widening: np.ndarray, options: Options
) -> None:
    """Replace the error bars' own intervals. The counts scatter `widening` times their noise."""
    if bars.interval_method == POSTERIOR:
        centre = (ends := bars.columns["interval"]).mean(-1, keepdims=True)
        bars.columns["interval"] = centre + (ends - centre) * widening[..., None, None]
        return
    count = len(_searches(figures)[0])
    if options.errors == "interval":
        checked_resamples(data, options.confidence, None)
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
