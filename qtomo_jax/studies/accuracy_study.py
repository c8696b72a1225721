"""The `accuracy` study: several estimators, at several states and over their priors."""

import math
from typing import Any

import jax
import numpy as np
import pydantic

from qtomo_jax.errors import InputError
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.io.state_notation import parse_state
from qtomo_jax.measurements.notation import parse_measurement
from qtomo_jax.model.data import Data, cartesian_radius
from qtomo_jax.numerics.batching import map_threads
from qtomo_jax.priors.notation import parse_prior
from qtomo_jax.states.bloch import to_coordinates
from qtomo_jax.studies import qubit_figures
from qtomo_jax.studies.accuracy import Accuracy, Performance
from qtomo_jax.studies.config import Method, Study


class Config(Study):
    measurement: str
    shots: pydantic.PositiveInt | list[pydantic.NonNegativeInt]
    states: list[str] = pydantic.Field(min_length=1)
    estimators: list[Method] = pydantic.Field(min_length=1)
    average: str | None = None  # the prior of estimators that have none
    runs: int | None = None
    compare: bool = False  # each estimator with the first, outcome by outcome
    example: list[list[pydantic.NonNegativeInt]] | None = None  # one qubit's counts, to be drawn

    def run(self) -> list[Sheet]:
        measurement = parse_measurement(self.measurement)
        states = np.stack([parse_state(text, measurement.dims) for text in self.states])
        key = jax.random.key(self.seed)
        example = None if self.example is None else Data(measurement, self.example)
        if example is not None and (
            cartesian_radius(example) is None or not example.counts.sum(-1).all()
        ):
            raise InputError("example: expected counts on each axis of the measurement pauli:1")
        jobs = [(x.estimator(), x.prior or self.average) for x in self.estimators]

        def assess(job: Any) -> tuple[Performance, Performance | None, Accuracy | None]:
            study = Accuracy(job[0], measurement, self.shots, key=key, runs=self.runs)
            mean = job[1] and study.average(parse_prior(job[1]))
            return study.at(states), mean, study if self.compare else None

        assessed = map_threads(assess, jobs, "Estimators")
        results, studies = [x[:2] for x in assessed], [x[2] for x in assessed if x[2]]
        titles = [method.title for method in self.estimators]
        sheets = [self._risks(titles, results), self._details(titles, results)]
        if measurement.dim == 2:
            sheets.insert(0, self._first_state(titles, results))
        if self.compare:
            sheets.append(_comparison(titles, studies))
        return sheets

    def pictures(self) -> list[Sheet]:
        if self.example is None:
            return []
        measurement, key = parse_measurement(self.measurement), jax.random.key(self.seed)
        sheets = qubit_figures.one_data_set(Data(measurement, self.example), self.estimators, key)
        if priors := list(dict.fromkeys(x.prior for x in self.estimators if x.prior)):
            sheets.append(qubit_figures.prior_densities(priors))
        first = self.estimators[0]
        study = Accuracy(first.estimator(), measurement, self.shots, key=key, runs=self.runs)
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
            mean = math.sqrt(2) * to_coordinates(at.mean[0])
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


def _comparison(titles: list[str], studies: list[Accuracy]) -> Sheet:
    if not studies[0].exact:
        raise InputError("compare: this needs outcomes few enough to enumerate, and no runs")
    rows = []
    for title, study in zip(titles[1:], studies[1:], strict=True):
        differences = math.sqrt(2) * np.abs(study._estimates - studies[0]._estimates)
        rms, failures = np.sqrt((differences**2).mean()), int((~study._converged).sum())
        rows.append([title, len(differences), rms, differences.max(), failures])
    columns = ["estimator", "outcomes", "rms", "largest", "not converged"]
    heading = f"Differences from {titles[0]} in √2 × each Bloch coordinate, over all outcomes"
    return Sheet("comparison", heading, columns, rows)
