import jax
import numpy as np
import optax
import pytest
from references import born, pauli_counts, pauli_kets, random_state, random_unitary
from scipy.optimize import minimize

import qtomo_jax as qtomo
from qtomo_jax.measurements import from_effects, from_kets, mub, pauli, tensor_product

TIGHT = qtomo.MLE(tol=1e-8)
PHYSICAL = [TIGHT, qtomo.LeastSquares(tol=1e-8), qtomo.ProjectedInversion()]
physical = pytest.mark.parametrize("estimator", PHYSICAL, ids=lambda x: type(x).__name__)


def assorted_counts():
    """Twelve two-qubit data sets, of every rank, from 3 to a million shots."""
    cases = [(rank, shots) for rank in (1, 2, 3, 4) for shots in (3, 100, 10**6)]
    return np.stack([pauli_counts(i, random_state(i, 4, r), n) for i, (r, n) in enumerate(cases)])


@pytest.mark.thorough
@physical
def test_an_estimate_is_a_state_and_follows_a_swap(estimator):
    counts = assorted_counts()
    rho = np.asarray(qtomo.estimate(qtomo.Data(pauli(2), counts), estimator).rho)
    np.testing.assert_allclose(rho, rho.conj().swapaxes(1, 2), atol=1e-14)
    np.testing.assert_allclose(np.trace(rho, axis1=1, axis2=2), 1, atol=1e-13)
    assert np.linalg.eigvalsh(rho).min() > -1e-14

    def swapped(array, size):
        return array.reshape(-1, size, size, 2, 2).transpose(0, 2, 1, 4, 3).reshape(array.shape)

    other = qtomo.estimate(qtomo.Data(pauli(2), swapped(counts, 3)), estimator).rho
    np.testing.assert_allclose(other, swapped(rho, 2), atol=1e-4)


@pytest.mark.thorough
@physical
def test_an_estimate_follows_a_unitary(estimator):
    counts, unitary = assorted_counts(), random_unitary(0, 4)
    plain = qtomo.estimate(qtomo.Data(pauli(2), counts), estimator).rho
    turned = qtomo.estimate(qtomo.Data(from_kets(pauli_kets(2) @ unitary.T), counts), estimator).rho
    np.testing.assert_allclose(turned, unitary @ plain @ unitary.conj().T, atol=1e-4)


def test_a_batch_equals_a_loop_and_keeps_its_axes():
    counts = assorted_counts()
    batch = qtomo.estimate(qtomo.Data(pauli(2), counts.reshape(3, 4, 9, 4)), TIGHT)
    assert batch.gap.shape == batch.converged.shape == (3, 4)
    loop = [qtomo.estimate(qtomo.Data(pauli(2), table), TIGHT).rho for table in counts]
    np.testing.assert_allclose(batch.rho.reshape(12, 4, 4), loop, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", [TIGHT, qtomo.LinearInversion()])
def test_a_tensor_product_equals_its_dense_effects(estimator):
    product = tensor_product(mub(3), pauli(2))
    counts = qtomo.simulate(jax.random.key(0), random_state(0, 12, 3), product, 300).counts
    fits = [
        qtomo.estimate(qtomo.Data(measurement, counts), estimator).rho
        for measurement in (product, from_effects(product.effects()))
    ]
    np.testing.assert_allclose(*fits, atol=1e-7)


def test_the_gap_bounds_the_true_shortfall():
    data = qtomo.Data(pauli(2), assorted_counts())
    best = qtomo.log_likelihood(data, qtomo.estimate(data, TIGHT))
    rough = qtomo.estimate(data, qtomo.MLE(tol=20.0))
    lost = best - qtomo.log_likelihood(data, rough)
    assert lost.max() > 1e-2
    assert (lost <= rough.gap + 1e-6).all()
    assert (rough.gap <= 20).all()


def test_linear_inversion_weights_settings_by_their_shots():
    shots = np.arange(1, 10) * 20
    counts = pauli_counts(0, random_state(0, 4), shots)
    kets, weights = pauli_kets(2).reshape(36, 4), np.repeat(shots, 4) ** 0.5
    rows = np.einsum("ki,kj->kij", kets.conj(), kets).reshape(36, 16)
    expected = np.linalg.lstsq(rows * weights[:, None], counts.ravel() / weights)[0].reshape(4, 4)
    rho = qtomo.estimate(qtomo.Data(pauli(2), counts), qtomo.LinearInversion()).rho
    np.testing.assert_allclose(rho, expected, atol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [qtomo.MLE, qtomo.LeastSquares])
@pytest.mark.parametrize("rank", [1, 3])
def test_poisson_fits_with_exposure_and_background_match_scipy(kind, rank):
    rng = np.random.default_rng(4)
    kets = rng.normal(size=(14, 3, 2)) @ [1, 1j] / 2
    times, noise = rng.uniform(0.5, 2, 14), rng.uniform(5, 30, 14)
    counts = rng.poisson(400 * times * born(kets, random_state(4, 3, 1)) + noise)

    def matrix(parameters):
        factor = parameters.reshape(3, rank, 2) @ [1, 1j]
        return 400 * factor @ factor.conj().T

    def loss(parameters):
        means = times * born(kets, matrix(parameters)) + noise
        if kind is qtomo.MLE:
            return (means - counts - counts * np.log(means / counts)).sum()
        return ((means - counts) ** 2 / means).sum()

    starts = rng.normal(size=(4, 6 * rank)) / 3
    best = matrix(min((minimize(loss, x, tol=1e-9) for x in starts), key=lambda r: r.fun).x)
    data = qtomo.Data(from_kets(kets[:, None]), counts, exposure=times, background=noise)
    fit = qtomo.estimate(data, kind(rank=rank, tol=1e-7))
    np.testing.assert_allclose(fit.rho, best / np.trace(best), atol=1e-5)


def test_a_warm_start_saves_steps_and_a_wrong_pure_one_recovers():
    data = qtomo.Data(pauli(2), pauli_counts(5, random_state(5, 4, 2), 1000))
    cold = qtomo.estimate(data)
    assert qtomo.estimate(data, start=cold).steps < cold.steps / 2
    wrong = qtomo.estimate(data, start=np.diag([0, 0, 0, 1.0]))
    np.testing.assert_allclose(wrong.rho, cold.rho, atol=1e-4)


@pytest.mark.parametrize("solver", [optax.lbfgs(), optax.sgd(0.2, momentum=0.8)])
def test_optax_solvers_reach_the_certificate(solver):
    data = qtomo.Data(pauli(2), pauli_counts(5, random_state(5, 4, 2), 1000))
    fit = qtomo.estimate(data, qtomo.MLE(solver=solver))
    assert fit.certified
    np.testing.assert_allclose(fit.rho, qtomo.estimate(data).rho, atol=1e-4)


def test_an_estimator_written_outside_the_package_is_batched():
    class Halfway(qtomo.Estimator):
        def fit(self, data, **options):
            return qtomo.Estimate((qtomo.LinearInversion().fit(data).rho + np.eye(4) / 4) / 2)

    rho = random_state(6, 4)
    counts = np.stack([born(pauli_kets(2), state) for state in (rho, rho.T)])
    fit = qtomo.estimate(qtomo.Data(pauli(2), counts), Halfway())
    np.testing.assert_allclose(fit.rho[1], (rho.T + np.eye(4) / 4) / 2, atol=1e-12)


def test_new_values_of_one_shape_do_not_compile(caplog):
    counts = assorted_counts()
    qtomo.estimate(qtomo.Data(pauli(2), counts[1]), qtomo.MLE(tol=0.1))
    with jax.log_compiles():
        qtomo.estimate(qtomo.Data(pauli(2), counts[4]), qtomo.MLE(tol=0.01))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(0)
        assert caplog.records
