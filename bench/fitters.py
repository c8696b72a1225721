"""Each library's fit of Pauli counts, in our order. Set-up that a user would reuse is not timed."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

Fit = Callable[[], Any]

_EIGENKETS = np.array([[[1, 1], [1, -1]], [[1, 1j], [1, -1j]], [[2**0.5, 0], [0, 2**0.5]]]) / 2**0.5


def qubit_count(counts: np.ndarray) -> int:
    return counts.shape[-1].bit_length() - 1


def library() -> Any:
    """qtomo_jax in double precision, imported only in the processes that time it."""
    import jax

    import qtomo_jax

    jax.config.update("jax_enable_x64", True)
    return qtomo_jax


def ours(counts: np.ndarray) -> Fit:
    qtomo = library()
    measurement = qtomo.measurements.pauli(qubit_count(counts))
    return lambda: np.asarray(qtomo.estimate(qtomo.Data(measurement, counts)).rho)


def one_at_a_time(counts: np.ndarray) -> Fit:
    fits = list(map(ours, counts))
    return lambda: [fit() for fit in fits]


def _qiskit(counts: np.ndarray, fitter: str) -> Fit:
    from qiskit_experiments.library.tomography import basis, fitters

    settings = np.array(list(itertools.product([1, 2, 0], repeat=qubit_count(counts))))[:, ::-1]
    paulis, preparations = basis.PauliMeasurementBasis(), np.zeros((len(counts), 0), int)

    def fit() -> np.ndarray:
        raw = getattr(fitters, fitter)(
            counts[None].astype(int),
            counts.sum(-1),
            settings,
            preparations,
            measurement_basis=paulis,
        )
        return fitters.postprocess_fitter(*raw, make_positive=True, trace=1)[0][0].data

    return fit


def qiskit_linear(counts: np.ndarray) -> Fit:
    return _qiskit(counts, "linear_inversion")


def qiskit_gaussian(counts: np.ndarray) -> Fit:
    return _qiskit(counts, "cvxpy_gaussian_lstsq")


def qiskit_least_squares(counts: np.ndarray) -> Fit:
    return _qiskit(counts, "cvxpy_linear_lstsq")


def root_tomography(counts: np.ndarray) -> Fit:
    kets = functools.reduce(np.kron, [_EIGENKETS] * qubit_count(counts))
    return root_tomography_of(kets, counts)


def root_tomography_of(kets: np.ndarray, counts: np.ndarray) -> Fit:
    from root_tomography.entity import State
    from root_tomography.estimator import reconstruct_state
    from root_tomography.experiment import Experiment

    effects = list(np.einsum("soi,soj->soij", kets, kets.conj()))
    experiment = Experiment(kets.shape[-1], State, "polynomial").set_data(proto=effects)

    def fit(table: np.ndarray) -> np.ndarray:
        experiment.set_data(nshots=list(table.sum(-1)), clicks=list(table))
        return reconstruct_state(experiment, rank="full").dm

    return lambda: np.array([fit(table) for table in counts]) if counts.ndim == 3 else fit(counts)


def kwiat(counts: np.ndarray) -> Fit:
    import QuantumTomography

    class Tomography(QuantumTomography.Tomography):
        def tomography_MLE(self, start: Any, counts: Any, kets: Any, noise: Any, *rest: Any) -> Any:
            # Version 1.2.0 raises on NumPy 2.4 unless its accidentals are flat.
            return super().tomography_MLE(start, counts, kets, np.ravel(noise), *rest)

    plus_kets = itertools.product(_EIGENKETS[:, 0], repeat=qubit_count(counts))
    settings = np.array([np.concatenate(kets) for kets in plus_kets])
    times_and_singles = np.ones((len(counts), 1 + 2 * qubit_count(counts)))

    def fit() -> np.ndarray:
        tomography = Tomography(qubit_count(counts))
        outcomes = counts.shape[-1]
        tomography.conf["NDetectors"], tomography.conf["Efficiency"] = 2, np.ones(outcomes)
        tomography.conf["Crosstalk"], tomography.conf["Window"] = (
            np.eye(outcomes),
            np.zeros(outcomes),
        )
        return tomography.StateTomography_Matrix(np.hstack([times_and_singles, counts, settings]))[
            0
        ]

    return fit


LINEAR_PEERS = {"qiskit-experiments, linear inversion": qiskit_linear}
FITTING_PEERS = {
    "qiskit-experiments, cvxpy_gaussian_lstsq": qiskit_gaussian,
    "qiskit-experiments, cvxpy_linear_lstsq": qiskit_least_squares,
    "root-tomography": root_tomography,
    "Quantum-Tomography": kwiat,
}
