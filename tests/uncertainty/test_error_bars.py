import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import born, pauli_counts, pauli_kets, random_state

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli, polarisation, with_efficiency
from qtomo_jax.measurements.optics import as_waveplates
from qtomo_jax.uncertainty import bootstrap, propagate

KEY = jax.random.key(0)
_UPPER = np.array(
    [
        [0.5069, -0.0239 + 0.0106j, -0.0412 - 0.0221j, 0.4833 + 0.0329j],
        [0, 0.0048, 0.0023 + 0.0019j, -0.0296 - 0.0077j],
        [0, 0, 0.0045, -0.0425 + 0.0192j],
        [0, 0, 0, 0.4839],
    ]
)
JAMES_PRINTED = _UPPER + np.triu(_UPPER, 1).conj().T


def population(rho):
    return rho[0, 0].real


def corner(rho):
    return rho[0]


def james_figures(rho):
    return jnp.stack([qtomo.linear_entropy(rho), qtomo.entropy(rho), qtomo.concurrence(rho)])


def test_james_error_bars_at_the_printed_matrix():
    data = qtomo.example()
    data = qtomo.Data(as_waveplates(data.measurement), data.counts)
    found = propagate(data, james_figures, at=JAMES_PRINTED, errors={"angles": np.radians(0.25)})
    np.testing.assert_allclose(found.error, [0.026, 0.048, 0.018], atol=1e-3)
    assert found.sources["counts"][0] == pytest.approx(0.016, abs=5e-4)
    np.testing.assert_allclose(found.shares["counts"] + found.shares["angles"], 1)


@pytest.mark.thorough
@pytest.mark.parametrize(("shots", "error"), [(100, 0.04), (10_000, 0.004)])
def test_a_binomial_error(shots, error):
    data = qtomo.Data(pauli(1), shots * np.array([[0.5, 0.5], [0.5, 0.5], [0.8, 0.2]]))
    assert propagate(data, population).error == pytest.approx(error, rel=1e-4)
    assert bootstrap(KEY, data, population).error == pytest.approx(error, rel=0.08)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", [qtomo.MLE(), qtomo.LinearInversion()], ids=["mle", "linear"])
@pytest.mark.parametrize("poisson", [False, pytest.param(True, marks=pytest.mark.long)])
def test_errors_match_the_scatter_of_repeated_experiments(estimator, poisson):
    rho = 0.7 * random_state(1, 2) + 0.15 * np.eye(2)
    measurement = polarisation(list("HVDRL")) if poisson else pauli(1)
    options = {"exposure": [1, 2, 1, 3, 1], "background": 300} if poisson else {}
    runs = qtomo.simulate(KEY, rho, measurement, 5000, batch=1000, **options)
    values = np.asarray(qtomo.estimate(runs, estimator).rho[:, 0])
    scatter = values.real.std(0) + 1j * values.imag.std(0)
    for found in (
        propagate(runs[0], corner, estimator),
        bootstrap(KEY, runs[0], corner, estimator),
        bootstrap(KEY, runs[0], corner, estimator, parametric=False),
    ):
        np.testing.assert_allclose(found.error, scatter, rtol=0.1)


def test_a_parameter_error_is_its_slope_times_its_deviation():
    data = qtomo.Data(with_efficiency(pauli(1), 0.8), [[50, 50], [50, 50], [70, 30]])
    found = propagate(data, population, errors={"efficiency": 0.01})
    assert found.sources["efficiency"] == pytest.approx(0.01 * 0.4 / (2 * 0.8**2))
    with pytest.raises(qtomo.InputError, match="they have efficiency"):
        propagate(data, population, errors={"angles": 0.1})


def test_the_exact_bootstrap_has_the_binomial_law():
    data = qtomo.Data(pauli(1), [[[5, 5], [4, 6], [16, 4]], [[5, 5], [4, 6], [10, 10]]])
    found = bootstrap(KEY, data, population, qtomo.LinearInversion(), confidence=0.9)
    assert found.exact
    np.testing.assert_allclose(found.error, np.sqrt([0.16 / 20, 0.25 / 20]))
    np.testing.assert_allclose(found.bias, 0, atol=1e-12)
    np.testing.assert_allclose(found.interval, [[0.65, 0.95], [0.3, 0.7]])


@pytest.mark.thorough
def test_failed_resamples_are_counted_and_reported():
    data = qtomo.Data(polarisation(list("HVDR")), [1, 0, 1, 0])
    with pytest.warns(qtomo.FitWarning, match="did not converge"):
        found = bootstrap(KEY, data, qtomo.purity, parametric=False)
    assert found.failure_rate == pytest.approx(np.exp(-2), abs=0.035)
    assert found.failures == (found.weights == 0).sum()


@pytest.mark.thorough
def test_a_batch_gives_what_its_members_give_and_spares_them_a_bad_one():
    counts = pauli_counts(0, random_state(2, 4), 500, (3,))
    counts[1] = 0
    with pytest.warns(qtomo.FitWarning):
        found = propagate(qtomo.Data(pauli(2), counts), qtomo.purity)
    alone = propagate(qtomo.Data(pauli(2), counts[2]), qtomo.purity)
    assert np.isnan(found.error[1]) and found.error[2] == pytest.approx(
        float(alone.error), rel=1e-3
    )


def test_a_bootstrap_runs_under_jit():
    def error(counts):
        return bootstrap(KEY, qtomo.Data(pauli(1), counts), population, resamples=400).error

    assert jax.jit(error)(jnp.array([[50.0, 50], [50, 50], [80, 20]])) == pytest.approx(0.04, 0.12)


def test_frequencies_have_no_error_bars():
    data = qtomo.Data(pauli(1), born(pauli_kets(1), random_state(0, 2)))
    with pytest.raises(qtomo.InputError, match="frequencies"):
        propagate(data, qtomo.purity)


@pytest.mark.long
def test_the_ion_trap_mixture(laboratory_data):
    data = qtomo.read(laboratory_data / "ion-3q/counts.csv")
    weights = np.array([0.94 / 8] * 8 + [0.03] * 2)
    found = bootstrap(KEY, data, lambda rho: rho, resamples=300, parametric=False)
    assert qtomo.purity(np.tensordot(weights, found.value, 1)) == pytest.approx(0.25229, abs=1e-4)
    error = qtomo.purity(np.tensordot(weights, found.samples, 1)).std()
    print(f"error of the mixture's purity: {error:.5f}")
    assert error == pytest.approx(0.0022, abs=3e-4)


def test_an_estimator_that_asks_for_a_key_gets_one_for_each_resample():
    class Random(qtomo.Estimator):
        def needs_key(self, data):
            return True

        def fit(self, data, *, key=None, **options):
            share = jax.random.uniform(key)
            return qtomo.Estimate(jnp.diag(jnp.array([share, 1 - share], complex)))

    found = bootstrap(KEY, qtomo.Data(pauli(1), np.full((3, 2), 500)), population, Random())
    assert found.error == pytest.approx(12**-0.5, rel=0.05)


@pytest.mark.thorough
def test_an_exposure_error_needs_poisson_counts_and_is_one_for_each_entry():
    counts, exposure = [[50, 50], [50, 50], [80, 20]], np.ones((3, 2))
    with pytest.raises(qtomo.InputError, match="poisson"):
        propagate(qtomo.Data(pauli(1), counts), population, errors={"exposure": 0.01})
    data = qtomo.Data(pauli(1), counts, exposure=exposure, likelihood="poisson")
    found = propagate(data, population, errors={"exposure": 0.01})
    assert found.sources["exposure"] > 0.8 * 0.2 * 0.01


@pytest.mark.thorough
def test_refits_of_a_pure_state_go_on_until_its_bias_is_that_of_the_optimum():
    # Refits that stopped at a gap of 3 would make these biases a quarter too large.
    data = qtomo.simulate(KEY, qtomo.states.bell(), qtomo.example().measurement, 10**7)
    usual, tight = (
        qtomo.analyse(data, x, seed=0, error_method="bootstrap", resamples=200)[0].metrics
        for x in (None, qtomo.MLE(tol=1e-3))
    )
    for figure, column in itertools.product(["purity", "entropy"], ["bias", "error"]):
        assert usual[figure][column] == pytest.approx(tight[figure][column], rel=0.04)
