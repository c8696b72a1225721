"""Error bars for the figures of merit of a batch of fits, each by the best method that is quick."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.bayes.posterior import Posterior
from qtomo_jax.estimators.mle import MLE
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
from qtomo_jax.uncertainty.propagation import first_order
from qtomo_jax.uncertainty.replicas import DEFAULT_RESAMPLES, Replicas, evaluate, replicate

# Counts × resamples that take about ten seconds on a CPU.
_RESAMPLING_BUDGET = 3e6
_FEWEST_RESAMPLES = 100
_FEWEST_FOR_BIAS = 5
POSTERIOR = "the posterior"
INVERSION, ROUGH = "test inversion", "a rough correction of the bias"
UNCONSTRAINED = "the Fisher matrix, about the fit with no constraint of positivity"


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
        options.estimator,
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
    replicas = jax.device_get(replicate(key, data, fits, function, options.estimator, count))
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
