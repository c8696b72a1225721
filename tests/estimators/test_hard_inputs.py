import jax
import numpy as np
import pytest
from references import ZERO_PLUS_I, bloch, born, pauli_counts, pauli_kets, random_state

import qtomo_jax as qtomo
from qtomo_jax.measurements import from_kets, pauli, polarisation

ESTIMATORS = [
    qtomo.MLE(),
    qtomo.LeastSquares(),
    qtomo.LinearInversion(),
    qtomo.ProjectedInversion(),
]
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda x: type(x).__name__)


def fit_qubit(counts, estimator=None):
    return qtomo.estimate(qtomo.Data(pauli(1), counts), estimator)


@every_estimator
def test_exact_counts_give_the_state_and_not_its_swap_or_conjugate(estimator):
    data = qtomo.Data(pauli(2), 1000 * born(pauli_kets(2), ZERO_PLUS_I))
    np.testing.assert_allclose(qtomo.estimate(data, estimator).rho, ZERO_PLUS_I, atol=1e-5)


def test_plus_y_has_a_negative_imaginary_corner():
    assert complex(fit_qubit([[50, 50], [100, 0], [50, 50]]).rho[0, 1]) == pytest.approx(
        -0.5j, abs=1e-6
    )


def test_contradictory_certainties_give_a_pure_state_that_metrics_accept():
    fit = fit_qubit([[100, 0], [50, 50], [100, 0]])
    np.testing.assert_allclose(bloch(fit.rho), [0.70711, 0, 0.70711], atol=1e-5)
    assert qtomo.entropy(fit) == pytest.approx(0, abs=1e-4)
    assert qtomo.fidelity(fit, fit) == pytest.approx(1)


def test_an_empty_setting_is_named():
    with pytest.warns(qtomo.FitWarning, match="setting Y has no data"):
        fit = fit_qubit([[50, 50], [0, 0], [100, 0]])
    assert fit.status == "not unique"
    np.testing.assert_allclose(bloch(fit.rho), [0, 0, 1], atol=1e-5)


def test_all_zeros_is_an_error():
    with pytest.raises(qtomo.InputError, match="all are zero"):
        fit_qubit(np.zeros((3, 2)))


@pytest.mark.parametrize("estimator", ESTIMATORS[::2])
def test_incomplete_projectors_name_their_rank(estimator):
    measurement = polarisation([a + b for a in "HVDR" for b in "HVD"])
    data = qtomo.Data(measurement, 1000 * measurement.probabilities(random_state(0, 4)))
    with pytest.warns(qtomo.FitWarning, match="rank 12 of 16"):
        fit = qtomo.estimate(data, estimator)
    assert fit.status == "not unique"
    assert np.isfinite(fit.rho).all()


def test_settings_and_single_projectors_agree():
    counts, tight = pauli_counts(1, random_state(1, 8, 2), 200), qtomo.MLE(tol=1e-7)
    settings = qtomo.estimate(qtomo.Data(pauli(3), counts), tight)
    projectors = qtomo.Data(from_kets(pauli_kets(3).reshape(216, 1, 8)), counts.ravel())
    np.testing.assert_allclose(qtomo.estimate(projectors, tight).rho, settings.rho, atol=1e-7)


def test_a_minimal_measurement_is_solved_at_once_where_its_inversion_is_a_state():
    measurement = polarisation([a + b for a in "HVDR" for b in "HVDR"])
    rho = 0.8 * random_state(0, 4) + 0.05 * np.eye(4)
    fit = qtomo.estimate(qtomo.Data(measurement, 1e4 * measurement.probabilities(rho)))
    assert fit.certified and fit.steps <= 8  # one round
    np.testing.assert_allclose(fit.rho, rho, atol=1e-10)


def test_only_linear_inversion_accepts_a_negative_count():
    counts = [[50, 50], [60, 40], [101, -1]]
    for estimator in ESTIMATORS[:2]:
        with pytest.raises(qtomo.InputError, match=r"raw counts.*calibration"):
            fit_qubit(counts, estimator)
    np.testing.assert_allclose(
        bloch(fit_qubit(counts, ESTIMATORS[2]).rho), [0, 0.2, 1.02], atol=1e-12
    )


@pytest.mark.parametrize("shots", [1, 1e2, 1e9])
@pytest.mark.parametrize("rank", [1, 4])
def test_exact_counts_converge_at_any_scale(shots, rank):
    rho = random_state(2, 4, rank)
    fit = qtomo.estimate(qtomo.Data(pauli(2), shots * born(pauli_kets(2), rho)))
    assert fit.converged
    np.testing.assert_allclose(fit.rho, rho, atol=2e-3 if rank == 1 else 1e-4)


@pytest.mark.parametrize("shots", [1e2, 1e9])
def test_one_step_is_cut_short(shots):
    data = qtomo.Data(pauli(2), shots * born(pauli_kets(2), random_state(2, 4, 1)))
    with pytest.warns(qtomo.FitWarning, match="cut short"):
        assert qtomo.estimate(data, qtomo.MLE(max_steps=1)).status == "step limit"


def test_bad_members_do_not_spoil_a_compiled_batch():
    good = pauli_counts(3, random_state(3, 4), 100)
    partial = good * (np.arange(9) != 4)[:, None]
    counts = np.stack([good, 0 * good, good * np.nan, -good, good, partial])
    fit = jax.jit(lambda counts: qtomo.estimate(qtomo.Data(pauli(2), counts)))(counts)
    statuses = ["converged", "no data", "invalid", "invalid", "converged", "not unique"]
    assert fit.status.tolist() == statuses
    assert np.isfinite(fit.rho).all()
    np.testing.assert_allclose(
        fit.rho[4], qtomo.estimate(qtomo.Data(pauli(2), good)).rho, atol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda data: qtomo.estimate(data, qtomo.MLE), "an instance"),
        (lambda data: qtomo.estimate(data.counts), "expected Data"),
        (lambda data: qtomo.estimate(data, qtomo.MLE(rank=3)), "at most the dimension"),
        (lambda data: qtomo.estimate(data, start=np.eye(4) / 4), "start: expected dimension 2"),
        (lambda data: qtomo.estimate(data, key=0), "PRNG key"),
        (lambda data: qtomo.MLE(solver="adam"), "optax"),
        (lambda data: qtomo.MLE(tol=-1), "tol"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        call(qtomo.Data(pauli(1), np.ones((3, 2))))
