"""The `intervals` study: how often `uncertainty.interval` holds each figure's true value."""

import itertools
import warnings
from typing import Annotated, Any, Literal, NamedTuple

import jax
import numpy as np
import pydantic
from scipy import stats

from qtomo_jax.errors import FitWarning, InputError
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.kinds.figures import Figures
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.measurements.detectors import with_readout
from qtomo_jax.measurements.observables import string_label
from qtomo_jax.measurements.optics import polarisation
from qtomo_jax.measurements.qubits import pauli
from qtomo_jax.model.data import Data
from qtomo_jax.model.expectations import from_expectations
from qtomo_jax.model.simulation import simulate
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.states.sampling import random_ket
from qtomo_jax.states.stokes import stokes
from qtomo_jax.studies.config import Section, Study
from qtomo_jax.studies.work import Work
from qtomo_jax.uncertainty.bounds import linear_figures
from qtomo_jax.uncertainty.intervals import interval

_FIGURES = ("fidelity", "trace_distance", "purity", "negativity", "entropy")
_ROUNDING = 1e-6
_MOST_KETS = 1000


class Case(NamedTuple):
    qubits: int
    state: str
    fidelity: float
    noise: str
    shots: int
    likelihood: str
    runs: int
    settings: str
    readout: float


class Grid(Section):
    """Every combination of these lists is a case.

    Multinomial counts are of Pauli tomography, and Poisson counts of products of H, V, D and R at
    the rate `shots`. Gaussian data are all Pauli expectations, with the error 1/√shots.
    The `settings` are all of those, or only those in which the first qubit, or every qubit, is not
    measured along Y. A `readout` error misreads a 0 with that probability, and a 1 with twice that.
    """

    qubits: list[Annotated[int, pydantic.Field(ge=1, le=8)]] = pydantic.Field(min_length=1)
    states: list[Literal["haar", "ghz"]] = pydantic.Field(["haar"], min_length=1)
    fidelity: list[Annotated[float, pydantic.Field(gt=0.5, le=1)]] = pydantic.Field(min_length=1)
    noise: list[Literal["white", "dephasing"]] = pydantic.Field(["white"], min_length=1)
    shots: list[pydantic.PositiveInt] = pydantic.Field(min_length=1)
    likelihood: Literal["multinomial", "poisson", "gaussian"] = "multinomial"
    runs: int = pydantic.Field(100, ge=2)
    settings: Literal["all", "no first Y", "no Y"] = "all"
    readout: float = pydantic.Field(0, ge=0, lt=0.25)

    @pydantic.model_validator(mode="after")
    def _readout_has_outcomes(self) -> "Grid":
        if self.readout and self.likelihood != "multinomial":
            raise ValueError("readout errors are simulated for multinomial counts only")
        return self

    def cases(self) -> list[Case]:
        lists = self.qubits, self.states, self.fidelity, self.noise, self.shots
        shared = self.likelihood, self.runs, self.settings, self.readout
        cases = (Case(*x, *shared) for x in itertools.product(*lists))
        return list(
            dict.fromkeys(x._replace(noise="none") if x.fidelity == 1 else x for x in cases)
        )


class Config(Study):
    grids: list[Grid] = pydantic.Field(min_length=1)
    confidence: float = pydantic.Field(0.9, gt=0, lt=1)
    resamples: pydantic.PositiveInt | None = None

    def run(self, work: Work) -> list[Sheet]:
        cases = [case for grid in self.grids for case in grid.cases()]
        found = work.map(
            "Cases", lambda index: self._simulate(index, cases[index]), range(len(cases))
        )
        rows, tidy = [], []
        for case, cells in zip(cases, found, strict=True):
            shares = (f"{cells[x]['coverage']:.1%}" if x in cells else "" for x in _FIGURES)
            error = (self.confidence * (1 - self.confidence) / case.runs) ** 0.5
            rows.append([*case, *shares, f"{error:.1%}"])
            label = f"{case.qubits} qubits, {case.likelihood}"
            tidy += [
                [*case, name, label, self.confidence, *x.values()] for name, x in cells.items()
            ]
        title = f"Coverage of {self.confidence:.0%} intervals by test inversion, in simulated runs"
        columns = [*Case._fields, "figure", "system", "level", *found[0]["purity"]]
        chart = Chart("figure", ["coverage"], "system", "points", guides=["level"])
        return [
            Sheet("coverage", title, [*Case._fields, *_FIGURES, "standard error"], rows),
            Sheet("intervals", title, columns, tidy, chart, printed=False),
        ]

    def _simulate(self, index: int, case: Case) -> dict[str, dict[str, Any]]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(self.seed), index), 3)
        target, rho = _states(keys[0], case)
        data = _experiments(keys[1], rho, case)
        functions = Figures(unknown_of(data.measurement), target).functions
        normal_width, cells = np.ptp(stats.norm.interval(self.confidence)), {}
        for name in (x for x in _FIGURES if x in functions):
            figure = functions[name]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"[\d,]+ not unique\.", FitWarning)
                found = interval(keys[2], data, figure, self.confidence, resamples=self.resamples)
            truth, values, (low, high) = (
                float(figure(rho)),
                *map(np.asarray, (found.value, found.interval.T)),
            )
            rival = linear_figures(data, target, 0.5).error if name == "fidelity" else np.nan
            cells[name] = {
                "truth": truth,
                "coverage": np.mean((low - _ROUNDING <= truth) & (truth <= high + _ROUNDING)),
                "bias": values.mean() - truth,
                "width": np.mean(high - low),
                "width from scatter": normal_width * values.std(ddof=1),
                "unbiased width": normal_width * np.mean(np.asarray(rival)),
            }
        return cells


def _states(key: Any, case: Case) -> tuple[Numeric, Numeric]:
    """The target and the truth. A Haar ket is drawn again if dephasing cannot harm it enough."""
    dim = 2**case.qubits
    ghz = np.isin(np.arange(dim), (0, dim - 1))[None] / 2**0.5 + 0j
    for ket in np.asarray(random_ket(key, dim, batch=_MOST_KETS)) if case.state == "haar" else ghz:
        target = np.outer(ket, ket.conj())
        noise = np.diag(target.diagonal()) if case.noise == "dephasing" else np.eye(dim) / dim
        if (floor := np.vdot(target, noise).real) < case.fidelity:
            return target, noise + (case.fidelity - floor) / (1 - floor) * (target - noise)
    raise InputError(f"fidelity: {case.noise} does not lower it to {case.fidelity}")


def _experiments(key: Any, rho: np.ndarray, case: Case) -> Data:
    without_y = {"all": 0, "no first Y": 1, "no Y": case.qubits}[case.settings]

    def is_kept(label: str) -> bool:
        return not {"Y", "R"} & set(label[:without_y])

    if case.likelihood == "gaussian":
        labels = {string_label(index, case.qubits): index for index in range(1, len(rho) ** 2)}
        labels = {label: index for label, index in labels.items() if is_kept(label)}
        truth, error = np.asarray(stokes(rho))[list(labels.values())], case.shots**-0.5
        values = truth + error * np.asarray(jax.random.normal(key, (case.runs, len(truth))))
        return from_expectations(list(labels), values, errors=error)
    letters = "HVDR" if case.likelihood == "poisson" else "XYZ"
    kept = list(filter(is_kept, map("".join, itertools.product(letters, repeat=case.qubits))))
    if case.likelihood == "poisson":
        measurement = polarisation(kept)
    else:
        measurement = pauli(case.qubits, kept if without_y else None)
    if flip := case.readout:
        measurement = with_readout(measurement, [[1 - flip, 2 * flip], [flip, 1 - 2 * flip]])
    return simulate(key, rho, measurement, case.shots, batch=case.runs)
