"""The counts that the suites fit, and how good a fit of them is."""

import jax
import numpy as np

import qtomo_jax as qtomo
from bench.fitters import qubit_count


def ghz_counts(qubits: int, batch: int | None = None) -> np.ndarray:
    """GHZ at fidelity 0.8, 1,000 shots a setting."""
    ket = qtomo.states.ghz(qubits) if qubits > 1 else qtomo.states.product("+")
    return _counts(qtomo.states.with_white_noise(ket, 0.8), 1000, batch)


def w_counts(qubits: int) -> np.ndarray:
    """0.9 W + 0.1 I/d, 100 shots a setting."""
    state = qtomo.states.with_white_noise(qtomo.states.w(qubits), 0.9 + 0.1 / 2**qubits)
    return _counts(state, 100, None)


def _counts(rho: jax.Array, shots: int, batch: int | None) -> np.ndarray:
    measurement = qtomo.measurements.pauli(qubit_count(rho))
    return np.asarray(
        qtomo.simulate(jax.random.key(1), rho, measurement, shots, batch=batch).counts
    )


def shortfall(counts: np.ndarray, rho: np.ndarray) -> float:
    """How far the log-likelihood lies below that of a fit certified to 1e-6."""
    data = qtomo.Data(qtomo.measurements.pauli(qubit_count(counts)), counts)
    best = qtomo.estimate(data, qtomo.MLE(tol=1e-6))
    return float(qtomo.log_likelihood(data, best) - qtomo.log_likelihood(data, rho))
