"""The `bias` study: where each estimator puts a figure, over many runs (Schwemmer et al. 2015)."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
import pydantic

from qtomo_jax import metrics
from qtomo_jax.estimators.estimate import check_estimator, fit_quietly
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.io.targets import parse_state
from qtomo_jax.measurements.qubits import pauli
from qtomo_jax.model.simulation import simulate
from qtomo_jax.states.named import with_white_noise
from qtomo_jax.studies.config import Method, Name, Section, Study
from qtomo_jax.studies.performance import method_of
from qtomo_jax.studies.work import Work
from qtomo_jax.uncertainty.bounds import lower_bound
from qtomo_jax.uncertainty.replicas import evaluate, replicate


class Sweep(Section):
    """Every combination of the lists, for Pauli tomography of a state with white noise."""

    name: Name
    title: str
    figure: Literal["fidelity", "negativity", "fisher"] = "fidelity"
    states: list[str] = pydantic.Field(["ghz"], min_length=1)
    fidelity: list[float] = pydantic.Field([0.8], min_length=1)
    qubits: list[pydantic.PositiveInt] = pydantic.Field([4], min_length=1)
    shots: list[pydantic.PositiveInt] = pydantic.Field([100], min_length=1)
    against: Literal["shots", "qubits", "fidelity"] | None = None  # otherwise, a histogram
    bound: float | None = pydantic.Field(None, gt=0, lt=1)  # the confidence of a lower bound
    bootstrap: bool = False


class _Figure(eqx.Module):
    kind: str = eqx.field(static=True)
    ideal: Any

    def __call__(self, rho: Any) -> Any:
        if self.kind == "fidelity":
            return metrics.fidelity(rho, self.ideal)
        if self.kind == "negativity":
            return metrics.negativity(rho)
        spins = functools.reduce(np.add.outer, [[0.5, -0.5]] * (len(rho).bit_length() - 1))
        return metrics.quantum_fisher_information(rho, np.diag(np.ravel(spins)))


class Config(Study):
    runs: int = pydantic.Field(500, ge=2)
    resamples: int = pydantic.Field(20, ge=2)
    estimators: list[Method] = pydantic.Field(min_length=1)
    sweeps: list[Sweep] = pydantic.Field(min_length=1)

    def run(self, work: Work) -> list[Sheet]:
        return [
            x for index, sweep in enumerate(self.sweeps) for x in self._sheets(sweep, work, index)
        ]

    def _sheets(self, sweep: Sweep, work: Work, index: int) -> list[Sheet]:
        cases = list(itertools.product(sweep.states, sweep.qubits, sweep.fidelity, sweep.shots))
        found = work.map(f"Sweep {index}", lambda case: list(self._estimates(sweep, *case)), cases)
        rows, errors, runs, title = [], [], [], f"{sweep.title} ({method_of(self.runs)})"
        for case, estimates in zip(cases, found, strict=True):
            for name, truth, values in estimates:
                if np.isnan(values).mean() > 0.5:
                    continue  # undefined for this estimator, as on matrices that are no states
                spread = np.nanmean(values), np.nanstd(values, ddof=1)
                rows.append([*case, name, truth, *spread, np.mean(values > truth + 1e-9)])
                errors.append(
                    [None] * 6 + [spread[1] / np.isfinite(values).sum() ** 0.5, None, None]
                )
                runs += [[case[0], name, truth, value] for value in values]
        columns = ["state", "qubits", "fidelity", "shots", "estimator", "truth"]
        columns += ["mean", "deviation", "share above truth"]
        shared: dict[str, Any] = {"by": "estimator", "label": sweep.figure, "guides": ["truth"]}
        shared["panel"] = "state" if len(sweep.states) > 1 else None
        if sweep.against is not None:
            log = "x" * (sweep.against == "shots")
            chart = Chart(sweep.against, ["mean"], log=log, error="deviation", **shared)
            return [Sheet(sweep.name, title, columns, rows, chart, errors=errors)]
        chart = Chart("value", [], kind="histogram", **shared)
        each = ["state", "estimator", "truth", "value"]
        return [
            Sheet(sweep.name, title, columns, rows, errors=errors),
            Sheet(f"{sweep.name}-runs", title, each, runs, chart, printed=False),
        ]

    def _estimates(
        self, sweep: Sweep, state: str, qubits: int, fidelity: float, shots: int
    ) -> Iterator[tuple[str, float, np.ndarray]]:
        measurement = pauli(qubits)
        ideal = parse_state(state, measurement.dims)
        rho, figure = with_white_noise(ideal, fidelity), _Figure(sweep.figure, ideal)
        keys, truth = jax.random.split(jax.random.key(self.seed), 4), float(figure(rho))
        data = simulate(keys[0], rho, measurement, shots, batch=self.runs)
        for method in self.estimators:
            estimator = check_estimator(method.estimator(), data)
            fit = fit_quietly(data, estimator, keys[1] if estimator.needs_key(data) else None)
            yield method.title, truth, np.where(fit.converged, evaluate(figure, fit.rho), np.nan)
            kinds = {"parametric": True, "non-parametric": False} if sweep.bootstrap else {}
            for kind, parametric in kinds.items():
                found = replicate(keys[2], data, fit, figure, estimator, self.resamples, parametric)
                means = np.asarray((found.weights * found.values).sum(-1))
                yield f"{method.title}, after {kind} bootstrap", truth, means
        if sweep.bound is not None:
            other_run = simulate(keys[3], rho, measurement, shots)
            bound = lower_bound(data, figure, sweep.bound, guess=other_run)
            yield f"Lower bound at {sweep.bound:.0%}", truth, np.asarray(bound)
