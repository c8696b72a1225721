"""The `coverage` study: how often each kind of interval holds the true fidelity."""

import itertools
import math
from typing import Any

import jax
import numpy as np
import pydantic
from scipy import stats

from qtomo_jax.estimators.bayes.bme import BME
from qtomo_jax.estimators.bayes.nuts import NUTS
from qtomo_jax.estimators.bayes.posterior import Posterior
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.misfit import asymptotic
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.measurements.qubits import pauli
from qtomo_jax.metrics import fidelity
from qtomo_jax.model.data import Data
from qtomo_jax.model.simulation import simulate
from qtomo_jax.model.status import is_void
from qtomo_jax.states.named import with_white_noise
from qtomo_jax.states.sampling import random_ket
from qtomo_jax.studies.config import Sampler, Study
from qtomo_jax.studies.performance import method_of
from qtomo_jax.studies.work import Work
from qtomo_jax.uncertainty import goodness, lower_bound, propagate, unbiased, upper_bound
from qtomo_jax.uncertainty.replicas import evaluate, misfits, replicate
from qtomo_jax.uncertainty.resampling import INTERVALS, summarise

_ROUNDING = 1e-9


class Config(Study):
    """A Haar-random ket with white noise, in Pauli tomography."""

    qubits: list[pydantic.PositiveInt] = pydantic.Field(min_length=1)
    fidelity: list[float] = pydantic.Field(min_length=1)
    shots: list[pydantic.PositiveInt] = pydantic.Field(min_length=1)
    runs: int = pydantic.Field(100, ge=2)
    resamples: int = pydantic.Field(100, ge=2)
    confidence: float = pydantic.Field(0.9, gt=0, lt=1)
    nuts: Sampler = Sampler()

    def run(self, work: Work) -> list[Sheet]:
        cases = list(itertools.product(self.qubits, self.fidelity, self.shots))
        rows, tests, tidy, methods = [], [], [], []
        found = work.map(
            "Cases", lambda index: self._simulate(index, *cases[index]), range(len(cases))
        )
        for case, (intervals, probabilities) in zip(cases, found, strict=True):
            methods = list(intervals)
            shares = [_covered(ends, case[1]) for ends in intervals.values()]
            rows.append([*case, *(f"{share:.0%}" for share in shares)])
            label = f"F = {case[1]:g}, {case[2]} shots"
            for (name, ends), share in zip(intervals.items(), shares, strict=True):
                width = np.diff(ends).mean()
                tidy.append([f"{case[0]} qubits", label, name, share, width, self.confidence])
            rejections = np.mean(probabilities <= 1 - self.confidence)
            tests.append([*case, f"{rejections:.0%}", stats.kstest(probabilities, "uniform")[1]])
        error = math.sqrt(self.confidence * (1 - self.confidence) / self.runs)
        how = f"({method_of(self.runs)}; standard error about {error:.1%})"
        title = f"Coverage of {self.confidence:.0%} intervals for the fidelity {how}"
        chart = Chart("method", ["coverage"], "case", "points", panel="system", guides=["level"])
        columns, named = ["qubits", "fidelity", "shots"], ["system", "case", "method"]
        uniformity = [f"p ≤ {1 - self.confidence:.2g}", "Kolmogorov-Smirnov p"]
        return [
            Sheet("coverage", title, [*columns, *methods], rows),
            Sheet(
                "intervals",
                title,
                [*named, "coverage", "width", "level"],
                tidy,
                chart,
                printed=False,
            ),
            Sheet(
                "p-values", f"Goodness of fit of the true model {how}", columns + uniformity, tests
            ),
        ]

    def _simulate(
        self, index: int, qubits: int, truth: float, shots: int
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        key = jax.random.fold_in(jax.random.key(self.seed), index)
        keys, level = jax.random.split(key, 4), self.confidence
        ket = random_ket(keys[0], 2**qubits)
        data = simulate(
            keys[1], with_white_noise(ket, truth), pauli(qubits), shots, batch=self.runs
        )
        figure, fit = jax.tree_util.Partial(fidelity, sigma=ket), fit_quietly(data, MLE())
        value, void = evaluate(figure, fit.rho), is_void(fit.status)
        drawn = replicate(keys[2], data, fit, figure, MLE(), self.resamples, tested=True)
        redrawn = replicate(keys[2], data, fit, figure, MLE(), self.resamples, parametric=False)
        bounds = [bound(data, ket, (1 + level) / 2) for bound in (lower_bound, upper_bound)]
        intervals = {
            "propagated": self._normal(propagate(data, figure)),
            **{kind: summarise(value, void, drawn, level, kind).interval for kind in INTERVALS},
            "non-parametric": summarise(value, void, redrawn, level, "basic").interval,
            "Bures": self._posterior(keys[3], data).summary(figure, level).interval,
            "unbiased": self._normal(unbiased(data, ket)),
            "Hoeffding": np.stack(bounds, -1),
        }
        found = asymptotic(data, fit, MLE().method_for(data))
        probabilities = np.asarray(goodness.resampled(found, misfits(data, fit.rho), drawn).p_value)
        return {name: np.asarray(ends) for name, ends in intervals.items()}, probabilities

    def _normal(self, found: Any) -> np.ndarray:
        return np.asarray(found.value)[:, None] + np.outer(
            found.error, stats.norm.interval(self.confidence)
        )

    def _posterior(self, key: Any, data: Data) -> Posterior:
        sampler = None if data.measurement.dim == 2 else NUTS(**self.nuts.model_dump())
        return fit_quietly(data, BME(integrator=sampler), key)  # pyright: ignore[reportReturnType]


def _covered(ends: np.ndarray, truth: float) -> float:
    return float(np.mean((ends[:, 0] - _ROUNDING <= truth) & (truth <= ends[:, 1] + _ROUNDING)))
