"""The figures and error bars of any model's fit.

A figure's value is that of the physical fit. Its interval comes from Gaussian draws about the
unconstrained fit, which the boundary does not bias.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from qtomo_jax import __version__
from qtomo_jax.channels.other_forms import choi_of_ptm, ptm_of_choi
from qtomo_jax.errors import InputError
from qtomo_jax.estimators.misfit import SIGNIFICANCE
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.budgets import Budget
from qtomo_jax.kinds.channel import channel_fields
from qtomo_jax.kinds.figures import Figures
from qtomo_jax.kinds.models import APPARATUS
from qtomo_jax.kinds.summary import Summary, figure_of, finite
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.data import Data, are_frequencies, doubts
from qtomo_jax.model.status import is_void
from qtomo_jax.numerics.formatting import percent
from qtomo_jax.numerics.statistics import central_levels
from qtomo_jax.parametric.operations import OfOperations
from qtomo_jax.parametric.scoring import Found
from qtomo_jax.report.corrections import corrections
from qtomo_jax.report.error_bars import UNCONSTRAINED
from qtomo_jax.report.options import Options
from qtomo_jax.runtime.staging import on_host
from qtomo_jax.runtime.tracing import trace_on_states
from qtomo_jax.uncertainty.replicas import evaluate

_DRAWS = 2000
GAUGE_SPLIT = (
    "The budget's terms depend on it. So does the split between preparation and readout errors, "
    "whose intervals therefore allow for any split."
)


class FitWithDraws(NamedTuple):
    """What the summaries of one fit share."""

    likelihood: Any
    found: Found
    points: Float[np.ndarray, "points n"]  # the fit; and for error bars its unbiased form and draws
    options: Options

    @classmethod
    def of(cls, likelihood: Any, fit: Any, options: Options) -> "FitWithDraws":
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


def apparatus(model: OfOperations, points: np.ndarray) -> dict[str, np.ndarray]:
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


def remarks_of(*runs: Data) -> dict[str, list[str]]:
    warned = list(dict.fromkeys(x for run in runs for x in doubts(run)))
    notes = dict.fromkeys(
        x for run in runs for x in (*corrections(run), *run.notes) if x not in warned
    )
    if any(map(are_frequencies, runs)):
        notes["These are frequencies, so their errors come from their scatter about the fit."] = (
            None
        )
    return {"notes": list(notes), "warnings": warned}
