"""The `bounds` study: Cramér-Rao bounds of a qubit against the errors of simulated experiments."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jaxtyping import Array, PRNGKeyArray

from qtomo_jax import design
from qtomo_jax.design.ensembles import ball_rule
from qtomo_jax.estimators.estimate import check_estimator, fit_quietly
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.measurements.dense import from_effects
from qtomo_jax.model.simulation import simulate
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.states.bloch import from_ball, from_coordinates, to_coordinates
from qtomo_jax.states.cholesky import Cholesky
from qtomo_jax.studies.binary import binary, random_binary
from qtomo_jax.studies.config import Method, Study
from qtomo_jax.studies.performance import method_of
from qtomo_jax.studies.work import Work


class Config(Study):
    # For each setting, c and a of the effect c·I + a·σ/√2.
    effects: list[Annotated[list[float], pydantic.Field(min_length=4, max_length=4)]]
    estimators: list[Method] = pydantic.Field(min_length=1)
    shots: pydantic.PositiveInt  # in all, for the errors in Bloch coordinates
    cholesky_shots: pydantic.PositiveInt
    runs: int = pydantic.Field(ge=2)
    grid: int = pydantic.Field(6, ge=1, le=30)  # states along each polar coordinate
    sets: int = pydantic.Field(ge=2)  # random measurements, for the discrepancy

    def run(self, work: Work) -> list[Sheet]:
        rows = np.array(self.effects).reshape(-1, 4)
        firsts = from_coordinates(rows[:, 1:]) + (rows[:, :1, None] - 0.5) * np.eye(2)
        measurement = from_effects(built_in(binary(firsts)).dense_effects())
        points, shares = ball_rule(self.grid, self.grid)
        states = from_ball(points)
        even, best = np.ones(len(rows)), design.average(measurement).weights
        cases = [
            ("Bloch, even shots", even, self.shots, design.cramer_rao, to_coordinates),
            ("Bloch, average design", best, self.shots, design.cramer_rao, to_coordinates),
            ("Cholesky, even shots", even, self.cholesky_shots, design.constrained_bound, _factor),
        ]

        def simulated(case: Any) -> tuple[Any, ...]:
            _, weights, total, bound, coordinates = case
            shots = design.whole_shots(measurement, weights, total)
            bounds = np.asarray(bound(measurement, states, shots)) / total
            return bounds, *self._errors(measurement, states, shots, coordinates)

        means, margins, tidy, found = [], [], [], work.map("Cases", simulated, cases)
        # The steps of earlier checkpoints have no variances.
        for (name, *_), (bounds, errors, *variances) in zip(cases, found, strict=True):
            rms = {x: None if y is None else math.sqrt(shares @ y) for x, y in errors.items()}
            means.append([name, math.sqrt(shares @ bounds), *rms.values()])
            of_means = {x: math.sqrt(shares**2 @ y) for part in variances for x, y in part.items()}
            of_roots = (
                of_means[x] / (2 * y) if y and x in of_means else None for x, y in rms.items()
            )
            margins.append([None, None, *of_roots])
            for title, squares in errors.items():
                if squares is not None:
                    tidy += [[name, title, a, b, a] for a, b in zip(bounds, squares, strict=True)]
        gains = [f"{1 - b / a:.1%}" for a, b in zip(means[0][1:], means[1][1:], strict=True)]
        means.insert(2, ["Gain of the design", *gains])
        margins.insert(2, [None] * len(means[0]))
        keys = jax.random.split(jax.random.key(self.seed), self.sets)
        distances = np.asarray(_discrepancies(keys, states, shares))
        discrepancy = [[self.sets, distances.mean(), distances.std(ddof=1) / math.sqrt(self.sets)]]
        columns = ["case", "estimator", "bound", "mean squared error", "equal to the bound"]
        chart = Chart(
            "bound", columns[3:4], "estimator", "points", "xy", panel="case", guides=columns[4:]
        )
        titles = [method.title for method in self.estimators]
        heading = "Σ|Bloch weight − Cholesky weight| of the averaged optimal designs"
        summary = f"Rms errors over the Bloch ball ({method_of(self.runs)} at each state)"
        return [
            Sheet("errors", summary, ["case", "bound", *titles], means, errors=margins),
            Sheet("states", "Simulated errors at each state", columns, tidy, chart, printed=False),
            Sheet("discrepancy", heading, ["random sets", "mean", "error"], discrepancy),
        ]

    def _errors(
        self, measurement: Measurement, states: Numeric, shots: Numeric, coordinates: Callable
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each estimator's mean squared error at each state, and the variance of that mean.

        The error is None for an estimator that has no such coordinates.
        """
        data_key, fit_key = jax.random.split(jax.random.key(self.seed))
        data = simulate(data_key, states, measurement, shots, batch=self.runs)
        errors, variances = {}, {}
        for method in self.estimators:
            estimator = check_estimator(method.estimator(), data)
            if coordinates is _factor and method.method == "linear":
                errors[method.title] = None
                continue
            rho = np.asarray(fit_quietly(data, estimator, fit_key).rho)
            squares = ((coordinates(rho) - coordinates(states)) ** 2).sum(-1)
            errors[method.title] = squares.mean(0)
            variances[method.title] = squares.var(0, ddof=1) / self.runs
        return errors, variances


def _factor(rho: Numeric) -> np.ndarray:
    return np.asarray(Cholesky.from_state(rho).parameters)


@compiled
def _discrepancies(keys: PRNGKeyArray, states: Numeric, shares: Numeric) -> Array:
    def one(key: PRNGKeyArray) -> Array:
        measurement = random_binary(key, 2)
        bloch, cholesky = (
            design.optimal(measurement, states, coordinates=x).weights
            for x in ("bloch", "cholesky")
        )
        return jnp.abs(shares @ (bloch - cholesky)).sum()

    return jax.lax.map(one, keys)
