"""The summaries of fits of a model with parameters: a reference run, a gate set, a generator.

A figure's value is that of the physical fit. Its interval comes from Gaussian draws about the
unconstrained fit, which the boundary does not bias.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from qtomo_jax import __version__
from qtomo_jax.channels.budget import string_names
from qtomo_jax.channels.convert import Choi
from qtomo_jax.channels.other_forms import choi_of_ptm, ptm_of_choi
from qtomo_jax.errors import InputError, held_warnings, shortened
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.misfit import SIGNIFICANCE
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.gate_sets import fitting
from qtomo_jax.gate_sets.counts import Counts
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.budgets import Budget
from qtomo_jax.kinds.channel import channel_fields
from qtomo_jax.kinds.figures import Figures
from qtomo_jax.kinds.models import APPARATUS
from qtomo_jax.kinds.summary import Summary, figure_of, finite
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.measurements.unknowns import Unknown, UnknownChannel
from qtomo_jax.model.data import Data, are_frequencies, check_data, doubts, name_of
from qtomo_jax.model.status import is_void
from qtomo_jax.numerics.formatting import percent
from qtomo_jax.numerics.statistics import central_levels
from qtomo_jax.parametric import lindblad
from qtomo_jax.parametric.fit import verdicts
from qtomo_jax.parametric.operations import OfOperations, fit_operations
from qtomo_jax.parametric.reference import with_reference, without_calibration
from qtomo_jax.parametric.scoring import Found, in_double_precision, most_likely
from qtomo_jax.report.corrections import corrections
from qtomo_jax.report.error_bars import UNCONSTRAINED
from qtomo_jax.report.options import Options
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import on_host
from qtomo_jax.runtime.tracing import trace_on_states
from qtomo_jax.uncertainty.replicas import evaluate

_MOST_APPARATUS_ERROR = 0.2
_DRAWS, _CURVES, _CURVE_POINTS = 2000, 4, 300
_SPLIT = (
    "The budget's terms depend on it. So does the split between preparation and readout errors, "
    "whose intervals therefore allow for any split."
)
_OF_REFERENCE = (
    "Each qubit's inputs and measurements were fitted together with the gate, from both runs. They "
    "are taken to be the same in both, and independent of the other qubit's.",
    "The counts leave a gauge free. It is the physical one in which the inputs and the "
    "measurements are nearest to the ideal. The deviance and the errors of preparation and readout "
    "together do not depend on it. In another, the gate's fidelity could differ by about the "
    f"square of those errors, which its interval does not include. {_SPLIT}",
)
_OF_GATE_SET = (
    "The counts leave a gauge free. It is one in which everything is physical, turned as near to "
    "the targets as a unitary can. The deviance, the rotation angles, the decays and the errors of "
    "preparation and readout together do not depend on it, and the fidelities only to second order "
    f"in the errors. {_SPLIT}"
)
_OF_GENERATOR = (
    "The inputs and the measurement are taken as exact, and no phase as turning by π or more "
    "between neighbouring times. H = Σ h·P, in radians for each unit of {}."
)


def is_of_model(data: Any, options: Options) -> bool:
    return isinstance(data, Counts) or options.reference is not None or bool(options.lindblad)


@in_double_precision
def summarise_model(data: Any, name: str, options: Options) -> list[Summary]:
    chosen = {
        "a gate set": isinstance(data, Counts),
        "a reference run": options.reference is not None,
        "a Lindblad fit": bool(options.lindblad),
    }
    what, *others = (title for title, is_chosen in chosen.items() if is_chosen)
    unsuited = {
        "another estimator": options.estimator != MLE(),
        f"the error method {options.errors}": options.errors in ("bootstrap", "propagate"),
        "resamples": options.resamples is not None,
        "an angle error": options.angle_error is not None,
        "a target": bool(options.lindblad) and options.target is not None,
        "figures of your own": bool(options.lindblad and options.figures),
    }
    if wrong := others + [title for title, is_given in unsuited.items() if is_given]:
        raise InputError(f"{what} does not take {wrong[0]}")
    if isinstance(data, Counts):
        return list(_of_gate_sets(data, name, options))
    check_data(data)
    return list((_of_scans if options.lindblad else _with_reference)(data, name, options))


class _Fit(NamedTuple):
    """What the summaries of one fit share."""

    likelihood: Any
    found: Found
    points: Float[np.ndarray, "points n"]  # the fit; and for error bars its unbiased form and draws
    options: Options

    @classmethod
    def of(cls, likelihood: Any, fit: Any, options: Options) -> "_Fit":
        found = getattr(fit := on_host(fit), "found", fit)
        if is_void(found.status):
            raise InputError("there are no counts, or they have no finite fit")
        points = fit.place[None]
        if options.errors != "none" and found.status != "not unique" and found.widening > 0:
            normal = np.random.default_rng(options.seed).normal(
                size=(_DRAWS // 2, len(fit.deviations))
            )
            offsets = np.vstack([0 * fit.place, *(x @ fit.deviations for x in (normal, -normal))])
            points = np.vstack([points, fit.unconstrained + offsets])
        return cls(likelihood, found, points, options)

    def summary(
        self, name: str, kind: str, qubits: int, values: dict[str, Any], **fields: Any
    ) -> Summary:
        """`values` has each figure at each of the points."""
        noise, status, has_bars = (
            self.likelihood.noise,
            str(self.found.status),
            len(self.points) > 1,
        )
        unset = "gap", "rate", "rho", "as_measured", "unbiased_fidelity", "goodness"
        shared: Any = dict.fromkeys(unset) | {
            "method": "MLE",
            "status": status,
            "message": status,
            "dims": [2] * qubits,
            "likelihood": noise.name,
            "counts": float(self.likelihood.tables.counts.sum()) if noise.counts_events else None,
            "error_method": "the Fisher matrix of all the parameters" if has_bars else None,
            "interval_method": UNCONSTRAINED if has_bars else None,
            "confidence": self.options.confidence,
        }
        summary = Summary(name=name, kind=kind, metrics={}, **(shared | fields))
        summary.notes, summary.warnings = list(summary.notes), list(summary.warnings)
        for figure, at_points in values.items():
            limits = figure_of(summary, figure).limits(summary.dims)
            summary.metrics[figure] = self._bars(np.asarray(at_points), limits)
        if lost := [x for x, y in summary.metrics.items() if has_bars and y["error"] is None]:
            summary.warnings.append(
                f"There is no error for: {', '.join(lost)}. The draws behind the errors need not "
                "be physical, and such a figure is undefined for them."
            )
        if has_bars:
            _span_the_gauge(summary.metrics)
        return summary

    def _bars(self, values: np.ndarray, limits: tuple[float, float]) -> dict[str, Any]:
        if len(values) == 1:
            return {"value": finite(values[0]), "error": None}
        value, unbiased, draws = values[0], values[1], values[2:]
        # The draws' own bias is that of a curved figure. At an edge, the interval keeps its width.
        centre = np.clip(2 * unbiased - draws.mean(), *limits)
        ends = centre + draws.mean() - np.quantile(draws, central_levels(self.options.confidence))
        found = {"value": value, "error": draws.std(), "bias": value - centre}
        return {x: finite(y) for x, y in (found | {"interval": ends[::-1].clip(*limits)}).items()}

    def goodness(self) -> dict[str, Any]:
        found = self.found
        return {
            "deviance": float(found.deviances.sum()),
            "degrees_of_freedom": int(found.freedom),
            "p_value": finite(found.p_value),
            "reliable": True,
            "suspect": bool(found.p_value < SIGNIFICANCE / self.options.data_sets),
            "excess_scatter": finite(found.widening),
        }

    def methods(self, opening: str) -> str:
        words = f"{opening}, by maximum likelihood with qtomo_jax {__version__}. "
        words += f"The noise was taken to be {self.likelihood.noise.title}."
        if str(self.found.status) != "converged":
            words += f" The fit ended with the status {str(self.found.status)!r}."
        if len(self.points) > 1:
            words += (
                f" The {percent(self.options.confidence)} intervals are from the Fisher matrix of "
                "all the parameters, about the estimate with no constraint of positivity."
            )
            if self.found.widening != 1:
                words += f" They were scaled by {self.found.widening:.3g} for the observed scatter."
        return words

    def gate(
        self, name: str, place: int, unknown: Unknown, target: Any, more: Any, **fields: Any
    ) -> Summary:
        """Of the gate in this place among the operations, with `more` figures."""
        matrices = self.likelihood.ideal.at(self.points).gates[:, place]
        rhos, status = choi_of_ptm(matrices) / unknown.inputs, str(self.found.status)
        users = {
            x: trace_on_states(f"figures[{x!r}]", unknown.of_fitted(y), unknown.dim, scalar=True)
            for x, y in self.options.figures.items()
        }
        figures = Figures(unknown, target, users)
        values = dict(
            zip(figures.records, np.asarray(evaluate(figures.vector, rhos)).T, strict=True)
        )
        fields |= channel_fields(unknown, rhos[0], target, status)
        fields["target"] = fields.pop("target_name")
        fields["details"] = fields.get("details", {}) | {"users_figures": list(users)}
        if len(rhos) > 1 and (budget := Budget.of(unknown, target)):
            errors = np.asarray(evaluate(budget, rhos[2 : 2 + _DRAWS // 10])).std(0)
            fields["budget_errors"] = errors = budget.stored(errors, are_errors=True)
            errors["stochastic"] = _in_any_gauge(fields["budget"], errors, budget.gate)
        qubits = len(unknown.dims)
        summary = self.summary(
            name, "channel", qubits, values | more, input_dims=[2] * qubits, **fields
        )
        summary.warnings += KINDS["channel"].warnings(summary)
        return summary


def _in_any_gauge(budget: dict[str, Any], errors: dict[str, Any], gate: Any) -> dict[str, Any]:
    """Errors of the stochastic terms. A gauge trades those that the gate turns into each other."""
    terms, spreads = (np.array(list(x["stochastic"].values()), float) for x in (budget, errors))
    shares = ptm_of_choi(gate, math.isqrt(len(gate)))[1:, 1:] ** 2
    traded = np.maximum(terms, shares @ terms) * (1 - shares.diagonal()) / 2
    return dict(zip(budget["stochastic"], finite(np.hypot(spreads, traded)), strict=True))


def _span_the_gauge(metrics: dict[str, dict[str, Any]]) -> None:
    """A change of gauge trades one for the other, so only their sum bounds each."""
    for name in [x for x in metrics if x.startswith("preparation_error")]:
        pair = metrics[name], metrics[name.replace("preparation", "readout")]
        most = min(1, sum(x["interval"][1] for x in pair))
        for figure in pair:
            figure |= {"error": None, "bias": None, "interval": [0.0, most]}


def _apparatus(model: OfOperations, points: np.ndarray) -> dict[str, np.ndarray]:
    """For each part, the mean chances of a wrong state, a wrong reading, and a wrong outcome."""
    fitted, parts, found = model.ideal.at(points), max(model.owners[0]) + 1, {}
    for part in range(parts):
        own = [np.equal(x, part) for x in model.owners]
        states, effects = (
            x[:, y].reshape(len(points), -1, x.shape[-1])
            for x, y in zip(fitted[1:], own, strict=True)
        )
        ideal = [x[y].reshape(-1, x.shape[-1]) for x, y in zip(model.ideal[1:], own, strict=True)]
        right = [
            (x * y).sum((1, 2)) / (y**2).sum()
            for x, y in zip((states, effects), ideal, strict=True)
        ]
        if (is_certain := ideal[0] @ ideal[1].T > 1 - 1e-6).any():
            right.append((states @ effects.swapaxes(1, 2))[:, is_certain].mean(1))
        found |= {
            x + f"_{part}" * (parts > 1): 1 - y for x, y in zip(APPARATUS, right, strict=False)
        }
    return found


def _remarks(*runs: Data) -> dict[str, list[str]]:
    warned = list(dict.fromkeys(x for run in runs for x in doubts(run)))
    notes = dict.fromkeys(
        x for run in runs for x in (*corrections(run), *run.notes) if x not in warned
    )
    if any(map(are_frequencies, runs)):
        notes["These are frequencies, so their errors come from their scatter about the fit."] = (
            None
        )
    return {"notes": list(notes), "warnings": warned}


def _with_reference(data: Data, name: str, options: Options) -> Iterator[Summary]:
    if not isinstance(reference := options.reference, Data):
        raise InputError(
            f"reference: expected Data, as from read(file); got {type(reference).__name__}"
        )
    check_data(reference)
    reference = _matched(reference, data)
    data, reference = map(without_calibration, (data, reference))
    unknown, kind, given = unknown_of(data.measurement), KINDS["channel"], options.target
    for number, index in enumerate(np.ndindex(data.batch_shape)):
        runs = [x[index] if x.batch_shape else x for x in (data, reference)]
        model = with_reference(*runs, lambda x: Choi(fit_quietly(x, MLE()).choi, unknown.inputs))  # pyright: ignore[reportAttributeAccessIssue, reportCallIssue]
        with held_warnings() as of_target:
            reading = {"right": options.right, "as_factor": False}
            target = (
                given
                if given is None
                else kind.target(data.measurement, given, options.target_option, **reading)
            )
        fit, remarks = _Fit.of(model, fit_operations(model), options), _remarks(*runs)
        remarks["notes"] += [*kind.notes(data.measurement, given, target), *_OF_REFERENCE]
        remarks["warnings"] += [*(f"{x}." for x in of_target), *_reference_troubles(fit)]
        opening = (
            "We fitted a completely positive gate, and each qubit's inputs and measurements, to "
            "process tomography with the gate and without it"
        )
        yield fit.gate(
            name_of(data, number) if data.names else f"{name} {number}" if index else name,
            0,
            unknown,
            target,
            _apparatus(model, fit.points),
            target_name=given
            if given is None or isinstance(given, str)
            else "the channel that was given",
            goodness=fit.goodness(),
            coordinates={x: y[index].item() for x, y in data.coordinates.items()} or None,
            details=kind.labels(data),
            methods=fit.methods(opening),
            **remarks,
        )


def _matched(reference: Data, data: Data) -> Data:
    """One run, or a batch in the order of the data's, by the coordinates or else by the names."""
    if not reference.batch_shape:
        return reference
    if reference.batch_shape != data.batch_shape:
        raise InputError(
            f"reference: expected one data set, or one for each of the batch {data.batch_shape}; "
            f"got the batch {reference.batch_shape}"
        )
    titles = [x for x in data.coordinates if x in reference.coordinates]
    own: list[Any]
    wanted: list[Any]
    own, wanted = (
        list(zip(*(x.coordinates[y].flat for y in titles), strict=True)) or list(x.names or ())
        for x in (reference, data)
    )
    if not own or not wanted or own == wanted:
        return reference
    if set(own) != set(wanted) or len(set(own)) < len(own):
        raise InputError(
            "reference: its data sets differ from the gate's in their "
            f"{' and '.join(titles) or 'names'}, so they cannot be paired. Give the same, or one "
            "reference for all"
        )
    places = np.reshape([own.index(x) for x in wanted], data.batch_shape)
    return reference[np.unravel_index(places, data.batch_shape)]


def _reference_troubles(fit: _Fit) -> list[str]:
    worst = max(x[0] for x in _apparatus(fit.likelihood, fit.points[:1]).values())
    far = (
        f"The reference is far from a run with no gate: it shows an error of {worst:.0%}. Check "
        "that the two files are not swapped, and that they name their inputs and outcomes alike"
    )
    found = verdicts(
        fit.found,
        "Shot noise cannot explain these counts",
        "Drift between the runs, or crosstalk in the preparation or the readout, is likely. The "
        "intervals do not cover such a systematic error",
        "The two runs do not determine the gate. Each needs a complete set of inputs and of "
        "settings",
        (worst > _MOST_APPARATUS_ERROR, far),
    )
    return [f"{x}." for x in found]


def _of_gate_sets(data: Counts, name: str, options: Options) -> Iterator[Summary]:
    targets = options.target
    if isinstance(targets, str):
        pairs = [x.partition("=") for x in targets.split()]
        if not all(x[2] for x in pairs):
            raise InputError(
                f"{options.target_option}: for a gate set, expected each gate's name and target, "
                f"as in 'Gx=rx90 Gy=ry90'; got {shortened(targets)}"
            )
        targets = {x[0]: x[2] for x in pairs}
    for number, index in enumerate(np.ndindex(data.counts.shape[:-2])):
        one = Counts(data.circuits, np.asarray(data.counts)[index], notes=data.notes)
        yield from _of_gate_set(
            one, f"{name} {number}" if index else name, bool(index), targets, options
        )


def _of_gate_set(
    data: Counts, name: str, is_member: bool, targets: Any, options: Options
) -> Iterator[Summary]:
    names, model = fitting.circuits_likelihood(data, targets)
    fitted = fit_operations(model)
    fit, whole = _Fit.of(model, fitted, options), fitting.GateSet(names, model, fitted)
    opening = (
        "We fitted completely positive gates, a state and a measurement to the counts of "
        f"{len(data.circuits):,} circuits, in the unitary gauge nearest to the targets"
    )
    shared = {"notes": [*data.notes, _OF_GATE_SET], "methods": fit.methods(opening)}
    unknown, gates = (
        UnknownChannel((2,) * data.qubits, (2,) * data.qubits),
        model.ideal.at(fit.points).gates,
    )
    for place, gate in enumerate(names):
        decay = 1 - abs(np.linalg.det(gates[:, place])) ** (1 / (gates.shape[-1] - 1))
        invariants = {"decay_per_gate": decay}
        if data.qubits == 1:
            invariants["rotation_angle"] = fitting.rotation_angle(gates[:, place]) / np.pi
        given = targets.get(gate) if isinstance(targets, Mapping) else None
        title = (
            f"the usual {gate}"
            if given is None
            else given
            if isinstance(given, str)
            else "the gate that was given"
        )
        target = choi_of_ptm(model.ideal.gates[place])
        yield fit.gate(
            f"{name}: {gate}" if is_member else gate,
            place,
            unknown,
            target,
            invariants,
            target_name=title,
            **shared,
        )
    yield fit.summary(
        name,
        "gate set",
        data.qubits,
        _apparatus(model, fit.points),
        rho=whole.state,
        effects=whole.effects,
        eigenvalues=np.linalg.eigvalsh(whole.state)[::-1].tolist(),
        goodness=fit.goodness(),
        details={"misfit_by_length": whole.misfit_by_length},
        warnings=[f"{x}." for x in fitting.troubles(whole, data)],
        **shared,
    )


def _of_scans(data: Data, name: str, options: Options) -> Iterator[Summary]:
    """One for each value of any other coordinates."""
    places = {x: y.ravel() for x, y in data.coordinates.items()}
    numeric = [x for x, y in places.items() if y.dtype.kind == "f" and np.ptp(y)]
    if isinstance(wish := options.lindblad, str):
        numeric = [x for x in numeric if x.lower().startswith(wish.lower().strip())]
        numeric = [x for x in numeric if x == wish] or numeric
    if len(numeric) != 1:
        swept = (
            f"{shortened(x)}{' (not numbers)' * (y.dtype.kind != 'f')}" for x, y in places.items()
        )
        raise InputError(
            "a Lindblad fit needs a scan whose delays are plain numbers, and what is swept here "
            f"is: {', '.join(swept) or 'nothing'}. Name the delay with --column delay=TITLE, or in "
            "Python with lindblad=TITLE"
        )
    times, groups = places.pop(title := numeric[0]), {}
    for number in range(len(times)):
        groups.setdefault(tuple(x[number].item() for x in places.values()), []).append(number)
    for key, numbers in groups.items():
        scan = data[np.unravel_index(numbers, data.batch_shape)]
        summary = _of_scan(scan, times[numbers], title, " ".join([name, *map(str, key)]), options)
        summary.coordinates = dict(zip(places, key, strict=True)) or None
        yield summary


def _of_scan(data: Data, times: np.ndarray, title: str, name: str, options: Options) -> Summary:
    scan = lindblad.scan_likelihood(data, times)[0]
    found = most_likely(scan)
    fit, whole = _Fit.of(scan, found, options), on_host(lindblad.described(scan, found))
    vectors = np.linalg.eigh(scan.parts(fit.points[0])[1])[1][:, ::-1]

    def figures(points: np.ndarray) -> dict[str, Any]:
        """All are linear in the parameters."""
        (terms, matrices), values = scan.parts(points / times.max()), {}
        if scan.dim == 2:
            values["t1_rate"], values["t2_rate"] = lindblad.relaxation_rates(scan, points).T
        values |= {f"h_{x}": y for x, y in zip(string_names(scan.dim), terms.T, strict=True)}
        rates = ((x.conj() @ matrices @ x).real for x in vectors.T)
        return values | {f"rate_{i}": x for i, x in enumerate(rates, 1)}

    remarks = _remarks(data)
    remarks["notes"].append(_OF_GENERATOR.format(title))
    remarks["warnings"] += [f"{x}." for x in lindblad.troubles(whole, times)]
    qubits = scan.dim // 2
    summary = fit.summary(
        name,
        "generator",
        qubits,
        figures(fit.points),
        input_dims=[2] * qubits,
        hamiltonian=whole.hamiltonian,
        jumps=whole.jumps,
        eigenvalues=whole.rates.tolist(),
        goodness=fit.goodness(),
        details={"scan": _curves(scan, fit.found, title)} if options.details else None,
        methods=fit.methods(
            f"We fitted a Lindblad generator to process tomography at {len(times)} delays"
        ),
        **remarks,
    )
    if summary.error_method:
        deviations = np.asarray(lindblad.physical_deviations(scan, found))
        for figure, changes in figures(deviations).items():
            summary.metrics[figure]["error"] = float(np.linalg.norm(changes))
        for i, ends in enumerate(_rate_intervals(scan, fit), 1):
            summary.metrics[f"rate_{i}"] |= {"interval": ends.tolist(), "bias": None}
    inverted = {x[:2]: _reciprocal(y) for x, y in summary.metrics.items() if x.endswith("_rate")}
    summary.metrics = inverted | summary.metrics
    return summary


def _rate_intervals(scan: lindblad.Scan, fit: _Fit) -> Float[np.ndarray, "rates 2"]:
    """Noise pushes near eigenvalues apart, by at most its norm among them (Weyl's inequality)."""
    matrices = scan.parts(fit.points[1:] / scan.times.max())[1]
    rates, vectors = np.linalg.eigh(matrices[0])
    noise = vectors.conj().T @ (matrices[1:] - matrices[0]) @ vectors

    def reach(group: np.ndarray) -> float:
        norms = abs(np.linalg.eigvalsh(noise[:, group][..., group])).max(-1)
        return float(np.quantile(norms, fit.options.confidence))

    groups = np.cumsum(np.diff(rates, prepend=-np.inf) > 2 * reach(np.arange(len(rates))))
    reaches = np.array([reach(groups == x) for x in np.unique(groups)])[groups - 1]
    return (rates.clip(0)[:, None] + reaches[:, None] * [-1, 1]).clip(0)[::-1]


def _reciprocal(rate: dict[str, Any]) -> dict[str, Any]:
    """A time, from its rate. If the rate may be zero, its interval has no upper end."""
    value = 1 / rate["value"]
    if rate["error"] is None:
        return {"value": value, "error": None}
    ends = [1 / x if x else None for x in rate["interval"][::-1]]
    return {"value": value, "error": rate["error"] * value**2, "bias": None, "interval": ends}


@compiled
def _transfer_matrices(scan: lindblad.Scan, place: Any, times: Any) -> tuple[jax.Array, jax.Array]:
    return scan.inverted(), scan.transfer_matrices(place, times)


def _curves(scan: lindblad.Scan, found: Found, title: str) -> dict[str, Any]:
    """The entries of the transfer matrix that change most, and the misfit at each time."""
    times, strings = np.asarray(scan.times), ["I" * (scan.dim // 2), *string_names(scan.dim)]
    dense = np.linspace(0, times.max(), _CURVE_POINTS)
    measured, fitted = on_host(_transfer_matrices(scan, found.place, dense))
    order = np.argsort(-fitted.std(0) * np.tri(len(strings)), None)[:_CURVES]
    mean, variance = found.expected.reshape(len(times), -1, 2).sum(1).T
    excess = (found.deviances.reshape(len(times), -1).sum(1) - mean) / variance.clip(1) ** 0.5
    curves = {
        f"{strings[j]}→{strings[i]}": [
            measured[:, i, j].tolist(),
            fitted[:, i, j].round(5).tolist(),
        ]
        for i, j in zip(*np.unravel_index(order, fitted.shape[1:]), strict=True)
    }
    return {"title": title, "times": times.tolist(), "curves": curves, "excess": excess.tolist()}
