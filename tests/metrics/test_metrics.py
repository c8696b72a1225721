import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import entr

import qtomo_jax as qtomo

X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
NOISE = np.random.default_rng(0).normal(size=(9, 4, 4, 2)) @ [1, 1j]
GENERATOR = NOISE[0] + NOISE[0].conj().T
UNPHYSICAL = np.array([[1.05, 0.2j], [-0.2j, -0.05]])


def state(factor):
    product = factor @ factor.conj().mT
    return product / np.einsum("...ii", product)[..., None, None]


# Pure, rank two, full rank, repeated eigenvalues, a flat rank two, and maximally mixed.
SPECTRA = [[1, 0, 0, 0], [8, 2, 0, 0], [90, 6, 3, 1], [27, 1, 1, 1], [1, 1, 0, 0], [1, 1, 1, 1]]
FACTORS = np.linalg.qr(NOISE[1:7]).Q * np.sqrt(SPECTRA)[:, None]
# Moving a factor's non-zero columns keeps the rank, and splits the repeated eigenvalues.
MOTION = NOISE[7] * np.sign(SPECTRA)[:, None]
OTHER = NOISE[8]
SIGMA = state(OTHER)


def unit(factor):
    return factor / np.linalg.norm(factor, axis=(-2, -1), keepdims=True)


def root_fidelity(factor, other=OTHER):
    return np.linalg.svdvals(unit(factor).conj().mT @ unit(other)).sum(-1)


def purity(factor):
    return (np.linalg.svdvals(unit(factor)) ** 4).sum(-1)


def concurrence(factor):
    values = np.linalg.svdvals(unit(factor).mT @ np.kron(Y, Y) @ unit(factor))
    return np.maximum(values[:, 0] - values[:, 1:].sum(-1), 0)


def formation(factor):
    x = (1 + np.sqrt(1 - concurrence(factor) ** 2)) / 2
    return (entr(x) + entr(1 - x)) / np.log(2)


def negativity(factor):
    transposed = state(factor).reshape(-1, 2, 2, 2, 2).swapaxes(2, 4).reshape(-1, 4, 4)
    return (np.linalg.svdvals(transposed).sum(-1) - 1) / 2


def information(factor):
    vectors, singular, _ = np.linalg.svd(unit(factor))
    a, b = singular[:, :, None] ** 2, singular[:, None, :] ** 2
    elements = abs(vectors.conj().mT @ GENERATOR @ vectors) ** 2
    return 2 * ((a - b) ** 2 / (a + b + 1e-300) * elements).sum((1, 2))


# Each metric with its further arguments, and a reference that works on a factor of the state.
CASES = {
    "fidelity": ([SIGMA], lambda f: root_fidelity(f) ** 2),
    "bures_distance": ([SIGMA], lambda f: np.sqrt(2 - 2 * root_fidelity(f))),
    "trace_distance": ([SIGMA], lambda f: np.linalg.svdvals(state(f) - SIGMA).sum(-1) / 2),
    "purity": ([], purity),
    "linear_entropy": ([], lambda f: 4 / 3 * (1 - purity(f))),
    "entropy": ([], lambda f: entr(np.linalg.svdvals(unit(f)) ** 2).sum(-1) / np.log(2)),
    "concurrence": ([], concurrence),
    "tangle": ([], lambda f: concurrence(f) ** 2),
    "entanglement_of_formation": ([], formation),
    "negativity": ([], negativity),
    "quantum_fisher_information": ([GENERATOR], information),
}


def difference(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


def values_and_slopes(metric, rho, velocity):
    """Each member of a batch along its own line, in reverse mode."""

    def total(t):
        values = metric(rho + t[:, None, None] * velocity)
        return values.sum(), values

    return jax.jit(jax.grad(total, has_aux=True))(np.zeros(len(rho)))[::-1]


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_at_pure_and_degenerate_states(name):
    arguments, reference = CASES[name]
    values, slopes = values_and_slopes(
        lambda rho: getattr(qtomo, name)(rho, *arguments),
        state(FACTORS),
        difference(lambda t: state(FACTORS + t * MOTION)),
    )
    assert_allclose(values, reference(FACTORS), atol=1e-12)
    assert_allclose(slopes, difference(lambda t: reference(FACTORS + t * MOTION)), atol=1e-7)


def test_fidelity_gradient_in_its_second_state_when_both_are_deficient():
    other = FACTORS[1][::-1]
    values, slopes = values_and_slopes(
        lambda sigma: qtomo.fidelity(state(other), sigma),
        state(FACTORS),
        difference(lambda t: state(FACTORS + t * MOTION)),
    )
    expected = difference(lambda t: root_fidelity(FACTORS + t * MOTION, other) ** 2)
    assert_allclose(values, root_fidelity(FACTORS, other) ** 2, atol=1e-12)
    assert_allclose(slopes, expected, atol=1e-7)


def test_fidelity_slope_and_curvature_between_nearly_pure_states():
    basis = np.linalg.qr(NOISE[0, :2, :2]).Q

    def fidelity(p, q):
        return qtomo.fidelity(*((basis * jnp.array([1 - x, x])) @ basis.conj().T for x in (p, q)))

    derivatives = jax.jit(jax.value_and_grad(jax.grad(fidelity)))
    # F = (√(pq) + √((1 − p)(1 − q)))², whose slope at q = 4p tends to 1.
    assert derivatives(1e-9, 4e-9)[0] == pytest.approx(1, abs=1e-5)
    assert_allclose(derivatives(0.5, 0.2), [2 * 0.2 - 1, -4 * np.sqrt(0.2 * 0.8)])


def test_entanglement_of_werner_states_and_at_the_ends_of_its_range():
    weights = np.array([0, 0.2, 0.5, 0.9, 1])
    rho = qtomo.states.werner(weights)
    assert_allclose(qtomo.concurrence(rho), np.maximum(3 * weights - 1, 0) / 2, atol=1e-14)
    assert_allclose(qtomo.negativity(rho), np.maximum(3 * weights - 1, 0) / 4, atol=1e-14)

    def along(angle):
        return qtomo.entanglement_of_formation([jnp.cos(angle), 0, 0, 1j * jnp.sin(angle)])

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(np.array([0, np.pi / 4]))
    assert_allclose(values, [0, 1], atol=1e-14)
    assert_allclose(slopes, 0, atol=1e-12)


def test_negativity_across_a_chosen_cut_of_qudits():
    ket = np.kron([0.6, 0.8j], np.eye(3).ravel() / 3**0.5)
    assert qtomo.negativity(ket, dims=(2, 3, 3)) == pytest.approx(0, abs=1e-14)
    assert qtomo.negativity(ket, [0, 2], dims=(2, 3, 3)) == pytest.approx(1)


def test_pure_states_sit_exactly_at_the_ends_of_the_range():
    kets = unit(NOISE.reshape(-1, 4, 1))
    for rho in (kets, state(kets)):
        assert (np.asarray(qtomo.fidelity(rho, rho)) == 1).all()
        assert not np.asarray(qtomo.bures_distance(rho, rho)).any()
        entropy = np.asarray(qtomo.entropy(rho))
        assert entropy.dtype == float and not entropy.any()


def test_a_rounded_ket_is_still_a_pure_state():
    ket = [0.7072, 0.7072j]
    assert qtomo.fidelity(ket, ket) == 1
    assert qtomo.linear_entropy(ket) == 0


def test_entropy_base():
    assert qtomo.entropy(np.eye(2) / 2, base=np.e) == pytest.approx(np.log(2))


@pytest.mark.parametrize("idle", [np.eye(1), np.diag([1, 0])])
def test_fidelity_gradient_of_a_rotated_qubit(idle):
    def fidelity(x):
        ket = jnp.array([jnp.cos(x / 2), -1j * jnp.sin(x / 2)])
        rho = jnp.kron(jnp.outer(ket, ket.conj()), idle)
        return qtomo.fidelity(rho, np.kron(np.diag([1, 0]), idle))

    assert jax.jit(jax.grad(fidelity))(0.5) == pytest.approx(-0.239713, abs=1e-6)


def test_gradients_at_the_maximally_mixed_qubit():
    def figures(t):
        rho = (np.eye(2) + t * X) / 2
        return qtomo.fidelity(rho, (np.eye(2) + 0.6 * X) / 2), qtomo.entropy(rho)

    values, slopes = jax.jit(lambda t: jax.jvp(figures, (t,), (1.0,)))(0.0)
    assert_allclose([values, slopes], [[0.9, 1], [0.3, 0]], atol=1e-13)


def test_a_state_rounded_to_just_outside_the_ball_is_accepted():
    rho, zero = qtomo.states.from_bloch_vector([0.70711, 0, 0.70711]), np.diag([1, 0])
    for value, expected in [
        (qtomo.fidelity(rho, np.eye(2) / 2), 0.5),
        (qtomo.trace_distance(rho, zero), np.sin(np.pi / 8)),
        (qtomo.bures_distance(rho, zero), 2 * np.sin(np.pi / 16)),
        (qtomo.purity(rho), 1),
        (qtomo.entropy(rho), 0),
        (qtomo.quantum_fisher_information(rho, Y / 2), 1),
    ]:
        assert value == pytest.approx(expected, abs=1e-4)


def test_fidelity_to_a_pure_state_stays_linear_outside_the_state_space():
    rho = np.array([UNPHYSICAL, np.diag([-0.1, 1.1])])
    values, slopes = values_and_slopes(
        lambda rho: qtomo.fidelity(rho, np.diag([1, 0])), rho, np.diag([1, -1])
    )
    assert_allclose(values, [1.05, -0.1])
    assert_allclose(slopes, 1)


def test_compiled_code_gives_nan_for_the_unphysical_member_alone():
    def figures(rho):
        mixed = np.eye(2) / 2
        return qtomo.entropy(rho), qtomo.fidelity(rho, mixed), qtomo.bures_distance(rho, [1, 0])

    values = np.array(jax.jit(figures)(np.array([UNPHYSICAL, np.eye(2) / 2])))
    assert_allclose(values, [[np.nan, 1], [np.nan, 1], [np.nan, (2 - 2**0.5) ** 0.5]])


@pytest.mark.parametrize("name", CASES)
def test_every_metric_refuses_a_matrix_that_is_not_hermitian(name):
    with pytest.raises(qtomo.InputError, match="not Hermitian"):
        getattr(qtomo, name)([[0.5, 0.5], [0, 0.5]], *CASES[name][0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qtomo.entropy(UNPHYSICAL), "positive"),
        (lambda: qtomo.fidelity(np.eye(2) / 2, UNPHYSICAL), "sigma: .*positive"),
        (lambda: qtomo.bures_distance(UNPHYSICAL, [1, 0]), "rho: .*positive"),
        (lambda: qtomo.entropy([1, 0], base=1), "base"),
        (lambda: qtomo.entropy([1, 0], base="e"), "base"),
        (lambda: qtomo.fidelity([1, 0], [1, 0, 0]), "dimension 2"),
        (lambda: qtomo.trace_distance(np.eye(4)[:2], np.eye(4)[:3]), "do not broadcast"),
        (lambda: qtomo.concurrence([1, 0]), "two qubits"),
        (lambda: qtomo.negativity(np.eye(9) / 9), "pass dims="),
        (lambda: qtomo.quantum_fisher_information([1, 0], np.eye(3)), "generator"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qtomo.InputError, match=message):
        call()
