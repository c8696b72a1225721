"""`analyse`: fitting the data sets of a file, and working out all that is reported about them."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from qtomo_jax.channels.convert import Channel
from qtomo_jax.errors import InputError, held_warnings, whole_number
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.diagnosis import diagnose, rank_doubts
from qtomo_jax.estimators.estimate import carry_out, check_estimator
from qtomo_jax.estimators.low_rank.result import LowRankEstimate, leading_eigenvalues
from qtomo_jax.estimators.misfit import excess_scatter
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.estimators.plan import Plan, plan_for
from qtomo_jax.estimators.residuals import standardised
from qtomo_jax.gate_sets.counts import Counts
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.figures import FIGURES, Figures
from qtomo_jax.kinds.summary import Summary, finite
from qtomo_jax.measurements.base import setting_labels, unknown_of
from qtomo_jax.measurements.qubits import LOW_RANK_ADVICE
from qtomo_jax.model.data import (
    Data,
    clouds,
    doubts,
    member_of,
    name_of,
    replace,
    sources,
    stack_shape,
    unlabelled,
)
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.likelihood import fitted_rate
from qtomo_jax.model.stacks import for_checks
from qtomo_jax.numerics.arrays import non_negative
from qtomo_jax.report.checks import (
    cautions,
    factor_note,
    factor_quality,
    first_test,
    fit_quality,
    misfit,
    open_figures,
    unbiased_fidelity,
)
from qtomo_jax.report.corrections import corrections
from qtomo_jax.report.error_bars import (
    add_parameter_errors,
    affordable_resamples,
    covariance,
    entry_deviations,
    error_bars,
    why_no_errors,
)
from qtomo_jax.report.intervals import keep_physical, set_intervals, span_open_figures
from qtomo_jax.report.methods import methods
from qtomo_jax.report.models.choice import is_of_model, summarise_model
from qtomo_jax.report.options import Options
from qtomo_jax.report.results import COLUMN_ENDINGS, Results
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.staging import on_host
from qtomo_jax.states.convert import State
from qtomo_jax.uncertainty.arguments import traced_function
from qtomo_jax.uncertainty.replicas import evaluate

# Up to these dimensions, a fit of low rank has the default error bars, and its matrix.
_LARGEST_FACTOR_WITH_ERRORS, _LARGEST_FACTOR_WITH_MATRIX = 16, 64


@follows_placement
def analyse(
    data: Data | Counts,
    estimator: Estimator | None = None,
    *,
    seed: int,
    target: State | Channel | Mapping[str, Any] | str | None = None,
    right: str = "-i",
    error_method: str = "auto",
    resamples: int | None = None,
    confidence: float = 0.95,
    angle_error: float | None = None,
    figures: Mapping[str, Callable[[Array], ArrayLike]] | None = None,
    reference: Data | None = None,
    lindblad: bool | str = False,
) -> Results:
    """A fit with its figures of merit, error bars and warnings, ready to print, save or report.

    This is `qtomo fit`, called from Python.

    Args:
        data: One data set or a batch. The `Counts` of a gate set give a summary for each gate, and
            a last one for the state, the measurement and the misfit.
        estimator: `MLE()` by default.
        seed: For resampling and sampling, as `qtomo fit --seed`.
        target: A state or a gate to compare with, or its name on the command line. For a gate
            set, the `targets` of `gate_sets.fit`.
        right: What R means in the target's name, as in `read`.
        error_method: "auto" gives intervals by test inversion if that takes under a minute, and
            "interval" always. The others are "bootstrap", "propagate" and "none".
        resamples: For the bootstrap, which gives each error and bias. By default up to 1,000, as
            time allows.
        confidence: The level of intervals and bounds.
        angle_error: Of each waveplate setting, in radians.
        figures: Figures of your own, by name, which get the same errors and intervals as the
            others. Each is a function that JAX can trace, from the density matrix (the Choi matrix,
            or the effects) to one real number. It replaces any figure of the same name.
        reference: For a gate on one or two qubits, the same experiment without the gate. The inputs
            and the measurements are then fitted too, and their errors are not charged to the gate.
        lindblad: Whether to fit one generator to a channel's scan, as `fit_lindblad` does. The
            delay is the data's coordinate. Where there are several, give its title.

    Returns:
        `Results`, with one `Summary` for each data set.

    >>> import qtomo_jax as qtomo
    >>> results = qtomo.analyse(qtomo.example(), seed=0, target="phi+", error_method="none")
    >>> round(results[0].metrics["fidelity"]["value"], 2)
    0.96
    >>> own = {"coherence": lambda rho: abs(rho[0, 3])}
    >>> results = qtomo.analyse(qtomo.example(), seed=0, figures=own, error_method="none")
    >>> round(results[0].metrics["coherence"]["value"], 2)
    0.47
    """
    if not isinstance(data, Counts):
        estimator = check_estimator(estimator, for_checks(data), takes_factor=True)
    angle = None if angle_error is None else float(non_negative("angle_error", angle_error))
    errors = whole_number("seed", seed, 0), error_method, resamples, confidence, angle
    named = _checked_names({} if figures is None else figures)
    wishes: Any = {"target": target, "right": right, "reference": reference, "lindblad": lindblad}
    options = Options(estimator or MLE(), *errors, details=True, figures=named, **wishes)
    if isinstance(data, Counts) or is_of_model(data, options):
        inputs = [sources(x) for x in (data, reference) if isinstance(x, Data)]
        return Results(summarise(data, "data", options), functools.reduce(operator.or_, inputs, {}))
    if not (stack := stack_shape(data)):
        return Results(summarise(data, "data", options), dict(sources(data)))
    options = dataclasses.replace(options, data_sets=math.prod(data.batch_shape))
    each = (summarise(member_of(data, x), f"data {x}", options) for x in range(math.prod(stack)))
    return Results([summary for summaries in each for summary in summaries])


def _checked_names(figures: Any) -> Mapping[str, Any]:
    """A figure's columns must not take the place of others in the table."""
    if not isinstance(figures, Mapping) or not all(isinstance(x, str) and x for x in figures):
        raise InputError(f'figures: expected a dict such as {{"name": function}}, got {figures!r}')
    taken = {f"{x}_{y}" for x in (*FIGURES, *figures, "unbiased_fidelity") for y in COLUMN_ENDINGS}
    for name in figures:
        if name in taken or name in ("name", "status", "p_value", "unbiased_fidelity"):
            raise InputError(f"figures: {name!r} names another column of the results; rename it")
    return figures


def summarise(data: Any, name: str, options: Options) -> list[Summary]:
    """Fit every data set of a file in one batch, and describe each."""
    if is_of_model(data, options):
        return summarise_model(data, name, options)
    estimator = check_estimator(options.estimator, data, takes_factor=not options.insists_on_errors)
    plan, unknown = plan_for(estimator, data), unknown_of(data.measurement)
    kind, target = KINDS[unknown.kind], options.target
    is_large = data.measurement.dim > _LARGEST_FACTOR_WITH_ERRORS and not options.insists_on_errors
    as_factor = is_large and not plan.method.forms_matrix
    with held_warnings() as of_arguments:
        if target is not None:
            reading: Any = {"right": options.right, "as_factor": as_factor}
            target = kind.target(data.measurement, target, options.target_option, **reading)
        users = {
            x: traced_function(function, data, scalar=True, name=f"figures[{x!r}]")
            for x, function in options.figures.items()
        }
    figures = Figures(unknown, target, users, of_factor=as_factor)
    if not data.counts.any():
        raise InputError("all counts are zero, so there is no data to fit")
    warned = [*(f"{x}." for x in dict.fromkeys(of_arguments)), *doubts(data)]
    notes = [x for x in (*corrections(data), *data.notes) if x not in warned]
    notes = [x for x in notes if plan.method.forms_matrix or LOW_RANK_ADVICE not in x]
    fits = _fit(data, plan, options)
    shared = {"method": type(estimator).__name__, "confidence": options.confidence}
    given = options.target is None or isinstance(options.target, str)
    shared["target"] = options.target if given else f"the {unknown.noun} that was given"
    notes += kind.notes(data.measurement, options.target, target)
    members, labels = [], kind.labels(data) | ({"users_figures": list(users)} if users else {})
    coordinates = data.coordinates
    for number, index in enumerate(np.ndindex(data.batch_shape)):
        one, fit = (data[index], fits[index]) if index else (data, fits)
        title = name_of(data, number) if data.names else f"{name} {number}" if index else name
        remarks = {"notes": list(notes), "warnings": list(warned)}
        fields: Any = _fit_fields(one, fit) | shared | remarks
        summary = Summary(name=title, **fields)
        summary.coordinates = {x: y[index].item() for x, y in coordinates.items()} or None
        shots = {"clouds": clouds(data)} if clouds(data) and options.details and not number else {}
        summary.details = labels | shots or None
        members.append(_Member(summary, one, fit))
    if plan.method.assumes_rank(data) and not why_no_errors(data):
        for text, suits in rank_doubts(data, fits, plan.method).items():
            for number in np.flatnonzero(suits):
                members[number].summary.warnings.append(text)
    if as_factor:
        goodness = None if why_no_errors(data) else factor_quality(data, fits, plan.method)
        for member, index in zip(members, np.ndindex(data.batch_shape), strict=True):
            member.summary.goodness = goodness and _row(goodness, index)
            _describe_factor(member.summary, member.data, member.fit, figures)
    else:
        _describe_matrices(members, data, fits._with_matrix(), figures, options)
    for figure, words in figures.qualifiers().items():
        for member in members:
            member.summary.metrics[figure]["qualifier"] = words
    summaries = [member.summary for member in members]
    paragraph = methods(summaries, data, options)
    for summary in summaries:
        summary.methods = paragraph
    return summaries


class _Member(NamedTuple):
    summary: Summary
    data: Data
    fit: Any


def _fit(data: Data, plan: Plan, options: Options) -> Estimate:
    """One data set that will be resampled goes as a batch, so that all share one solver."""
    if options.estimator.needs_key(data) or not plan.method.forms_matrix:
        return carry_out(plan, data, jax.random.key(options.seed))
    if data.batch_shape or why_no_errors(data) or not affordable_resamples(data, options):
        return carry_out(plan, data, None)
    fits = carry_out(plan, replace(data, counts=data.counts[None]), None)
    return jax.tree.map(lambda x: x[0], on_host(fits))


def _fit_fields(data: Data, fit: Estimate) -> dict[str, Any]:
    """A summary that says only what was measured, and how the fit ended."""
    unknown, has_likelihood = unknown_of(data.measurement), data.counts.min() >= 0
    rate = None
    if has_likelihood:
        rate = data.noise.reported_rate(lambda: finite(fitted_rate(data, fit)))
    unset = "rho", "as_measured", "error_method", "unbiased_fidelity", "goodness"
    return {
        "kind": unknown.kind,
        "dims": list(unknown.system),
        "input_dims": list(unknown.input_dims) or None,
        "likelihood": data.likelihood,
        "counts": float(data.counts.sum()) if data.noise.counts_events else None,
        "rate": rate,
        "status": str(fit.status),
        "message": fit.message if fit.converged else diagnose(data, fit),
        "gap": finite(fit.gap),
        **fit._own_fields(),
        **dict.fromkeys(unset),
        "eigenvalues": [],
        "metrics": {},
    }


def _describe_factor(summary: Summary, data: Data, fit: LowRankEstimate, figures: Figures) -> None:
    """Values alone, for a fit of low rank whose matrix is large."""
    summary.rho = np.asarray(fit.rho) if fit.dim <= _LARGEST_FACTOR_WITH_MATRIX else None
    summary.eigenvalues = leading_eigenvalues(fit)
    for name, function in figures.functions.items():
        value = function(fit if figures.records[name].takes_factor else fit.rho)
        summary.metrics[name] = {"value": finite(value), "error": None}
    if summary.status in ("converged", "not unique") and not why_no_errors(data):
        summary.notes.append(factor_note(data, fit))


def _describe_matrices(
    members: list[_Member], data: Data, fits: Estimate, figures: Figures, options: Options
) -> None:
    """Error bars and tests are found for the whole batch at once, and then shared out."""
    kind, target = KINDS[figures.unknown.kind], figures.target
    values = np.asarray(evaluate(figures.vector, fits.rho))
    if options.preview is not None and options.errors != "none" and not why_no_errors(data):
        rows = values.reshape(len(members), -1)
        options.preview([_so_far(x, y, figures) for x, y in zip(members, rows, strict=True)])
    test = None if why_no_errors(data) else first_test(data, fits, options.estimator, options)
    tested = test is not None and test.is_own and not test.found.reliable.all()
    bars, goodness, linear = error_bars(values, data, fits, figures, options, tested), None, None
    by_setting: Any = None
    if test is not None:
        goodness = fit_quality(data, test, bars, options)
        linear = unbiased_fidelity(data, kind.witness(target), goodness["suspect"], options)
        by_setting = test.found.by_setting
        goodness["excess_scatter"] = widening = excess_scatter(test.found, goodness["suspect"])
        if options.wants_intervals:
            set_intervals(bars, data, test, figures, widening, options)
        if bars.method is not None:
            span_open_figures(bars, data, fits, test, figures, options)
    if bars.method is not None:
        add_parameter_errors(bars, data, figures, options)
    if bars.interval_method is not None:
        keep_physical(bars, figures)
    deviations = functools.partial(entry_deviations, data, fits, bars, options)
    resampled = kind.resampled_fields(figures.unknown, target, deviations) if bars.replicas else {}
    for number, index in enumerate(np.ndindex(data.batch_shape)):
        summary, one, fit = members[number]
        vars(summary).update(
            kind.fields(one, fit, target) | {x: y[index] for x, y in resampled.items()},
            metrics={x: _row(bars.columns, (*index, i)) for i, x in enumerate(figures.records)},
            error_method=bars.method,
            interval_method=bars.interval_method,
            unbiased_fidelity=linear and _row(linear, index),
            goodness=goodness and _row(goodness, index),
        )
        summary.notes += bars.notes
        if options.details:
            counted = None if why_no_errors(one) else one
            spread = functools.partial(covariance, fit, figures, bars, number)
            details = _details(one, fit) | kind.details(summary, counted, target, spread)
            summary.details = details | (summary.details or {})
        summary.warnings += [
            *open_figures(summary, bars, index),
            *cautions(summary, figures.unknown.noun),
            *kind.warnings(summary),
        ]
        if summary.goodness and summary.goodness["suspect"]:
            summary.warnings.append(misfit(summary, one, by_setting[index]))


def _so_far(member: _Member, values: np.ndarray, figures: Figures) -> Summary:
    """The matrix and the figures' values. What else a target brings may be slow, and waits."""
    fields = KINDS[figures.unknown.kind].fields(member.data, member.fit, None)
    qualifiers = figures.qualifiers()
    metrics = {
        name: {"value": finite(value), "error": None, "qualifier": qualifiers.get(name)}
        for name, value in zip(figures.records, values, strict=True)
    }
    return dataclasses.replace(member.summary, **fields, metrics=metrics)


def _row(columns: dict[str, Any], index: tuple[int, ...]) -> dict[str, Any]:
    return {name: finite(np.asarray(column)[index]) for name, column in columns.items()}


def _details(data: Data, fit: Estimate) -> dict[str, Any]:
    """What the picture of any kind needs."""
    found: dict[str, Any] = {}
    if not why_no_errors(data):
        values = standardised(unlabelled(data), np.asarray(fit.rho))
        found["residuals"] = {"labels": setting_labels(data.measurement), "values": finite(values)}
    return found
