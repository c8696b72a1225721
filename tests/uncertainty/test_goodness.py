import jax
import numpy as np
import pytest
from references import pauli_counts, random_state
from scipy import stats

import qtomo_jax as qtomo
from qtomo_jax.measurements import mub, pauli
from qtomo_jax.uncertainty import gill_massar, goodness_of_fit, predicted_infidelity

KEY = jax.random.key(0)


def state(rank):
    rho = random_state(rank, 4, rank)
    return rho if rank < 4 else (rho + np.eye(4) / 4) / 2


@pytest.mark.thorough
@pytest.mark.parametrize(("likelihood", "freedom"), [(None, 12), ("poisson", 20)])
def test_p_values_are_uniform_inside_the_states(likelihood, freedom):
    data = qtomo.simulate(KEY, state(4), pauli(2), 2000, batch=500, likelihood=likelihood)
    found = goodness_of_fit(data)
    assert (found.degrees_of_freedom == freedom).all()
    assert stats.kstest(found.p_value, "uniform").pvalue > 0.01
    np.testing.assert_allclose((found.residuals**2).sum((1, 2)), found.chi_squared)


@pytest.mark.long
def test_bootstrap_p_values_are_uniform_on_the_boundary():
    data = qtomo.simulate(KEY, state(1), pauli(2), 40, batch=150)
    with pytest.warns(qtomo.FitWarning, match="rough"):
        goodness_of_fit(data)
    assert stats.kstest(goodness_of_fit(data, key=KEY, resamples=99).p_value, "uniform")[1] > 0.01


def test_residuals_point_at_the_faulty_setting():
    counts = pauli_counts(0, state(4), 5000)
    counts[5] = counts[5, ::-1]
    found = goodness_of_fit(qtomo.Data(pauli(2), counts), key=KEY)
    assert found.p_value < 2e-3 and found.by_setting.argmax() == 5


def test_shot_noise_does_not_explain_james_counts():
    found = goodness_of_fit(qtomo.example(), key=KEY)
    assert found.deviance == pytest.approx(701, abs=0.5) and found.p_value < 2e-3


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [1, 2, 4])
def test_the_adequate_rank_is_the_true_one(rank):
    data = qtomo.simulate(KEY, state(rank), pauli(2), 20_000, batch=100)
    fit = qtomo.estimate(data, qtomo.MLE(rank="auto"))
    assert ((np.linalg.eigvalsh(fit.rho) > 1e-9).sum(-1) == rank).mean() >= 0.95


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [1, 2, 4])
def test_predicted_infidelity_matches_simulation(rank):
    rho, runs = state(rank), 2000
    data = qtomo.simulate(KEY, rho, pauli(2), 100_000, batch=runs)
    seen = 1 - np.asarray(qtomo.fidelity(qtomo.estimate(data, qtomo.MLE(rank=rank, tol=1e-3)), rho))
    law = predicted_infidelity(pauli(2), rho, 100_000)
    print(rank, seen.mean(), seen.std(), law)
    assert abs(seen.mean() - law.mean) < 3 * law.deviation / np.sqrt(runs)
    assert seen.std() == pytest.approx(float(law.deviation), rel=0.08)
    assert stats.kstest(seen, law.cdf).pvalue > 0.005


def test_unbiased_bases_reach_the_gill_massar_bound_at_the_centre():
    law = predicted_infidelity(mub(3), np.eye(3) / 3, 250)
    assert law.mean == pytest.approx(gill_massar(3, 1000))
    assert np.isinf(predicted_infidelity(pauli(2), state(1), 100, rank=4).mean)


@pytest.mark.long
@pytest.mark.parametrize(("fidelity", "shots"), [(0.7, 50), (0.7, 1000), (0.98, 1000), (1, 50)])
def test_p_values_are_uniform_where_the_fit_loses_rank(fidelity, shots):
    rho = qtomo.states.with_white_noise(random_state(0, 16, 1), fidelity)
    data = qtomo.simulate(KEY, rho, pauli(4), shots, batch=100)
    chances = np.asarray(goodness_of_fit(data, key=jax.random.key(1), resamples=49).p_value)
    print(fidelity, shots, (chances <= 0.1).mean(), stats.kstest(chances, "uniform").pvalue)
    assert stats.kstest(chances, "uniform").pvalue > 0.01


def test_predicted_infidelity_does_not_guess_a_rank():
    pure, mixed = np.diag([1.0, 0]), np.eye(2) / 2
    with pytest.raises(qtomo.InputError, match="must be given"):
        predicted_infidelity(pauli(1), np.stack([pure, mixed]), 100)
    with pytest.raises(qtomo.InputError, match="must be given"):
        jax.jit(lambda rho: predicted_infidelity(pauli(1), rho, 100))(pure)
