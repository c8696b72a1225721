"""Which noise model is chosen, and what is said of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import EIGENKETS, born, pauli_counts, random_state

import qtomo_jax as qtomo
from qtomo_jax import uncertainty
from qtomo_jax.estimators.plan import plan_for
from qtomo_jax.measurements import from_effects, from_kets, pauli

COUNTS = [[50, 50], [50, 50], [9000, 1000]]
ZERO = np.diag([1.0, 0])


class Typed(qtomo.measurements.Measurement):
    kets: np.ndarray
    dims = (2,)
    shape = (3, 2)

    def apply(self, matrix):
        return jnp.einsum("soi,ij,soj->so", self.kets.conj(), matrix, self.kets).real


def as_effects(kets):
    return from_effects(np.einsum("soi,soj->soij", kets, kets.conj()))


@pytest.mark.thorough
@pytest.mark.parametrize("digits", [3, 4])
@pytest.mark.parametrize("build", [from_kets, as_effects, Typed])
def test_kets_typed_to_a_few_digits_are_a_basis(build, digits):
    data = qtomo.Data(build(EIGENKETS.round(digits)), COUNTS)
    assert data.likelihood == "multinomial"
    assert "rounding" in data.notes[0]
    found = uncertainty.unbiased(data, ZERO)
    assert (found.value, found.error) == pytest.approx((0.9, 0.003), abs=1e-6)
    assert uncertainty.lower_bound(data, ZERO) == pytest.approx(0.888, abs=5e-4)


def test_exact_kets_get_no_note():
    assert qtomo.Data(from_kets(EIGENKETS), COUNTS).notes == ()


@pytest.mark.thorough
def test_totals_that_contradict_one_rate_are_warned_of():
    lossy = from_kets(EIGENKETS * np.sqrt([1, 0.8])[:, None])
    data = qtomo.Data(lossy, COUNTS)
    for use in qtomo.estimate, lambda data: uncertainty.unbiased(data, ZERO):
        with pytest.warns(qtomo.FitWarning, match="exposure="):
            use(data)
    assert "contradict" in qtomo.analyse(data, seed=0, error_method="none")[0].warnings[0]
    assert data.likelihood == "poisson"
    assert "contradict" in data.notes[-1]
    assert not qtomo.Data(lossy, COUNTS, exposure=[1, 1, 100]).notes
    assert not qtomo.Data(lossy, COUNTS, likelihood="poisson").notes


@pytest.mark.parametrize("rate", [3, 300, 3e8])
def test_totals_that_come_from_one_rate_are_not(rate):
    kets = EIGENKETS * np.sqrt([1, 0.3])[:, None]
    means = rate * np.array([born(kets, random_state(seed, 2, 1)) for seed in range(500)])
    assert not qtomo.Data(from_kets(kets), np.random.default_rng(0).poisson(means)).notes


@pytest.mark.thorough
def test_results_name_their_noise_model():
    cases = {
        "multinomial": qtomo.Data(pauli(1), COUNTS),
        "poisson": qtomo.Data(pauli(1), COUNTS, exposure=[1, 1, 100], likelihood="poisson"),
        "gaussian": qtomo.from_expectations(["X", "Y", "Z"], [0.1, 0.2, 0.3], errors=[0.1] * 3),
    }
    for name, data in cases.items():
        fit = qtomo.estimate(data, qtomo.LinearInversion())
        assert (
            data.likelihood == fit.likelihood == uncertainty.unbiased(data, ZERO).likelihood == name
        )
        assert name in repr(fit).lower()


@pytest.mark.parametrize("method", [qtomo.MLE, qtomo.FisherDistance])
def test_tuning_never_changes_which_estimate_is_meant(method):
    data = qtomo.Data(pauli(1), [[30, 0], [25, 5], [12, 18]])
    plain = qtomo.estimate(data, method()).rho
    for tuned in method(max_steps=5000), method(solver=qtomo.ProjectedGradient(), tol=1e-9):
        np.testing.assert_allclose(qtomo.estimate(data, tuned).rho, plain, atol=1e-6)


def test_a_linear_term_tilts_the_likelihood():
    data = qtomo.Data(pauli(2), pauli_counts(0, random_state(1, 4), 200))
    method, tilt = plan_for(qtomo.MLE(tol=1e-8), data).method, 40 * random_state(2, 4, 1)
    rho = np.asarray(jax.jit(lambda h: method.fit(data, tilt=h))(tilt).rho)
    effects = np.asarray(data.measurement.effects())
    ratios = data.counts / np.einsum("soij,ji->so", effects, rho).real
    gradient = np.einsum("so,soij->ij", ratios, effects) + tilt
    assert np.linalg.eigvalsh(gradient)[-1] - np.trace(gradient @ rho).real < 1e-7
