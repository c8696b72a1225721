"""The `ranks` study: the counts that each protocol needs, against the rank of the true state."""

import itertools
import math

import numpy as np
import pydantic

from qtomo_jax.errors import InputError
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.studies.adaptive_runs import AdaptiveStudy, fit_power_law, squared_distances
from qtomo_jax.studies.performance import method_of
from qtomo_jax.studies.work import Work

_RESAMPLES = 100


class Config(AdaptiveStudy):
    """The eigenvectors are the maximally entangled Σⱼ ωʲᵏ |j, j + m⟩/√d, with k running fastest."""

    spectra: list[list[pydantic.PositiveFloat]] = pydantic.Field(min_length=1)
    distance: pydantic.PositiveFloat  # the mean squared Bures distance to reach

    def run(self, work: Work) -> list[Sheet]:
        size, dim = self.dims[0], math.prod(self.dims)
        if self.dims != [size, size] or not all(0 < len(x) <= dim for x in self.spectra):
            raise InputError(f"expected two equal dims, and spectra of 1 to {dim} eigenvalues")
        m, k, j = np.indices((size,) * 3)
        basis = np.zeros((dim, dim), complex)
        basis[j * size + (j + m) % size, m * size + k] = (
            np.exp(2j * np.pi * j * k / size) / size**0.5
        )
        cases = list(itertools.product(("full rank", "true rank"), self.spectra, self.protocols))

        def row(case: tuple[str, list[float], str]) -> list[object]:
            (estimator, spectrum, protocol), rank = case, len(case[1])
            state = (basis[:, :rank] * spectrum) @ basis[:, :rank].conj().T / sum(spectrum)
            states = np.broadcast_to(state, (self.runs, dim, dim))
            runs = self._simulate(states, protocol, rank if estimator == "true rank" else None)
            curves = squared_distances(runs, states)
            redrawn = np.random.default_rng(self.seed).choice(curves, (_RESAMPLES, self.runs))
            error = np.std([float(self._needed(runs.shots, x)[0]) for x in redrawn], ddof=1)
            return [estimator, rank, protocol, *self._needed(runs.shots, curves), round(error)]

        columns = ["estimator", "rank", "protocol", "N", "from", "standard error"]
        # The steps of earlier checkpoints have no standard error.
        rows = [[*x, None][: len(columns)] for x in work.map("Cases", row, cases)]
        title = f"Counts that reach a mean squared Bures distance of {self.distance:g}"
        title += f" ({method_of(self.runs)})"
        chart = Chart("rank", ["N"], "protocol", log="y", panel="estimator")
        return [Sheet("ranks", title, columns, rows, chart)]

    def _needed(self, shots: np.ndarray, curves: np.ndarray) -> tuple[int, str]:
        reached = curves.mean(0) <= self.distance
        if reached.any():
            return int(shots[reached.argmax()]), "simulation"
        late = shots >= shots[-1] / 10
        law = fit_power_law(shots[late], curves[:, late])
        return int((self.distance / law.factor) ** (1 / min(law.exponent, -0.1))), "extrapolation"
