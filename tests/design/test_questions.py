import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import PAULIS, born, pauli_kets, qubit, random_state, random_unitary, slope

import qtomo_jax as qtomo
from qtomo_jax import design, priors
from qtomo_jax.measurements import from_kets, pauli, pauli_process, polarisation

KEY = jax.random.key(0)
VECTOR = np.array([0.3, 0.5, -0.6])
RHO = qubit(VECTOR)
thorough = pytest.mark.thorough


def squared(estimate, truth):
    return (abs(estimate - truth) ** 2).sum()


def infidelity(estimate, truth):
    return 1 - qtomo.fidelity(estimate, truth)


def tilted(rho):
    return jnp.einsum("k,kij,ji->", np.array([0.6, 0.8, 0]), PAULIS, rho).real


def test_the_bound_on_a_function_needs_only_its_own_settings():
    deviations = np.array([0.6, 0.8]) * np.sqrt(1 - VECTOR[:2] ** 2)
    two = pauli(1, ["X", "Y"])
    assert_allclose(design.cramer_rao(two, RHO, function=tilted), 2 * deviations @ deviations)
    best = design.optimal(pauli(1), RHO, function=tilted)
    assert_allclose(best.weights, [*deviations / deviations.sum(), 0], atol=1e-5)
    assert best.converged and best.bound == pytest.approx(deviations.sum() ** 2, rel=1e-5)
    with pytest.raises(qtomo.InputError, match="do not determine this function"):
        design.cramer_rao(two, RHO, function=qtomo.purity)


@thorough
def test_the_fidelity_of_a_ghz_state_needs_five_settings():
    ket, kept = qtomo.states.ghz(3), ["XXX", "XYY", "YXY", "YYX", "ZZZ"]
    rho = np.asarray(qtomo.states.with_white_noise(ket, 0.9))
    # F is an eighth of each parity and half the chance of 000 or 111. That estimate is efficient.
    parity, ends = rho[0, 7].real * 2, rho[0, 0].real * 2
    variances = np.array([(1 - parity**2) / 64] * 4 + [ends * (1 - ends) / 4])

    def fidelity(rho):
        return qtomo.fidelity(rho, ket)

    assert_allclose(design.cramer_rao(pauli(3, kept), rho, function=fidelity), 5 * variances.sum())
    best = design.optimal(pauli(3), rho, function=fidelity)
    labels = np.array(list(map("".join, itertools.product("XYZ", repeat=3))))
    assert labels[best.weights > 1e-4].tolist() == kept
    assert best.bound == pytest.approx(np.sqrt(variances).sum() ** 2, rel=1e-5)


@thorough
def test_a_function_of_poisson_counts_pays_for_the_rate():
    bound = design.cramer_rao(polarisation(["H", "V"]), RHO, function=lambda rho: rho[0, 0])
    assert_allclose(bound, 2 * 0.2 * 0.8)
    with pytest.raises(qtomo.InputError, match="do not determine"):
        design.cramer_rao(polarisation(["H", "D"]), RHO, function=lambda rho: rho[0, 0])


@thorough
def test_the_bound_on_a_loss_is_that_of_its_second_order():
    rho = random_state(0, 4)
    plain = design.cramer_rao(pauli(2), rho)
    for loss in squared, lambda a, b: jnp.linalg.norm(a - b) ** 2 - 1:
        assert_allclose(design.cramer_rao(pauli(2), rho, loss=loss), plain, rtol=1e-8)
    assert_allclose(design.cramer_rao(pauli(2), rho, function=lambda rho: rho), plain)
    predicted = 9 * qtomo.uncertainty.predicted_infidelity(pauli(2), rho, 1).mean
    assert_allclose(design.cramer_rao(pauli(2), rho, loss=infidelity), predicted, rtol=1e-7)


@thorough
@pytest.mark.parametrize(
    ("loss", "rho"),
    [
        (qtomo.trace_distance, RHO),
        (infidelity, [0.6, 0.8j]),
        (qtomo.fidelity, RHO),
        (lambda a, b: abs((a - b)[0, 0].real), RHO),
        (lambda a, b: (x := (a - b)[0, 0].real) ** 2 * jnp.where(x > 0, 9, 1), RHO),
        (lambda a, b: (abs(a - b).sum()) ** 2, RHO),
        (lambda a, b: qtomo.trace_distance(a, b) > 0.1, RHO),
    ],
)
def test_a_loss_that_is_not_quadratic_has_no_bound(loss, rho):
    with pytest.raises(qtomo.InputError, match="grows as the square"):
        design.cramer_rao(pauli(1), rho, loss=loss)


@thorough
def test_a_question_in_ones_own_coordinates_and_its_gradient():
    def ket(x):
        return jnp.stack([jnp.cos(x[0] / 2), jnp.exp(1j * x[1]) * jnp.sin(x[0] / 2)])

    def bound(x):
        return design.cramer_rao(pauli(1), x, coordinates=ket, loss=infidelity)

    point = np.array([0.7, 1.1])
    expected = 3 * qtomo.uncertainty.predicted_infidelity(pauli(1), ket(point), 1).mean
    assert_allclose(bound(point), expected, rtol=1e-6)

    def of_function(x):
        return design.cramer_rao(pauli(1, ["X", "Y"]), RHO + x * PAULIS[1], function=tilted)

    assert_allclose(jax.grad(of_function)(0.1), slope(of_function, 0.1, 1, 1e-5), rtol=1e-7)


@thorough
@pytest.mark.parametrize("method", ["bound", "fisher", "weights"])
def test_an_average_design_for_a_function(method):
    states = qubit(np.array([VECTOR, [0.9, 0, 0.1]]))
    variances = np.array([0.36, 0.64]) * (1 - np.array([[0.3, 0.5], [0.9, 0]]) ** 2)
    roots = {
        "bound": variances.mean(0) ** 0.5,
        "fisher": (1 / variances).mean(0) ** -0.5,
        "weights": (variances**0.5 / (variances**0.5).sum(1, keepdims=True)).mean(0),
    }[method]
    found = design.average(pauli(1, ["X", "Y"]), states, function=tilted, method=method)
    assert_allclose(found.weights, roots / roots.sum(), atol=1e-5)


def test_the_closed_forms_of_the_quantum_bounds():
    states = np.stack([random_state(0, 3), random_state(1, 3, 1), np.eye(3) / 3])
    values = np.linalg.eigvalsh(states)
    helstrom = 3 - (values**2).sum(-1)
    holevo = helstrom + sum(abs(a - b) for a, b in itertools.combinations(values.T, 2))
    assert_allclose(design.quantum_bound(states, "helstrom"), helstrom, rtol=1e-10)
    assert_allclose(design.quantum_bound(states), holevo, rtol=1e-10)
    # The general formula owes nothing to the closed one.
    assert_allclose(design.quantum_bound(states, function=lambda rho: rho), holevo, rtol=1e-8)


@thorough
def test_the_quantum_bounds_on_a_function_and_on_the_infidelity():
    for kind in "helstrom", "holevo":
        assert_allclose(design.quantum_bound(RHO, kind, function=tilted), 1 - tilted(RHO) ** 2)
    # In the Bures metric, each parameter costs ¼, and a qubit's incompatibility adds r/2.
    assert_allclose(design.quantum_bound(RHO, "helstrom", loss=infidelity), 0.75, rtol=1e-7)
    holevo = 0.75 + np.linalg.norm(VECTOR) / 2
    assert_allclose(design.quantum_bound(RHO, loss=infidelity), holevo, rtol=1e-7)
    slopes = jax.grad(lambda x: design.quantum_bound(qtomo.states.werner(x)))(0.8)
    assert_allclose(slopes, 3 - 1.5 * 0.8)


def test_linear_inversion_has_its_closed_form():
    risk = design.exact_risk(pauli(1), 5, qtomo.LinearInversion(), RHO)
    assert_allclose(2 * risk, (3 - VECTOR @ VECTOR) / (2 * 5), rtol=1e-10)


@thorough
def test_the_best_povm_of_a_qubit_reaches_gill_and_massar_and_none_beats_holevo():
    start = np.random.default_rng(0).normal(size=(1, 8, 2, 2)) @ [1, 1j]
    best = design.optimise(lambda x, _: design.cramer_rao(x, RHO), design.povm, start)
    limit = (2 + np.sqrt(1 - VECTOR @ VECTOR)) ** 2 / 2
    print(f"the best POVM is {best.value / limit - 1:.1e} above Gill and Massar's value")
    assert design.quantum_bound(RHO) < limit * (1 - 1e-9) < best.value < 1.01 * limit
    for seed, dim in itertools.product(range(20), (2, 4)):
        rho = random_state(seed, dim, 1 + seed % dim)
        bases = from_kets([random_unitary(100 * seed + x, dim) for x in range(9)])
        assert design.cramer_rao(bases, rho) > design.quantum_bound(rho)


@thorough
def test_a_gates_averaged_design_is_the_mean_of_its_bounds():
    measurement, gates = pauli_process(1), qtomo.channels.random(KEY, 2, batch=2000)
    each = design.cramer_rao(measurement, gates)
    over_prior = design.average_bound(measurement, over=priors.HilbertSchmidt(), key=KEY)
    assert abs(over_prior - each.mean()) < 4 * each.std() / 256**0.5
    assert_allclose(design.average_bound(measurement, over=gates[:9]), each[:9].mean())
    skewed = qtomo.measurements.process([[1, 0], [0, 1], [0.28, 0.96], [0.8, 0.6j]], pauli(1))
    best = design.average(skewed)
    assert best.converged and best.bound < 0.995 * best.uniform_bound
    assert_allclose(design.average(skewed, method="weights").weights, best.weights, atol=2e-3)


def test_a_sweep_shows_the_bound_beside_the_estimators():
    found = qtomo.studies.sweep(KEY, pauli(1), {"tilted": RHO}, [2, 5], ["linear"])
    chances = born(pauli_kets(1), RHO)
    expected = chances.prod(-1).sum() / np.array([2, 5])
    assert_allclose([x.risk for x in found.bounds], expected)
    assert len(found.points) == 2 and repr(found).count("Cramér-Rao bound") == 2
    assert not qtomo.studies.sweep(
        KEY, pauli(1), "0@0.9", 2, ["linear"], loss=qtomo.trace_distance
    ).bounds
