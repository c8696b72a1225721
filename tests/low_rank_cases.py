"""Counts on which a fit of low rank is right or wrong, to measure how often it warns."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np

import qtomo_jax as qtomo
from qtomo_jax import measurements, states


class Case(NamedTuple):
    qubits: int
    state: str  # "ghz" or "haar"
    second: float  # the weight of a second ket; for GHZ, that of the opposite phase
    rank: int
    settings: int
    shots: int
    is_ample: bool  # with the settings that see a GHZ state's phase


class Outcome(NamedTuple):
    error: float
    warning: str


def kets(case, generator):
    dim = 2**case.qubits
    if case.state == "haar":
        return np.linalg.qr(generator.normal(size=(dim, 2, 2)) @ [1, 1j])[0]
    pair = np.zeros((dim, 2), complex)
    pair[0], pair[-1] = 1, np.exp(0.7j) * np.array([1, -1])
    return pair / 2**0.5


def run(case, seed):
    """The error is that of the fidelity to the first ket, or the infidelity to the truth."""
    generator = np.random.default_rng([seed, case.qubits, case.settings])
    pair = kets(case, generator)
    truth = states.Factored(pair * np.sqrt([1 - case.second, case.second]), 0.03)
    letters = generator.choice(list("XYZ"), (case.settings, case.qubits))
    if case.is_ample:
        letters[:16] = generator.choice(list("XY"), (16, case.qubits))
    measurement = measurements.pauli(case.qubits, list(map("".join, letters)))
    chances = np.asarray(measurement.probabilities(truth)).clip(0)
    counts = generator.multinomial(case.shots, chances / chances.sum(-1, keepdims=True))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = qtomo.estimate(qtomo.Data(measurement, counts), qtomo.LowRank(case.rank))
    shift = qtomo.fidelity(fit, pair[:, 0]) - qtomo.fidelity(truth, pair[:, 0])
    error = max(abs(float(shift)), 1 - float(qtomo.fidelity(fit, truth)))
    return Outcome(error, " ".join(str(x.message) for x in caught))


def cases(qubits):
    ample, few, shots = {5: (100, 20, 300), 8: (100, 20, 2000), 12: (60, 20, 20_000)}[qubits]
    for state, (second, rank) in itertools.product(("ghz", "haar"), [(0, 1), (0.25, 2)]):
        yield Case(qubits, state, second, rank, ample, shots, True)
    for state, second in itertools.product(("ghz", "haar"), (0.1, 0.25)):
        yield Case(qubits, state, second, 1, ample, shots, True)
    for second, rank in (0, 1), (0.25, 1), (0.25, 2):
        yield Case(qubits, "ghz", second, rank, few, shots, False)
    yield Case(qubits, "haar", 0, 1, 3, shots, False)
