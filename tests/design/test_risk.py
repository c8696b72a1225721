import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import qubit, random_state, random_unitary

import qtomo_jax as qtomo
from qtomo_jax import design, priors
from qtomo_jax.measurements import (
    pauli,
    pauli_process,
    polarisation,
    waveplates,
    with_channel,
    with_readout,
)
from qtomo_jax.runtime.jax_versions import enable_x64

KEY = jax.random.key(0)
LINEAR = qtomo.LinearInversion()
ANGLES = np.radians([[0, 0], [20, 0], [22.5, 45]])
thorough, long = pytest.mark.thorough, pytest.mark.long


def squared(estimate, truth):
    return (abs(estimate - truth) ** 2).sum()


def infidelity(estimate, truth):
    return 1 - qtomo.fidelity(estimate, truth)


def along_z(z):
    return qtomo.states.from_bloch_vector(jnp.array([0, 0, z]))


def sampled(function, point, repeats=20):
    """The mean of the value and the gradient over some keys, and its standard error."""
    both = jax.jit(jax.value_and_grad(function, 1))
    found = [np.append(*both(key, point)) for key in jax.random.split(KEY, repeats)]
    return np.mean(found, 0), np.std(found, 0, ddof=1) / repeats**0.5


def assert_agrees(function, point, exact, repeats=20):
    mean, error = sampled(function, point, repeats)
    print("deviations", ((mean - exact) / error).round(1), "of", error / abs(exact))
    assert (abs(mean - exact) < 4 * error).all() and error.max() < 0.1 * abs(exact).max()


@thorough
def test_a_gradient_through_sampled_counts_warns_and_names_the_risk():
    def mean_loss(z, drawn_from=along_z):
        data = qtomo.simulate(KEY, drawn_from(z), pauli(1), 10, batch=100)
        return jax.vmap(squared, (0, None))(qtomo.estimate(data, LINEAR).rho, along_z(z)).mean()

    for gradient in jax.grad(mean_loss), jax.grad(jax.jit(mean_loss)):
        with pytest.warns(qtomo.FitWarning, match=r"carry no gradient.*design\.risk"):
            gradient(0.6)
    assert np.isfinite(jax.grad(mean_loss)(0.6, lambda z: jax.lax.stop_gradient(along_z(z))))


@thorough
def test_the_slope_of_linear_inversion_is_precise_at_few_shots_and_at_many():
    def risk(key, z, shots):
        return design.risk(key, pauli(1), shots, LINEAR, along_z(z), loss=squared, runs=10_000)

    both = jax.jit(jax.value_and_grad(risk, 1))
    for shots in 10, 1e6:
        found = shots * np.array([both(key, 0.6, shots) for key in jax.random.split(KEY, 12)])
        deviations = found.std(0, ddof=1)
        print(f"{shots:g} shots: the slope's standard error is {deviations[1] / 0.6:.1%} of it")
        assert (abs(found.mean(0) - [(3 - 0.6**2) / 2, -0.6]) < 4 * deviations / 12**0.5).all()
        assert deviations[1] < 0.1 * 0.6


@pytest.mark.parametrize(
    ("estimator", "loss"),
    [
        pytest.param(LINEAR, None, marks=long, id="linear"),
        pytest.param(qtomo.MLE(), None, marks=thorough, id="mle"),
        pytest.param(qtomo.MLE(), infidelity, marks=long, id="infidelity"),
        pytest.param(qtomo.BME(integrator=qtomo.Quadrature(6)), None, marks=long, id="bayes"),
    ],
)
def test_the_risk_and_its_gradient_are_the_exact_ones(estimator, loss):
    def arguments(x):
        plates = waveplates(ANGLES + x[0] * np.eye(6)[2].reshape(3, 2), both_ports=True)
        return plates, 6, estimator, qtomo.states.from_bloch_vector(x[1:])

    exact = jax.jit(jax.value_and_grad(lambda x: design.exact_risk(*arguments(x), loss=loss)))
    both = jax.jit(
        jax.value_and_grad(lambda key, x: design.risk(key, *arguments(x), loss=loss, runs=500), 1)
    )
    for radius in 0.6, 0.99:
        point = np.append(0.05, radius * np.array([0.36, -0.48, 0.8]))
        found = [np.append(*both(key, point)) for key in jax.random.split(KEY, 40)]
        error = np.std(found, 0, ddof=1) / 40**0.5
        deviations = (np.mean(found, 0) - np.append(*exact(point))) / error
        print(f"radius {radius}: {deviations.round(1)} standard errors of {error.round(4)}")
        assert abs(deviations).max() < 4 and error.max() < 0.02


def test_the_risk_is_that_of_a_simulated_study():
    for over in qubit([0.3, 0.5, -0.6]), priors.Bures():
        value, error = design.risk(KEY, pauli(1), 50, LINEAR, over, runs=300, with_error=True)
        study = qtomo.studies.Accuracy(pauli(1), 50, LINEAR, key=KEY, runs=300)
        found = (study.average if isinstance(over, priors.Prior) else study.at)(over)
        np.testing.assert_allclose([value, error], [found.risk, found.risk_error], rtol=1e-9)


@pytest.mark.parametrize(
    ("over", "mean_square"), [(None, 0.6), (qubit(np.diag([0.1, 0.9, 0.5])), 1.07 / 3)]
)
def test_the_risk_over_the_ball_and_over_a_batch(over, mean_square):
    value, error = design.risk(KEY, pauli(1), 20, LINEAR, over, runs=20_000, with_error=True)
    assert abs(value - (3 - mean_square) / 80) < 4 * error < 0.03 * value


@thorough
def test_the_gradient_sees_outcomes_that_are_never_drawn():
    def arguments(flip):
        detectors = with_readout(pauli(1), jnp.array([[1 - flip, flip], [flip, 1 - flip]]))
        return detectors, 10, LINEAR, [1, 0]

    # The risk is (3/(1 − 2·flip)² − 1)/40.
    assert jax.grad(lambda x: design.exact_risk(*arguments(x)))(0.0) == pytest.approx(0.3)
    both = jax.jit(jax.value_and_grad(lambda key, x: design.risk(key, *arguments(x)), 1))
    for flip in 0.0, 1e-5, 0.004, 0.006:
        slopes = np.array([both(key, flip)[1] for key in jax.random.split(KEY, 30)])
        error = slopes.std(ddof=1) / 30**0.5
        assert abs(slopes.mean() - 0.3 / (1 - 2 * flip) ** 3) < 4 * error < 0.1


@long
def test_the_gradient_in_a_weight_of_zero_and_the_error_in_single_precision():
    def risk(key, weight):
        weights = jnp.array([1, 1, 1, weight])
        twice = pauli(1, list("XYZZ"))
        return design.risk(key, twice, 1000, LINEAR, along_z(0.6), weights=weights, runs=10_000)

    # Shots along Z count alike from either setting, so the risk is about that of their shares.
    exact = jax.value_and_grad(lambda x: (3 + x) * (2 + 0.64 / (1 + x)) / 4000)(0.0)
    assert_agrees(risk, 0.0, np.append(*exact), repeats=200)
    with enable_x64(False):
        many = jax.jit(
            lambda key: design.risk(key, pauli(1), 10, LINEAR, runs=10**5, with_error=True)
        )
        few = design.risk(KEY, pauli(1), 10, LINEAR, runs=10**3, with_error=True)
        assert many(KEY)[1] == pytest.approx(float(few[1]) / 10, rel=0.15)


class Rounded(qtomo.Estimator):
    """It jumps, and its derivative is zero."""

    def fit(self, data, **options):
        vector = jnp.round(2 * (data.counts @ np.array([1, -1])) / data.counts.sum(-1) + 0.1) / 2
        return qtomo.Estimate(qtomo.states.from_bloch_vector(vector))


class Looping(qtomo.Estimator):
    """It has no gradient at all."""

    def fit(self, data, **options):
        rho = LINEAR.fit(data).rho
        shrunk = jax.lax.while_loop(
            lambda x: (abs(x) ** 2).sum() > 0.8, lambda x: 0.9 * x + 0.05 * jnp.eye(2), rho
        )
        return qtomo.Estimate(shrunk)


class Failing(qtomo.Estimator):
    def fit(self, data, **options):
        return qtomo.Estimate(LINEAR.fit(data).rho, qtomo.Status(1 * (data.counts[2, 1] == 0)))


@pytest.mark.parametrize(
    "estimator",
    [
        pytest.param(x(), marks=y, id=x.__name__)
        for x, y in [(Rounded, long), (Looping, thorough), (Failing, long)]
    ],
)
def test_the_gradient_is_unbiased_for_an_estimator_that_is_not_smooth(estimator):
    exact = jax.value_and_grad(lambda z: design.exact_risk(pauli(1), 6, estimator, along_z(z)))(0.6)
    assert_agrees(
        lambda key, z: design.risk(key, pauli(1), 6, estimator, along_z(z), runs=20_000),
        0.6,
        np.append(*exact),
    )


@long
def test_the_gradient_in_a_prior_and_in_an_estimator():
    def arguments(x):
        return pauli(1), 5, qtomo.MLE(prior=priors.Hedged(x[0])), priors.Hedged(x[1])

    point = np.array([0.3, 1.2])
    exact = jax.value_and_grad(lambda x: design.exact_risk(*arguments(x)))(point)
    assert_agrees(
        lambda key, x: design.risk(key, *arguments(x), runs=4000), point, np.append(*exact)
    )


@long
@pytest.mark.parametrize("measurement", [pauli(1), polarisation(list("HVDR"))], ids=str)
def test_the_gradient_in_the_weights_is_that_of_the_bound_at_many_shots(measurement):
    rho, point = qubit([0.3, 0.5, -0.6]), np.linspace(0, 1, measurement.shape[0])
    exact = jax.value_and_grad(lambda x: design.cramer_rao(measurement, rho, jnp.exp(x)))(point)

    def risk(key, x):
        return 2e6 * design.risk(key, measurement, 1e6, LINEAR, rho, weights=jnp.exp(x), runs=4000)

    assert_agrees(risk, point, np.append(*exact))


def test_what_has_no_derivative_is_refused():
    with pytest.raises(qtomo.InputError, match="weights="):
        jax.grad(lambda shots: design.risk(KEY, pauli(1), shots, LINEAR))(10.0)


@thorough
def test_a_second_derivative_raises():
    second = jax.hessian(lambda z: design.risk(KEY, pauli(1), 10, LINEAR, along_z(z), runs=4))
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(second, 0.6)


@thorough
def test_failures_and_undefined_losses_are_told():
    with pytest.warns(qtomo.FitWarning, match="failed in 100.0% of the runs"):
        assert np.isnan(design.risk(KEY, pauli(1, ["X", "Z"]), 10, LINEAR))
    with pytest.warns(qtomo.FitWarning, match="the loss is NaN"):
        design.risk(KEY, pauli(1), 10, LINEAR, loss=infidelity)


def test_a_sampled_objective_gets_fresh_keys_and_ends_at_its_last_step():
    def objective(measurement, weights, key):
        return ((measurement.angles - 0.3) ** 2).sum() + 5 * jax.random.normal(key)

    best = design.optimise(objective, waveplates, ANGLES, steps=200, key=KEY)
    np.testing.assert_allclose(best.parameters, 0.3, atol=1e-3)
    assert 4 < best.history.std() < 6 and best.value > best.history.min() + 1
    assert best.value not in best.history
    with pytest.raises(qtomo.InputError, match=r"\(measurement, weights, key\)"):
        design.optimise(objective, waveplates, ANGLES)
    with pytest.raises(qtomo.InputError, match="one real number"):
        design.optimise(lambda *x: (objective(*x), 0), waveplates, ANGLES, key=KEY)


@long
def test_a_two_qubit_design_by_the_sampled_infidelity_beats_its_start():
    start, prior = np.stack([random_unitary(x, 4) for x in range(5)]), priors.Hedged(4)

    def objective(measurement, weights, key, **options):
        options = {"runs": 200, "loss": infidelity} | options
        return design.risk(key, measurement, 1000, qtomo.MLE(), prior, **options)

    best = design.optimise(objective, design.povm, start, steps=150, key=KEY)
    (before, first), (after, second) = (
        objective(x, None, jax.random.key(1), runs=4000, with_error=True)
        for x in (design.povm(start), best.measurement)
    )
    assert before - after > 5 * np.hypot(first, second)


@long
def test_the_risk_of_a_gate_and_its_gradient_in_a_misalignment():
    gate = qtomo.channels.compose(random_unitary(0, 2), qtomo.channels.depolarising(0.3))

    def measurement(x):
        return with_channel(pauli_process(1), qtomo.channels.amplitude_damping(x))

    # Linear inversion of a minimal measurement reaches the bound at any number of shots.
    exact = jax.value_and_grad(lambda x: design.cramer_rao(measurement(x), gate) / (2 * 12 * 30))
    assert_agrees(
        lambda key, x: design.risk(key, measurement(x), 30, LINEAR, gate, runs=2000),
        0.2,
        np.append(*exact(0.2)),
    )


@thorough
def test_the_predicted_infidelity_has_a_gradient_at_repeated_eigenvalues():
    def mean(x, start=qtomo.states.werner, rank=4):
        return qtomo.uncertainty.predicted_infidelity(pauli(2), start(x), 1000, rank=rank).mean

    assert jax.grad(mean)(0.8) == pytest.approx(0.01967, rel=1e-3)
    curvature = (mean(0.8001) - 2 * mean(0.8) + mean(0.7999)) / 1e-8
    assert jax.hessian(mean)(0.8) == pytest.approx(float(curvature), rel=1e-4)

    def turning(x):
        rotation = jnp.kron(qtomo.channels.gate("ry", x), np.eye(2))
        return rotation @ random_state(0, 4, 2) @ rotation.conj().T

    slope = (mean(0.3 + 1e-5, turning, 2) - mean(0.3 - 1e-5, turning, 2)) / 2e-5
    assert jax.grad(mean)(0.3, turning, 2) == pytest.approx(float(slope), rel=1e-5)
