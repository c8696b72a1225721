"""One fit of a channel at a gap of 0.1, beside the fitters of qiskit-experiments."""

import functools
import itertools

import numpy as np

from bench.fitters import Fit, library, qubit_count
from bench.harness import gains, measure, print_table

# The share of damping and of white noise, and the shots of each setting.
_WEAK, _STRONG = (0.02, 1000), (0.2, 10_000)


def random_gate(generator: np.random.Generator, dim: int) -> np.ndarray:
    return np.linalg.qr(generator.normal(size=(dim, dim, 2)) @ [1, 1j])[0]


def gate_counts(qubits: int, noise: float, shots: int) -> np.ndarray:
    """Of a random unitary, followed by damping on each qubit and by white noise."""
    qtomo, generator, dim = library(), np.random.default_rng(0), 2**qubits
    unitary = random_gate(generator, dim)
    damping = qtomo.channels.tensor(*[qtomo.channels.amplitude_damping(noise)] * qubits)
    choi = qtomo.channels.compose(unitary, damping, qtomo.channels.depolarising(noise, dim))
    probabilities = np.asarray(qtomo.measurements.pauli_process(qubits).probabilities(choi))
    return generator.multinomial(shots, probabilities / probabilities.sum(-1, keepdims=True))


def ours(counts: np.ndarray) -> Fit:
    qtomo = library()
    measurement, estimator = (
        qtomo.measurements.pauli_process(qubit_count(counts)),
        qtomo.MLE(tol=0.1),
    )

    def fit() -> tuple[object, ...]:
        found = qtomo.estimate(qtomo.Data(measurement, counts), estimator)
        return np.asarray(found.choi), np.asarray(found.certified), np.asarray(found.steps)

    return fit


def _qiskit(counts: np.ndarray, fitter: str) -> Fit:
    from qiskit_experiments.library.tomography import basis, fitters

    qubits = qubit_count(counts)
    settings = np.array(list(itertools.product([1, 2, 0], repeat=qubits)))[:, ::-1]
    inputs = np.array(list(itertools.product(range(4), repeat=qubits)))[:, ::-1]
    return functools.partial(
        getattr(fitters, fitter),
        counts[None].astype(int),
        counts.sum(-1),
        np.tile(settings, (len(inputs), 1)),
        np.repeat(inputs, len(settings), 0),
        measurement_basis=basis.PauliMeasurementBasis(),
        preparation_basis=basis.PauliPreparationBasis(),
    )


def cvxpy_gaussian_lstsq(counts: np.ndarray) -> Fit:
    return _qiskit(counts, "cvxpy_gaussian_lstsq")


def linear_inversion(counts: np.ndarray) -> Fit:
    return _qiskit(counts, "linear_inversion")


def main() -> None:
    rows = []
    for qubits, rival in enumerate([cvxpy_gaussian_lstsq] * 2 + [linear_inversion], 1):
        rows.append(
            [qubits, f"`{rival.__name__}`", gains(rival, ours, gate_counts(qubits, *_WEAK))]
        )
    print_table(
        "One fit of a gate, beside qiskit-experiments",
        ["Qubits", "Its fitter", "Times faster"],
        rows,
    )
    rows = []
    for qubits, case in [*itertools.product((1, 2, 3), (_WEAK, _STRONG)), (4, _WEAK)]:
        timing = measure(ours, gate_counts(qubits, *case), limit=600)
        rows.append([qubits, *case, *(timing.result or [""] * 3)[1:], *timing.cells()])
    print_table(
        "One fit of a channel",
        ["Qubits", "Noise", "Shots", "Certified", "Steps", "Warm", "First call", "Peak memory"],
        rows,
    )
