import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import bloch, born, pauli_counts, pauli_kets, qubit, random_state, slope

import qtomo_jax as qtomo
from qtomo_jax import priors
from qtomo_jax.estimators.catalogue import named_estimator

PAULI = qtomo.measurements.pauli(1)
EXAMPLE = np.array([[29.0, 1], [25, 5], [15, 15]])


@pytest.mark.parametrize(
    ("method", "prior", "x", "y"),
    [
        ("projected", None, 0.8137, 0.5812),
        ("fisher", None, 0.8662, 0.4997),
        ("mle", None, 0.8479, 0.5301),
        ("mle", "hilbert-schmidt-entropy", 0.8004, 0.4941),
        ("mle", "bures-entropy", 0.8271, 0.5130),
        ("mle", "chernoff-entropy", 0.8319, 0.5167),
        ("bayes", "pure", 0.8296, 0.5178),
        ("bayes", "bures", 0.8004, 0.4955),
        ("bayes", "hilbert-schmidt", 0.7745, 0.4781),
    ],
)
def test_schmieds_example(method, prior, x, y):
    fit = qtomo.estimate(qtomo.Data(PAULI, EXAMPLE), named_estimator(method, prior=prior))
    np.testing.assert_allclose(bloch(fit.rho), [x, y, 0], atol=3e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "options", "efficiency"),
    [
        (qtomo.MLE, {}, 0.8),
        (qtomo.MLE, {"prior": priors.Hedged(0.3)}, 1.0),
        (qtomo.FisherDistance, {}, 0.8),
    ],
)
def test_the_curve_agrees_with_the_general_solver(kind, options, efficiency):
    shots = np.array([9, 40, 300])
    ups = np.random.default_rng(0).integers(1, shots, (40, 3))
    measurement = qtomo.measurements.with_efficiency(PAULI, efficiency)
    data = qtomo.Data(measurement, np.stack([ups, shots - ups], -1))
    curve = qtomo.estimate(data, kind(**options))
    general = qtomo.estimate(data, kind(**options, max_steps=5000, tol=1e-7))
    assert not curve.steps.any() and general.steps.any()
    np.testing.assert_allclose(curve.rho, general.rho, atol=2e-4)


def test_efficiency_gives_the_corrected_and_the_measured_state():
    measurement = qtomo.measurements.with_efficiency(PAULI, 0.8)
    fit = qtomo.estimate(qtomo.Data(measurement, [[60, 40], [30, 70], [74, 26]]))
    np.testing.assert_allclose(bloch(fit.rho), [0.25, -0.5, 0.6], atol=1e-6)
    np.testing.assert_allclose(bloch(measurement.as_measured(fit)), [0.2, -0.4, 0.48], atol=1e-6)


def test_a_pure_prior_is_not_unique_on_even_counts():
    with pytest.warns(qtomo.FitWarning, match="not unique"):
        qtomo.estimate(
            qtomo.Data(PAULI, [[16, 14], [17, 13], [15, 15]]), qtomo.MLE(prior=priors.Pure())
        )


def test_hedging_is_stationary_in_dimension_four():
    counts, kets = pauli_counts(0, random_state(0, 4, 1), 20), pauli_kets(2)
    data = qtomo.Data(qtomo.measurements.pauli(2), counts)
    rho = np.asarray(qtomo.estimate(data, qtomo.MLE(prior=priors.Hedged(0.5), tol=1e-6)).rho)
    pull = np.einsum("so,soi,soj->ij", counts / born(kets, rho), kets, kets.conj())
    np.testing.assert_allclose(pull + np.linalg.inv(rho) / 2, 182 * np.eye(4), atol=1e-3)


def test_a_users_weight_moves_the_maximum_and_the_mean():
    # A weight of (1 + y)^7 is seven more counts of +y.
    prior = priors.Weighted(
        priors.HilbertSchmidt(), lambda rho: 7 * jnp.log(1 + 2 * rho[1, 0].imag)
    )
    counts = np.array([[9, 4], [3, 8], [5, 6]])
    more = qtomo.Data(PAULI, counts + np.array([[0, 0], [7, 0], [0, 0]]))
    for kind in (qtomo.MLE, qtomo.BME):
        found = qtomo.estimate(qtomo.Data(PAULI, counts), kind(prior=prior))
        expected = qtomo.estimate(more, kind(prior=priors.HilbertSchmidt()))
        np.testing.assert_allclose(found.rho, expected.rho, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "estimator",
    [qtomo.BME(), qtomo.FisherDistance(), qtomo.MLE(prior=priors.EntropyWeighted(priors.Bures()))],
)
def test_gradients(estimator):
    def figure(counts):
        return qtomo.estimate(qtomo.Data(PAULI, counts), estimator).rho[1, 0].imag

    point, direction = EXAMPLE + 0.25 * np.eye(3, 2, -2), np.arange(6.0).reshape(3, 2) - 2
    found = jax.jvp(figure, (point,), (direction,))[1]
    assert found == pytest.approx(float(slope(figure, point, direction, 1e-3)), rel=2e-3)


def test_quadrature_at_one_shot_and_at_a_billion():
    flat = qtomo.BME(priors.HilbertSchmidt())
    vector = np.array([0.3, -0.5, 0.6])
    counts = [
        [[1, 0], [0, 1], [1, 0]],
        1e9 * born(pauli_kets(1), qubit(vector)),
        [[5e8, 5e8], [5e8, 5e8], [1e9, 0]],
    ]
    fit = qtomo.estimate(qtomo.Data(PAULI, counts), flat)
    np.testing.assert_allclose(bloch(fit.rho[0]), [0.2, -0.2, 0.2], atol=1e-6)  # ⟨x²⟩ in a ball
    np.testing.assert_allclose(bloch(fit.rho[1]), vector, atol=1e-7)
    np.testing.assert_allclose(2e9 * fit.covariance[1], np.diag(1 - vector**2), atol=2e-3)
    # At the surface 1 − z is 2/N for the radius, and (x² + y²)/2 with each of variance 2/(3N).
    assert 1e9 * (1 - bloch(fit.rho[2])[2]) == pytest.approx(2 + 2 / 3, rel=0.01)


@pytest.mark.long
def test_quadrature_of_poisson_counts_agrees_with_importance_sampling():
    labels, counts = ["H", "V", "D", "R"], np.array([12, 3, 9, 2])
    measurement = qtomo.measurements.polarisation(labels)
    states = np.asarray(priors.Induced(2.7).sample(jax.random.key(0), 2, batch=200_000))
    chances = np.asarray(measurement.probabilities(states))[..., 0]
    weights = ((chances / chances.sum(1, keepdims=True)) ** counts).prod(1)
    fit = qtomo.estimate(qtomo.Data(measurement, counts), qtomo.BME(priors.Induced(2.7)))
    np.testing.assert_allclose(fit.rho, np.average(states, 0, weights), atol=2e-3)
