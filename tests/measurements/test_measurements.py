import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qtomo_jax as qtomo

measurements = qtomo.measurements
EIGENKETS = np.array([[[1, 1], [1, -1]], [[1, 1j], [1, -1j]], 2**0.5 * np.eye(2)]) / 2**0.5
LETTERS = dict(zip("DALRHV", EIGENKETS.reshape(6, 2), strict=True))
# James et al. 2001, Table 1: the settings, and each letter's half- and quarter-wave angles.
JAMES = ["HH", "HV", "VV", "VH", "RH", "RV", "DV", "DH"]
JAMES += ["DR", "DD", "RD", "HD", "VD", "VL", "HL", "RL"]
PLATES = {"H": (45, 0), "V": (0, 0), "R": (22.5, 0), "D": (22.5, 45), "L": (22.5, 90)}


def gaussian(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


def random_state(dim):
    factor = gaussian(dim, 2)
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def projectors(kets):
    return kets[..., :, None] * kets[..., None, :].conj()


def assert_has_effects(measurement, effects):
    rho = random_state(effects.shape[-1])
    assert_allclose(measurement.effects(), effects, atol=1e-12)
    expected = np.einsum("soij,ji->so", effects, rho).real
    assert_allclose(measurement.probabilities(rho), expected, atol=1e-12)


@pytest.mark.parametrize("dim", [3, 9])  # large kets take another route
def test_kets_and_effects_follow_the_born_rule(dim):
    kets = gaussian(4, 2, dim)
    assert_has_effects(measurements.from_kets(kets), projectors(kets))
    assert_has_effects(measurements.from_effects(projectors(kets)), projectors(kets))


@pytest.mark.parametrize("qubits", [1, 2, 4])
def test_pauli_order_and_signs(qubits):
    kets = [functools.reduce(np.kron, s) for s in itertools.product(EIGENKETS, repeat=qubits)]
    pauli = measurements.pauli(qubits)
    assert_has_effects(pauli, projectors(np.array(kets)))
    labels = ["".join(label) for label in itertools.product("XYZ", repeat=qubits)]
    assert [pauli.setting_label(i) for i in range(3**qubits)] == labels


def test_probabilities_keep_batch_axes():
    kets = np.array([np.kron(LETTERS["H"], LETTERS["L"]), np.kron(LETTERS["L"], LETTERS["V"])])
    table = np.asarray(measurements.pauli(2).probabilities(kets[:, None]))
    assert table.shape == (2, 1, 9, 4)
    assert_allclose([table[0, 0, 7, 0], table[1, 0, 5, 1]], 1)  # ZY gives 00, and YZ gives 01


def test_tensor_product_of_unlike_qudits_equals_dense():
    parts = [gaussian(2, 3, 3), gaussian(3, 1, 2), gaussian(1, 2, 2), gaussian(2, 2, 3)]
    kets = np.einsum("aei,bfj,cgk,dhl->abcdefghijkl", *parts).reshape(12, 12, 36) / 4
    parts[0] = parts[0] / 4
    product = measurements.tensor_product(*map(measurements.from_kets, parts))
    assert product.dims == (3, 2, 2, 3)
    assert_has_effects(product, projectors(kets))
    assert product.rank() == 6 * 3 * 2 * 4


def test_tetrahedral_effects_are_symmetric_and_oriented_as_documented():
    effects = np.asarray(measurements.tetrahedral().effects())[0]
    assert_allclose(np.einsum("aij,bji->ab", effects, effects), (2 * np.eye(4) + 1) / 12)
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
    assert_allclose(qtomo.states.bloch_vector(2 * effects), corners)
    pairs = np.array([[np.kron(a, b) for a in effects for b in effects]])
    assert_has_effects(measurements.tetrahedral(2), pairs)


@pytest.mark.parametrize("dim", [2, 3, 4, 5, 8, 9, 16, 25, 27])
def test_bases_are_mutually_unbiased(dim):
    rows = np.asarray(measurements.mub(dim).effects()).reshape(-1, dim**2)
    expected = np.kron(1 - np.eye(dim + 1), np.full((dim, dim), 1 / dim)) + np.eye(dim**2 + dim)
    assert_allclose(rows @ rows.conj().T, expected, atol=1e-12)
    assert_allclose(rows[-dim:, :: dim + 1], np.eye(dim))


def test_qubit_unbiased_bases_are_the_pauli_ones():
    assert_allclose(measurements.mub(2).effects(), projectors(EIGENKETS), atol=1e-15)


def test_labels_and_waveplates_give_the_states_of_james():
    effects = projectors(np.array([[np.kron(LETTERS[a], LETTERS[b])] for a, b in JAMES]))
    assert_has_effects(measurements.polarisation(JAMES), effects)
    assert_has_effects(measurements.polarisation(JAMES, right="+i"), effects.conj())
    angles = np.radians([PLATES[a] + PLATES[b] for a, b in JAMES])
    assert_has_effects(measurements.waveplates(angles), effects)


def test_labels_may_repeat_and_be_lower_case():
    measurement = measurements.polarisation(["a", "R", "A"])
    assert_has_effects(measurement, projectors(np.array([[LETTERS[x]] for x in "ARA"])))
    assert [measurement.setting_label(i) for i in range(3)] == ["A", "R", "A"]


def test_waveplate_values_and_gradients_match_jones_calculus():
    def plate(angle, retardance):
        fast = np.outer(*[[np.sin(angle), np.cos(angle)]] * 2)
        return fast + np.exp(-1j * retardance) * (np.eye(2) - fast)

    def reference(angles):
        # Rows are the V port and then the H port.
        arms = [(plate(h, np.pi) @ plate(q, np.pi / 2))[::-1] for h, q in angles.reshape(2, 2)]
        return np.diag(np.kron(*arms) @ rho @ np.kron(*arms).conj().T).real

    def probabilities(angles):
        table = measurements.waveplates(angles[None], both_ports=True).probabilities(rho)
        return table[0], table[0]

    rho, angles = random_state(4), np.array([0.3, -0.7, 1.1, 0.2])
    slopes, values = jax.jit(jax.jacrev(probabilities, has_aux=True))(angles)
    expected = [(reference(angles + h) - reference(angles - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(values, reference(angles))
    assert_allclose(slopes, np.transpose(expected), atol=1e-8)


def test_ranks():
    for measurement, rank in [
        (measurements.pauli(8), 4**8),
        (measurements.mub(9), 81),
        (measurements.polarisation(JAMES), 16),
        (measurements.polarisation([a + b for a in "HVDA" for b in "HVDARL"]), 12),
        (measurements.from_kets(EIGENKETS[:2]), 3),
    ]:
        assert measurement.rank() == rank
        assert measurement.is_complete() == (rank == measurement.dim**2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: measurements.from_effects(np.eye(2)), "settings, outcomes, d, d"),
        (lambda: measurements.from_effects([[np.diag([1, -0.1])]]), "positive.*-0.1"),
        (lambda: measurements.from_effects([[[[1, 1], [0, 1]]]]), "not Hermitian"),
        (lambda: measurements.from_kets(np.eye(2)), "settings, outcomes, d"),
        (lambda: measurements.from_kets([[[np.inf, 0]]]), "finite"),
        (lambda: measurements.from_kets(EIGENKETS, dims=(3,)), "multiply to 2"),
        (lambda: measurements.pauli(0), "at least 1"),
        (lambda: measurements.pauli(40), "limit of 11"),
        (lambda: measurements.pauli(8).effects(), "limit"),
        (lambda: measurements.pauli(2).probabilities([1, 0]), "dimension 4"),
        (lambda: measurements.mub(6), "power of a prime"),
        (lambda: measurements.mub(2048), "limit"),
        (lambda: measurements.polarisation("HV"), "list of labels"),
        (lambda: measurements.polarisation(2), "list of labels"),
        (lambda: measurements.polarisation(["HV", "H"]), "differ in length"),
        (lambda: measurements.polarisation(["HX"]), "unknown label 'X'"),
        (lambda: measurements.polarisation(["H" * 40]), "limit of 11"),
        (lambda: measurements.polarisation(["H"], right="i"), "right"),
        (lambda: measurements.waveplates([[0, 0, 0]]), "2 · photons"),
        (lambda: measurements.waveplates(np.zeros((1, 80))), "limit of 11"),
        (lambda: measurements.tensor_product(np.eye(2)), "expected a Measurement"),
        (lambda: measurements.tensor_product(*[measurements.pauli(6)] * 2), "limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qtomo.InputError, match=message):
        call()
