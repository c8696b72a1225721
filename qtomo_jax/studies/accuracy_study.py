"""The `accuracy` study: several estimators, at several states and over their priors."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pydantic
from scipy.special import xlogy

from qtomo_jax.errors import InputError
from qtomo_jax.estimators.bayes.posterior import Posterior
from qtomo_jax.estimators.estimate import check_estimator, fit_quietly
from qtomo_jax.io.sheets import Chart, Mark, Sheet
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.measurements.notation import parse_experiment
from qtomo_jax.model.data import Data
from qtomo_jax.priors.base import density_of
from qtomo_jax.priors.notation import parse_prior
from qtomo_jax.runtime.batching import map_threads
from qtomo_jax.solvers.qubit_curve import cartesian_radius
from qtomo_jax.states.bloch import from_ball, to_ball
from qtomo_jax.studies.accuracy import DEFAULT_RUNS, AccuracyStep, is_enumerable
from qtomo_jax.studies.config import Method, Study
from qtomo_jax.studies.performance import Performance, method_of
from qtomo_jax.studies.sweeps import (
    RMS_ERROR,
    Point,
    Sweep,
    bound_points,
    methods_of,
    shots_to_sweep,
    sweep_sheets,
    truth_of,
)
from qtomo_jax.studies.work import Work

Result: TypeAlias = tuple[Performance, Performance | None]
_GRID = 61
_BINS = 31


class Config(Study):
    measurement: str
    shots: pydantic.PositiveInt | list[pydantic.NonNegativeInt]
    # By default a list of shots is a sweep, unless it has one entry for each setting.
    sweep: bool | None = None
    states: list[str] = pydantic.Field(min_length=1)
    estimators: list[Method] = pydantic.Field(min_length=1)
    average: str | None = None  # the prior of estimators that have none
    runs: int | None = None
    compare: bool = False  # each estimator with the first, outcome by outcome
    example: list[list[pydantic.NonNegativeInt]] | None = None  # one qubit's counts, to be drawn

    def run(self, work: Work) -> list[Sheet]:
        measurement = parse_experiment(self.measurement)
        example = None if self.example is None else Data(measurement, self.example)
        if example is not None and (
            cartesian_radius(example) is None or not example.counts.sum(-1).all()
        ):
            raise InputError("example: expected counts on each axis of the measurement pauli:1")
        if self._is_sweep(measurement):
            return self._sweep(measurement, work)
        results, fits = self._assess(measurement, self.shots, work, "")
        points = self._points(results, 0)
        how = methods_of([point for row in points for point in row])
        if isinstance(self.shots, list) and self.sweep is None:
            how += " The shots are one number for each setting; sweep = true makes them a sweep."
        sheets = [self._risks(points, how), self._details(results, points, how)]
        if measurement.dim == 2:
            sheets.insert(0, self._first_state(results))
        if self.compare:
            sheets.append(_comparison([method.title for method in self.estimators], fits))
        return sheets

    def _is_sweep(self, measurement: Measurement) -> bool:
        if self.sweep is not None:
            return self.sweep
        return isinstance(self.shots, list) and len(self.shots) != measurement.shape[0]

    def _sweep(self, measurement: Measurement, work: Work) -> list[Sheet]:
        if self.compare or self.example:
            raise InputError("compare and example need one number of shots, and this is a sweep")
        titles = [method.title for method in self.estimators]
        if len(set(titles)) < len(titles):
            raise InputError("estimators: two have the same name; give each a name of its own")
        points = []
        for total in shots_to_sweep(self.shots):
            results, _ = self._assess(measurement, total, work, f"{total} shots, ")
            points += [x for row in self._points(results, total) for x in row]
        points.sort(key=lambda point: titles.index(point.estimator))
        truths = {text: truth_of(measurement, text, "state") for text in self.states}
        priors = list(filter(None, {method.prior or self.average for method in self.estimators}))
        if len(priors) == 1:
            truths["average"] = parse_prior(priors[0])
        key, totals = jax.random.key(self.seed), shots_to_sweep(self.shots)
        return sweep_sheets(
            Sweep(tuple(points), True, bound_points(key, measurement, truths, totals))
        )

    def _assess(
        self, measurement: Measurement, shots: Any, work: Work, step: str
    ) -> tuple[list[Result], list[Any]]:
        """Each estimator's performance at the states and on average; and its fits, to compare."""
        states = np.stack([truth_of(measurement, text, "state") for text in self.states])
        key = jax.random.key(self.seed)
        jobs = list(enumerate(x.estimator() for x in self.estimators))
        exact = self.runs is None and is_enumerable(measurement, shots)
        if self.compare and not exact:
            raise InputError("compare: this needs outcomes few enough to enumerate, and no runs")

        def assess(job: Any) -> list[Any]:
            study = AccuracyStep(measurement, shots, job[1], key=key, runs=self.runs)
            study.record_in(work, f"{step}Estimator {job[0]}, ")
            prior = self.estimators[job[0]].prior or self.average
            mean = vars(study.average(parse_prior(prior))) if prior else None
            fits = study.fits() if self.compare else None
            return [vars(study.at(states)), mean, fits]

        # A simulated study has steps of its own, one for each chunk of runs.
        found = work.map(f"{step}Estimators", assess, jobs, True) if exact else [*map(assess, jobs)]
        results = [(_performance(at), mean and _performance(mean)) for at, mean, _ in found]
        return results, [fits for _, _, fits in found]

    def _points(self, results: list[Result], shots: int) -> list[list[Point]]:
        """For each estimator, a point at each state, and then any average."""
        return [
            [Point.of(method.title, name, shots, at, i) for i, name in enumerate(self.states)]
            + ([Point.of(method.title, "average", shots, mean, ())] if mean else [])
            for method, (at, mean) in zip(self.estimators, results, strict=True)
        ]

    def pictures(self) -> list[Sheet]:
        if self.example is None:
            return []
        measurement, key = parse_experiment(self.measurement), jax.random.key(self.seed)
        sheets = one_data_set(Data(measurement, self.example), self.estimators, key)
        if priors := list(dict.fromkeys(x.prior for x in self.estimators if x.prior)):
            sheets.append(prior_densities(priors))
        first = self.estimators[0]
        study = AccuracyStep(measurement, self.shots, first.estimator(), key=key, runs=self.runs)
        if study.exact:
            state = truth_of(measurement, self.states[0], "state")
            sheets.append(distribution(study, state, first.title))
        return sheets

    def _risks(self, points: list[list[Point]], how: str) -> Sheet:
        columns, rows, errors = ["estimator", *self.states, "average"], [], []
        for row in points:
            cells = [(row[0].estimator, None), *(x.cell() for x in row), (None, None)]
            rows.append([value for value, _ in cells[: len(columns)]])
            errors.append([error for _, error in cells[: len(columns)]])
        title = f"{RMS_ERROR}: for a qubit, the rms trace distance. {how}"
        return Sheet("accuracy", title, columns, rows, errors=errors)

    def _details(self, results: list[Result], points: list[list[Point]], how: str) -> Sheet:
        rows = []
        for (at, mean), row in zip(results, points, strict=True):
            biases = map(np.linalg.norm, [*at.bias, *([mean.bias] if mean else [])])
            rows += [
                [x.estimator, x.state, x.risk, x.risk_error, bias, x.failure_rate, *x.error()]
                for x, bias in zip(row, biases, strict=True)
            ]
        columns = ["estimator", "state", "risk", "risk error", "bias norm", "failure rate"]
        columns += ["rms error", "standard error"]
        chart = Chart("estimator", ["rms error"], "state", "points", error="standard error")
        return Sheet("risks", f"{RMS_ERROR}. {how}", columns, rows, chart, printed=False)

    def _first_state(self, results: list[Result]) -> Sheet:
        rows, errors, runs = [], [], results[0][0].runs
        for method, (at, _) in zip(self.estimators, results, strict=True):
            spread, rms = np.sqrt(2 * np.diag(at.covariance[0]).clip(0)), math.sqrt(at.risk[0])
            failures = f"{at.failure_rate[0]:.2g}"
            rows.append([method.title, *to_ball(at.mean[0]), *spread, rms, failures])
            if runs:
                of_mean = spread / max(runs * (1 - at.failure_rate[0]), 1) ** 0.5
                errors.append(
                    [None, *of_mean, *[None] * 3, at.risk_error[0] / (2 * rms or 1), None]
                )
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
        title = f"Unit-ball estimates of {self.states[0]} ({method_of(runs)})"
        return Sheet("moments", title, columns, rows, errors=errors or None)


def _performance(fields: dict[str, Any]) -> Performance:
    """From a step, which holds plain numbers, and in earlier checkpoints does not hold `runs`."""
    arrays: dict[str, Any] = {name: np.asarray(x) for name, x in fields.items() if name != "runs"}
    sampled = DEFAULT_RUNS if arrays["risk_error"].any() else None
    return Performance(**arrays, runs=fields.get("runs", sampled))


def _comparison(titles: list[str], fits: list[Any]) -> Sheet:
    rows = []
    for title, (estimates, converged) in zip(titles[1:], fits[1:], strict=True):
        differences = math.sqrt(2) * np.abs(estimates - fits[0][0])
        rms, failures = np.sqrt((differences**2).mean()), int((~converged).sum())
        rows.append([title, len(differences), rms, differences.max(), failures])
    columns = ["estimator", "outcomes", "rms", "largest", "not converged"]
    heading = f"Differences from {titles[0]} in √2 × each Bloch coordinate, over all outcomes"
    return Sheet("comparison", heading, columns, rows)


def one_data_set(data: Data, methods: Sequence[Method], key: Any) -> list[Sheet]:
    """Every estimate from one table of Pauli counts, over the two distances that they minimise."""
    shots = np.asarray(data.counts).sum(-1)
    direct = np.asarray(data.counts) @ [1, -1] / shots
    rows, marks = [], [Mark("Direct inversion", direct[0], direct[1])]
    estimators = [check_estimator(method.estimator(), data) for method in methods]
    fits = map_threads(lambda each: fit_quietly(data, each, key), estimators, "Example")
    for method, fit in zip(methods, fits, strict=True):
        vector = to_ball(np.asarray(fit.rho))
        spread = 2 * np.asarray(fit.covariance)[:2, :2] if isinstance(fit, Posterior) else None
        rows.append([method.title, *vector, str(fit.status)])
        marks.append(Mark(method.title, vector[0], vector[1], spread))
    places = np.array([(mark.x, mark.y) for mark in marks])
    low, high = (places.min(0) - 0.15).clip(-0.999), (places.max(0) + 0.15).clip(max=0.999)
    plane = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), -1).reshape(-1, 2)
    counts, probabilities = data.counts[:2], np.stack([1 + plane, 1 - plane], -1) / 2
    divergence = xlogy(counts, counts / (shots[:2, None] * probabilities)).sum((1, 2))
    variances = ((1 - direct**2) / shots)[:2].clip(1e-12)
    fisher = ((plane - direct[:2]) ** 2 / variances).sum(1)
    columns = ["x", "y", "Kullback-Leibler divergence", "Fisher metric"]
    title = f"Estimates from the counts {data.counts.astype(int).tolist()}"
    chart = Chart("x", columns[2:], by="y", kind="contours", marks=marks)
    grid = np.column_stack([plane, divergence, fisher]).tolist()
    return [
        Sheet("example", title, ["estimator", "x", "y", "z", "status"], rows, printed=False),
        Sheet("example-plane", title, columns, grid, chart, printed=False),
    ]


def prior_densities(names: Sequence[str]) -> Sheet:
    """Normalised densities against the radius, for the priors that have one."""
    # With r = sin α, the midpoint rule takes the singular densities in its stride.
    angles = (np.arange(200) + 0.5) * np.pi / 400
    radii, rows = np.sin(angles), []
    states = from_ball(np.outer(radii, [0, 0, 1]))
    for name in names:
        if density_of(prior := parse_prior(name), 2).rank == 2:
            density = np.exp(np.asarray(prior.log_density(states)))
            density /= 4 * np.pi * (density * radii**2 * np.cos(angles)).sum() * np.pi / 400
            rows += [[name, r, c] for r, c in zip(radii, density, strict=True) if r < 0.99]
    chart = Chart("radius", ["density"], by="prior")
    columns = ["prior", "radius", "density"]
    return Sheet("priors", "Prior densities in the unit ball", columns, rows, chart, printed=False)


def distribution(study: AccuracyStep, state: np.ndarray, title: str) -> Sheet:
    """The exact histogram of an estimator's results at one state."""
    estimates, converged = study.fits()
    vectors, probabilities = math.sqrt(2) * estimates, study.probabilities(state) * converged
    edges = np.linspace(-1, 1, _BINS + 1) * (1 + 1e-9)
    mass = np.histogram2d(vectors[:, 0], vectors[:, 1], [edges, edges], weights=probabilities)[0]
    centres = (edges[1:] + edges[:-1]) / 2
    rows = [[centres[i], centres[j], mass[i, j]] for i, j in np.ndindex(mass.shape)]
    truth = to_ball(state)
    chart = Chart("x", ["probability"], by="y", kind="map", marks=[Mark("State", *truth[:2])])
    heading = f"{title}: the estimates from all {len(vectors):,} outcomes"
    return Sheet("distribution", heading, ["x", "y", "probability"], rows, chart, printed=False)
