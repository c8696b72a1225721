import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qtomo_jax as qtomo

states = qtomo.states
PAULIS = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def random_state(dim, rank, seed=0):
    factor = np.random.default_rng(seed).normal(size=(dim, rank, 2)) @ [1, 1j]
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("form", [qtomo.Bloch, qtomo.Cholesky])
def test_round_trip_at_every_rank(form, dim):
    # The last two have a zero first pivot and a repeated eigenvalue.
    special = [np.diag(np.eye(dim)[-1]), np.eye(dim) / dim]
    rho = np.array([random_state(dim, rank) for rank in range(1, dim + 1)] + special)
    converted = form.from_state(rho)
    assert converted.dim == dim
    assert_allclose(converted.rho, rho, atol=1e-13)


def test_bloch_basis_is_orthonormal_and_traceless():
    basis = np.asarray(qtomo.Bloch(np.eye(24)).rho) - np.eye(5) / 5
    assert_allclose(np.einsum("aij,bji->ab", basis, basis), np.eye(24), atol=1e-14)
    assert_allclose(np.einsum("aii->a", basis), 0, atol=1e-14)


def test_qubit_vectors_are_pauli_expectations():
    vector = np.array([0.2, -0.5, 0.7])
    rho = (PAULIS[0] + np.tensordot(vector, PAULIS[1:], 1)) / 2
    assert_allclose(states.from_bloch_vector(vector), rho)
    assert_allclose(states.bloch_vector(rho), vector)
    assert_allclose(qtomo.Bloch.from_state(rho).coordinates, vector / 2**0.5)


def test_cholesky_factor_and_its_derivative_match_numpy():
    rho = random_state(3, 3)
    step = random_state(3, 3, seed=1) - rho
    factor = jax.jit(lambda t: qtomo.Cholesky.from_state(rho + t * step).factor)
    value, slope = jax.jvp(factor, (0.0,), (1.0,))
    ahead, behind = np.linalg.cholesky([rho + 1e-6 * step, rho - 1e-6 * step])
    assert_allclose(value, np.linalg.cholesky(rho), atol=1e-12)
    assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("qubits", [1, 3])
def test_stokes_parameters_are_traces_with_pauli_strings(qubits):
    rho = np.array([random_state(2**qubits, rank) for rank in (1, 2, 3)])
    strings = [functools.reduce(np.kron, s) for s in itertools.product(PAULIS, repeat=qubits)]
    expected = np.einsum("bij,pji->bp", rho, strings).real
    assert_allclose(states.stokes(rho), expected, atol=1e-14)
    assert_allclose(states.from_stokes(70 * expected), rho, atol=1e-14)


def test_columns_are_read_as_kets():
    kets = np.array([[0.6, 0.8j], [0, 1]])
    expected = [[[0.36, -0.48j], [0.48j, 0.64]], [[0, 0], [0, 1]]]
    assert_allclose(states.density_matrix(kets[..., None]), expected)


def test_partial_trace_of_qudits_keeps_the_order_asked_for():
    rho = np.array([random_state(24, rank) for rank in (1, 5)])
    tensor = rho.reshape(2, *(2, 3, 4) * 2)
    middle = np.einsum("nabcaec->nbe", tensor)
    swapped = np.einsum("nabcdbf->ncafd", tensor).reshape(2, 8, 8)
    assert_allclose(states.partial_trace(rho, 1, (2, 3, 4)), middle, atol=1e-15)
    compiled = jax.jit(lambda rho: states.partial_trace(rho, [2, 0], (2, 3, 4)))
    assert_allclose(compiled(rho), swapped, atol=1e-15)


def test_partial_transpose_of_qudits():
    a, b = random_state(2, 2), random_state(3, 2)
    for subsystems, left, right in [(0, a.T, b), (1, a, b.T), ([0, 1], a.T, b.T)]:
        result = states.partial_transpose(np.kron(a, b), subsystems, (2, 3))
        assert_allclose(result, np.kron(left, right))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: states.density_matrix([1, 1]), "norm 1"),
        (lambda: states.density_matrix(np.eye(2)), "trace 1"),
        (lambda: states.density_matrix([np.nan, 1]), "finite"),
        (lambda: states.density_matrix([[1, 0], [0]]), "rectangular"),
        (lambda: states.density_matrix(1), "expected a ket"),
        (lambda: states.density_matrix([[0.6, 0.8], [1, 0]]), "as columns"),
        (lambda: qtomo.Bloch(np.zeros(4)), "d² − 1"),
        (lambda: qtomo.Cholesky(np.zeros(4)), "all zero"),
        (lambda: qtomo.Cholesky.from_state(np.diag([1.1, -0.1])), "positive"),
        (lambda: states.bloch_vector([1, 0, 0]), "one qubit"),
        (lambda: states.stokes([1, 0, 0]), "expected qubits"),
        (lambda: states.from_stokes(np.ones(8)), "4ⁿ"),
        (lambda: states.from_stokes([0, 0, 0, 1]), "intensity"),
        (lambda: states.partial_trace(np.eye(4) / 4, 2), "from 0 to 1"),
        (lambda: states.partial_trace(np.eye(4) / 4, [0, 0]), "distinct"),
        (lambda: states.partial_trace(np.eye(4) / 4, 0, (2, 3)), "multiply to 4"),
        (lambda: states.partial_trace(np.eye(9) / 9, 0, 3), "dims: .*each subsystem"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qtomo.InputError, match=message):
        call()
