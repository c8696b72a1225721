"""What `qtomo bench` checks and times on the device at hand."""

import statistics
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import binom

from qtomo_jax import metrics
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.io.read import example
from qtomo_jax.measurements.qubits import pauli
from qtomo_jax.model.data import Data
from qtomo_jax.model.enumeration import enumerate_outcomes
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.runtime.precision import is_single
from qtomo_jax.states.named import ghz, with_white_noise
from qtomo_jax.states.sampling import random_ket

_TIMED_SECONDS = 1.0
# A batch grows tenfold, up to so many counts, while that should keep a call below two seconds.
_QUICK_SECONDS, _MOST_COUNTS = 0.2, 4e7


class Check(NamedTuple):
    name: str
    found: float
    expected: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return abs(self.found - self.expected) <= self.tolerance


class Timing(NamedTuple):
    """In seconds. The first call includes any compilation, and `warm` is a median."""

    name: str
    fits: int
    first: float
    warm: float
    converged: int


def checks_and_timings() -> Iterator[Check | Timing]:
    """Every check and every timing, as it is made."""
    tolerance = 1e-3 if is_single() else 1e-4
    outcomes = enumerate_outcomes(pauli(1), 30)
    timing, fits = _timed("1 qubit, all outcomes of 30 shots", outcomes)
    yield timing
    yield Check("Schmied 2016: rms error at |0⟩", _error_at_zero(outcomes, fits), 0.0867, tolerance)
    timing, fit = _timed("2 qubits, the counts of James 2001", example("james2001"))
    yield timing
    yield Check("James 2001: purity", float(metrics.purity(fit)), 0.93206, tolerance)
    yield Check("James 2001: concurrence", float(metrics.concurrence(fit)), 0.92087, tolerance)
    for qubits, batch in ((2, 10_000), (4, 300)):
        while True:
            timing, _ = _timed(f"{qubits} qubits, a batch", _ghz_counts(qubits, batch))
            yield timing
            if timing.warm > _QUICK_SECONDS or 10 * batch * 6**qubits > _MOST_COUNTS:
                break
            batch *= 10
    ket = np.asarray(random_ket(jax.random.key(0), 2**6))
    exact = 1000 * np.asarray(pauli(6).probabilities(with_white_noise(ket, 0.8)))
    timing, fit = _timed("6 qubits, expected counts", Data(pauli(6), exact))
    yield timing
    found = float(np.vdot(ket, np.asarray(fit.rho) @ ket).real)
    yield Check("6 qubits: fidelity from expected counts", found, 0.8, 10 * tolerance)


def _timed(name: str, data: Data) -> tuple[Timing, Estimate]:
    times: list[float] = []
    fit = None
    while fit is None or sum(times[1:]) < _TIMED_SECONDS:
        began = time.perf_counter()
        fit = jax.block_until_ready(fit_quietly(data, MLE()))
        times.append(time.perf_counter() - began)
    converged = np.asarray(fit.status.code) == 0
    warm = statistics.median(times[1:])
    return Timing(name, converged.size, times[0], warm, int(converged.sum())), fit


def _error_at_zero(outcomes: Data, fits: Estimate) -> float:
    """In that state, X and Y are fair coins, and Z always gives its first outcome."""
    probabilities = binom.pmf(np.asarray(outcomes.counts)[..., 0], 30, [0.5, 0.5, 1]).prod(-1)
    squares = (abs(np.asarray(fits.rho) - np.diag([1, 0])) ** 2).sum((1, 2)) / 2
    return float(np.sqrt(probabilities @ squares))


def _ghz_counts(qubits: int, batch: int) -> Data:
    """Drawn by NumPy, so that every device fits the same counts."""
    probabilities = np.asarray(
        pauli(qubits).probabilities(with_white_noise(ghz(qubits), 0.8)), float
    )
    probabilities = probabilities / probabilities.sum(-1, keepdims=True)
    return Data(
        pauli(qubits), np.random.default_rng(0).multinomial(1000, probabilities, (batch, 3**qubits))
    )
