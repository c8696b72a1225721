"""Plain NumPy helpers that owe nothing to the library."""

import functools

import numpy as np

EIGENKETS = np.array([[[1, 1], [1, -1]], [[1, 1j], [1, -1j]], [[2**0.5, 0], [0, 2**0.5]]]) / 2**0.5
PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# |0⟩|+i⟩ differs from its swap and from its conjugate.
ZERO_PLUS_I = np.outer([1, 1j, 0, 0], [1, -1j, 0, 0]) / 2
# Of the maximum-likelihood states that the authors of the ion-trap data recorded.
ION_PURITIES = [
    *(0.88051, 0.87159, 0.88073, 0.92846, 0.92194),
    *(0.89914, 0.88546, 0.90208, 0.99964, 0.98699),
]


def pauli_kets(qubits):
    return functools.reduce(np.kron, [EIGENKETS] * qubits)


def born(kets, rho):
    return np.einsum("...i,ij,...j->...", kets.conj(), rho, kets).real.clip(0)


def random_state(seed, dim, rank=None):
    factor = np.random.default_rng(seed).normal(size=(dim, rank or dim, 2)) @ [1, 1j]
    return factor @ factor.conj().T / np.vdot(factor, factor).real


def random_unitary(seed, dim):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim, 2)) @ [1, 1j])[0]


def pauli_counts(seed, rho, shots, batch=()):
    chances = born(pauli_kets(len(rho).bit_length() - 1), rho)
    chances /= chances.sum(-1, keepdims=True)
    size = (*batch, len(chances))
    return np.random.default_rng(seed).multinomial(shots, chances, size).astype(float)


def bloch(rho):
    return np.einsum("...ij,kji->...k", np.asarray(rho), PAULIS).real


def qubit(vector):
    return (np.eye(2) + np.tensordot(vector, PAULIS, 1)) / 2


def slope(function, point, direction, step):
    """A central difference."""
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)
