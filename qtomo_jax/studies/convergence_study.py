"""The `convergence` study: how fast each adaptive protocol closes in on the true state."""

import itertools
import math
from typing import Any, Literal

import jax
import numpy as np
import pydantic

from qtomo_jax import adaptive
from qtomo_jax.errors import InputError
from qtomo_jax.estimators.misfit import asymptotic
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.model.data import replace
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.numerics.formatting import with_error
from qtomo_jax.priors.base import density_of
from qtomo_jax.priors.notation import parse_prior
from qtomo_jax.studies.adaptive_runs import AdaptiveStudy, fit_power_law, squared_distances
from qtomo_jax.studies.performance import method_of
from qtomo_jax.studies.work import Work
from qtomo_jax.uncertainty import gill_massar

_TESTED_STEPS = 12


class Config(AdaptiveStudy):
    states: list[str] = pydantic.Field(min_length=1)  # priors to draw them from
    divisors: list[pydantic.PositiveInt] = pydantic.Field([30], min_length=1)
    rank: int | Literal["auto"] | None = None
    fit_from: pydantic.PositiveInt
    at: pydantic.PositiveInt  # the N at which to quote the distance

    def run(self, work: Work) -> list[Sheet]:
        if max(2 * self.fit_from, self.at) > self.total:
            raise InputError("total: expected at least `at`, and twice `fit_from`")
        dim, cases = (
            math.prod(self.dims),
            list(itertools.product(self.states, self.protocols, self.divisors)),
        )
        found = work.map("Protocols", lambda case: self._rows(dim, *case), cases)
        fits, curves, tests = ([row for part in found for row in part[i]] for i in range(3))
        start = ["states", "protocol", "N"]
        shared: dict[str, Any] = {"by": "protocol", "panel": "states"}
        chart = Chart("N", ["distance"], log="xy", error="error", guides=["Gill-Massar"], **shared)
        finals = [[*row[:3], row[-1]] for row in curves if row[2] < self.total]
        title = f"Mean squared Bures distance; c·N^a from {self.fit_from:,} to {self.total:,}"
        title += f" ({method_of(self.runs)}, with standard errors)"
        header = [*start[:2], f"at {self.at:,}", "c", "a", "projectors", "fits cut short"]
        return [
            Sheet("power-laws", title, header, fits),
            Sheet(
                "convergence",
                "Mean squared Bures distance to the true state",
                [*start, "distance", "error", "Gill-Massar"],
                [row[:-1] for row in curves],
                chart,
                printed=False,
            ),
            Sheet(
                "to-final",
                "Mean squared Bures distance to the final estimate",
                [*start, "distance"],
                finals,
                Chart("N", ["distance"], log="xy", **shared),
                printed=False,
            ),
            Sheet(
                "p-values",
                "Median p-value of Pearson's χ²",
                [*start, "p-value"],
                tests,
                Chart("N", ["p-value"], log="x", **shared),
                printed=False,
            ),
        ]

    def _rows(self, dim: int, name: str, protocol: str, divisor: int) -> list[list[Any]]:
        prior = parse_prior(name)
        states = prior.sample(jax.random.key(self.seed), dim, batch=self.runs)
        runs = self._simulate(states, protocol, self.rank, divisor)
        label = [name, protocol + f", N/{divisor}" * (len(self.divisors) > 1)]
        truth, final = (squared_distances(runs, x) for x in (states, runs.estimates[:, -1]))
        limit = gill_massar(dim, runs.shots, rank=density_of(prior, dim).rank)
        columns = truth.mean(0), truth.std(0, ddof=1) / self.runs**0.5, limit, final.mean(0)
        return [
            [label + self._fitted(runs, truth)],
            [[*label, *row] for row in zip(runs.shots, *columns, strict=True)],
            [label + row for row in self._p_values(runs)],
        ]

    def _fitted(self, runs: adaptive.Runs, truth: np.ndarray) -> list[Any]:
        late = runs.shots >= self.fit_from
        law = fit_power_law(runs.shots[late], truth[:, late])
        quoted = np.array([np.interp(math.log(self.at), np.log(runs.shots), x) for x in truth])
        return [
            with_error(quoted.mean(), quoted.std(ddof=1) / self.runs**0.5),
            with_error(law.factor, law.factor_error),
            with_error(law.exponent, law.exponent_error),
            runs.counts[0].size,
            int((runs.status == "step limit").sum()),
        ]

    def _p_values(self, runs: adaptive.Runs) -> list[list[Any]]:
        length, dim = runs.counts.shape[1:]
        steps = np.unique(
            np.linspace(min(2 * dim, length - 1), length - 1, _TESTED_STEPS).astype(int)
        )
        probabilities, so_far = [], (np.arange(length) <= steps[:, None])[..., None]
        for run in map(runs.__getitem__, range(self.runs)):
            data = replace(run.data, counts=run.data.counts * so_far)
            fit = Estimate(run.estimates[steps], run.status[steps])
            probabilities.append(
                asymptotic(data, fit, MLE(rank=self.rank).method_for(data)).p_value
            )
        medians = np.ma.median(np.ma.masked_invalid(probabilities), 0).filled(np.nan)
        return [list(row) for row in zip(runs.shots[steps], medians, strict=True)]
