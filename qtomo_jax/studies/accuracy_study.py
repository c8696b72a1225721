"""The `accuracy` study: several estimators, at several states and over their priors."""

import math
from typing import Any

import jax
import numpy as np
import pydantic

from qtomo_jax.errors import InputError
from qtomo_jax.io.output.sheets import Chart, Sheet
from qtomo_jax.io.state_notation import parse_state
from qtomo_jax.measurements.notation import parse_measurement
from qtomo_jax.model.cartesian import cartesian_radius
from qtomo_jax.model.data import Data
from qtomo_jax.priors.notation import parse_prior
from qtomo_jax.states.bloch import to_ball
from qtomo_jax.studies import qubit_figures
from qtomo_jax.studies.accuracy import AccuracyStep, Performance, is_enumerable
from qtomo_jax.studies.config import Method, Study
from qtomo_jax.studies.work import Work


class Config(Study):
    measurement: str
    shots: pydantic.PositiveInt | list[pydantic.NonNegativeInt]
    states: list[str] = pydantic.Field(min_length=1)
    estimators: list[Method] = pydantic.Field(min_length=1)
    average: str | None = None  # the prior of estimators that have none
    runs: int | None = None
    compare: bool = False  # each estimator with the first, outcome by outcome
    example: list[list[pydantic.NonNegativeInt]] | None = None  # one qubit's counts, to be drawn

    def run(self, work: Work) -> list[Sheet]:
        measurement = parse_measurement(self.measurement)
        states = np.stack([parse_state(text, measurement.dims) for text in self.states])
        key = jax.random.key(self.seed)
        example = None if self.example is None else Data(measurement, self.example)
        if example is not None and (
            cartesian_radius(example) is None or not example.counts.sum(-1).all()
        ):
            raise InputError("example: expected counts on each axis of the measurement pauli:1")
        jobs = list(enumerate(x.estimator() for x in self.estimators))
        exact = self.runs is None and is_enumerable(measurement, self.shots)
        if self.compare and not exact:
            raise InputError("compare: this needs outcomes few enough to enumerate, and no runs")

        def assess(job: Any) -> list[Any]:
            study = AccuracyStep(measurement, self.shots, job[1], key=key, runs=self.runs)
            study.record_in(work, f"Estimator {job[0]}, ")
            prior = self.estimators[job[0]].prior or self.average
            mean = vars(study.average(parse_prior(prior))) if prior else None
            fits = study.fits() if self.compare else None
            return [vars(study.at(states)), mean, fits]

        # A simulated study has steps of its own, one for each chunk of runs.
        assessed = work.map("Estimators", assess, jobs, True) if exact else list(map(assess, jobs))
        results = [(Performance(**at), mean and Performance(**mean)) for at, mean, _ in assessed]
        titles = [method.title for method in self.estimators]
        sheets = [self._risks(titles, results), self._details(titles, results)]
        if measurement.dim == 2:
            sheets.insert(0, self._first_state(titles, results))
        if self.compare:
            sheets.append(_comparison(titles, [fits for _, _, fits in assessed]))
        return sheets

    def pictures(self) -> list[Sheet]:
        if self.example is None:
            return []
        measurement, key = parse_measurement(self.measurement), jax.random.key(self.seed)
        sheets = qubit_figures.one_data_set(Data(measurement, self.example), self.estimators, key)
        if priors := list(dict.fromkeys(x.prior for x in self.estimators if x.prior)):
            sheets.append(qubit_figures.prior_densities(priors))
        first = self.estimators[0]
        study = AccuracyStep(measurement, self.shots, first.estimator(), key=key, runs=self.runs)
        if study.exact:
            state = parse_state(self.states[0], measurement.dims)
            sheets.append(qubit_figures.distribution(study, state, first.title))
        return sheets

    def _risks(self, titles: list[str], results: list[Any]) -> Sheet:
        def cell(risk: float, failures: float) -> float | str:
            return f"{failures:.1%} fail" if failures > 0.01 else math.sqrt(risk)

        rows = [
            [title, *map(cell, at.risk, at.failure_rate), mean and math.sqrt(mean.risk)]
            for title, (at, mean) in zip(titles, results, strict=True)
        ]
        heading = "Root of the mean of ½ tr(estimate − state)²: for a qubit, the rms trace distance"
        return Sheet("accuracy", heading, ["estimator", *self.states, "average"], rows)

    def _details(self, titles: list[str], results: list[Any]) -> Sheet:
        rows = []
        for title, (at, mean) in zip(titles, results, strict=True):
            biases = np.linalg.norm(at.bias, axis=(1, 2))
            figures = zip(self.states, at.risk, at.risk_error, biases, at.failure_rate, strict=True)
            rows += [[title, *row] for row in figures]
            if mean is not None:
                bias = np.linalg.norm(mean.bias)
                rows.append([title, "average", mean.risk, mean.risk_error, bias, mean.failure_rate])
        columns = ["estimator", "state", "risk", "risk error", "bias norm", "failure rate"]
        chart = Chart("estimator", ["risk"], by="state", kind="points")
        return Sheet("risks", "Risk of each estimator", columns, rows, chart, printed=False)

    def _first_state(self, titles: list[str], results: list[Any]) -> Sheet:
        rows = []
        for title, (at, _) in zip(titles, results, strict=True):
            mean = to_ball(at.mean[0])
            spread = np.sqrt(2 * np.diag(at.covariance[0]).clip(0))
            rows.append([title, *mean, *spread, math.sqrt(at.risk[0]), f"{at.failure_rate[0]:.2g}"])
        columns = [
            "estimator",
            "⟨x⟩",
            "⟨y⟩",
            "⟨z⟩",
            "Δx",
            "Δy",
            "Δz",
            "rms distance",
            "failure rate",
        ]
        return Sheet("moments", f"Unit-ball estimates of {self.states[0]}", columns, rows)


def _comparison(titles: list[str], fits: list[Any]) -> Sheet:
    rows = []
    for title, (estimates, converged) in zip(titles[1:], fits[1:], strict=True):
        differences = math.sqrt(2) * np.abs(estimates - fits[0][0])
        rms, failures = np.sqrt((differences**2).mean()), int((~converged).sum())
        rows.append([title, len(differences), rms, differences.max(), failures])
    columns = ["estimator", "outcomes", "rms", "largest", "not converged"]
    heading = f"Differences from {titles[0]} in √2 × each Bloch coordinate, over all outcomes"
    return Sheet("comparison", heading, columns, rows)
