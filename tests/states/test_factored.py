"""What comes from a factor agrees with the same from the whole matrix, or with a closed form."""

import functools

import jax
import numpy as np
import pytest

import qtomo_jax as qtomo
from qtomo_jax import measurements, states
from qtomo_jax.states.stokes import PAULIS

GENERATOR = np.random.default_rng(3)
CONFUSION = np.array([[[1 - a, b], [a, 1 - b]] for a, b in GENERATOR.uniform(0, 0.2, (7, 2))])
SETTINGS = ["XYZZYXY", "ZZZZZZZ", "YYXZXYZ", "YYXZXYZ", "ZXXYYZX"]


def columns(*shape):
    return GENERATOR.normal(size=shape) + 1j * GENERATOR.normal(size=shape)


def matrix_of(factor, noise):
    square = factor @ factor.conj().T
    return (1 - noise) * square / np.trace(square) + noise * np.eye(len(factor)) / len(factor)


FACTOR, OTHER = columns(128, 3) * [1, 0.6, 0.2], columns(128, 2)
OTHER = OTHER + FACTOR[:, :2]
STATE, RHO = states.Factored(FACTOR, 0.2), matrix_of(FACTOR, 0.2)


def test_the_matrix_is_the_rescaled_square_with_white_noise():
    np.testing.assert_allclose(STATE.rho, RHO, atol=1e-15)


@pytest.mark.parametrize("figure", [qtomo.purity, qtomo.linear_entropy, qtomo.entropy])
def test_mixedness(figure):
    batch = states.Factored(FACTOR, [0.2, 0.0])
    np.testing.assert_allclose(figure(batch), [figure(RHO), figure(matrix_of(FACTOR, 0))])


@pytest.mark.parametrize("figure", [qtomo.fidelity, qtomo.trace_distance, qtomo.bures_distance])
def test_distances_to_a_factor_a_ket_and_a_matrix(figure):
    ket, sigma = OTHER[:, 0] / np.linalg.norm(OTHER[:, 0]), matrix_of(OTHER, 0.4)
    assert figure(STATE, states.Factored(OTHER, 0.4)) == pytest.approx(float(figure(RHO, sigma)))
    assert figure(sigma, STATE) == pytest.approx(float(figure(RHO, sigma)))
    assert figure(ket, STATE) == pytest.approx(float(figure(RHO, ket)))


def test_reduced_states_and_expectation_values():
    np.testing.assert_allclose(
        states.partial_trace(STATE, [5, 0]), states.partial_trace(RHO, [5, 0]), atol=1e-15
    )
    labels = ["IIIIIII", "XYZIYYI", "YIIIIIZ", "ZYYXIXI"]
    operators = (functools.reduce(np.kron, PAULIS[["IXYZ".index(x) for x in y]]) for y in labels)
    expected = [np.trace(RHO @ x).real for x in operators]
    np.testing.assert_allclose(STATE.expectation(labels), expected, atol=1e-15)
    assert STATE.expectation(labels[1]) == pytest.approx(expected[1])


def test_a_few_settings_give_the_rows_of_all_settings():
    def detected(ideal):
        return measurements.with_efficiency(measurements.with_readout(ideal, CONFUSION), 0.9)

    rows = [int(x.translate(str.maketrans("XYZ", "012")), 3) for x in SETTINGS]
    for change in (lambda x: x, detected):
        expected = np.asarray(change(measurements.pauli(7)).probabilities(RHO))[rows]
        few = change(measurements.pauli(7, SETTINGS))
        np.testing.assert_allclose(few.probabilities(STATE), expected, atol=1e-15)
        np.testing.assert_allclose(few.probabilities(RHO), expected, atol=1e-15)


def test_a_few_settings_of_a_matrix_need_far_less_memory_than_all_outcomes():
    few, rho = measurements.pauli(10, ["XYZXYZXYZX"]), jax.ShapeDtypeStruct((1024, 1024), complex)
    memory = jax.jit(few.apply).lower(rho).compile().memory_analysis().temp_size_in_bytes
    assert memory < 8 * 6**10 / 10


def test_sixteen_qubits_need_no_matrix():
    state = states.Factored(states.ghz(16), 0.25)
    assert qtomo.fidelity(state, states.ghz(16)) == pytest.approx(0.75 + 0.25 / 2**16)
    assert qtomo.fidelity(states.w(16), states.product("1" + "0" * 15)) == pytest.approx(1 / 16)
    assert state.expectation("YY" + "X" * 14) == pytest.approx(-0.75)
    np.testing.assert_allclose(
        states.partial_trace(state, [0, 15]), np.diag([7, 1, 1, 7]) / 16, atol=1e-14
    )
    chances = measurements.pauli(16, ["Z" * 16]).probabilities(state)
    assert chances[0, -1] == pytest.approx(0.375 + 0.25 / 2**16)
    for needs_matrix in (qtomo.negativity, states.density_matrix, states.stokes):
        for given in (state, states.ghz(16)):
            with pytest.raises(qtomo.InputError, match="whole 65,536 × 65,536 matrix"):
                needs_matrix(given)


def test_gradients_agree_with_those_of_the_matrix():
    def figures(shift, as_state):
        state = as_state(states.Factored(FACTOR + shift * FACTOR[::-1], 0.2 + shift))
        return qtomo.entropy(state) + qtomo.fidelity(state, as_state(states.Factored(OTHER, 0.4)))

    step = 1e-5
    ends = [figures(x, lambda state: state.rho) for x in (step, -step)]
    slope = jax.jit(jax.grad(lambda x: figures(x, lambda state: state)))(0.0)
    assert slope == pytest.approx(float(ends[0] - ends[1]) / (2 * step), rel=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: states.Factored(np.ones((2, 3))), "rank of at most d"),
        (lambda: states.Factored([0, 0]), "it is zero"),
        (lambda: states.Factored([1, 0], 1.5), "from 0 to 1"),
        (lambda: STATE.expectation("XX"), "7 letters"),
        (lambda: qtomo.fidelity(STATE, [1, 0]), "dimension 128"),
        (lambda: measurements.pauli(17, ["X" * 17]), "limit of 16"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        call()
