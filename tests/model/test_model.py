import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import qtomo_jax as qtomo
from qtomo_jax.runtime.jax_versions import enable_x64

PAULI = qtomo.measurements.pauli(1)
FILTERS = qtomo.measurements.polarisation(["H", "V", "D", "R"])
RHO = np.array([[0.85, 0.1 + 0.25j], [0.1 - 0.25j, 0.15]])
CHANCES = np.array([[0.6, 0.4], [0.25, 0.75], [0.85, 0.15]])
FILTER_CHANCES = np.array([0.85, 0.15, 0.6, 0.75])
COUNTS = np.array([[12, 8], [0, 9], [31, 4]])
BACKGROUND = np.array([[1, 2], [0.5, 0], [3, 1]])
DRAWS = 4000


def simulate(*args, seed=0, **options):
    return qtomo.simulate(jax.random.key(seed), *args, **options)


def test_the_measurement_and_exposure_choose_the_likelihood():
    assert qtomo.Data(PAULI, COUNTS, exposure=[1, 2, 3]).likelihood == "multinomial"
    assert qtomo.Data(PAULI, COUNTS, exposure=[[1, 0.8]]).likelihood == "poisson"
    assert qtomo.Data(PAULI, COUNTS, likelihood="poisson").likelihood == "poisson"
    assert qtomo.Data(FILTERS, [1, 2, 3, 4.5]).likelihood == "poisson"
    for efficiency, likelihood in [(1, "multinomial"), (0.9, "poisson")]:
        measurement = qtomo.measurements.from_kets([np.diag([1, efficiency])])
        assert qtomo.Data(measurement, [[1, 2]]).likelihood == likelihood


def test_indexing_a_batch_keeps_exposures_and_names_with_their_counts():
    counts = np.arange(24).reshape(2, 3, 4)
    member = qtomo.Data(FILTERS, counts, exposure=counts + 1, names=list("abcdef"))[1, 1:]
    assert member.batch_shape == (2,) and member.names == ("e", "f")
    assert_array_equal(member.counts, counts[1, 1:, :, None])
    assert_array_equal(member.exposure, counts[1, 1:, :, None] + 1)


@pytest.mark.parametrize("background", [None, BACKGROUND])
def test_multinomial_likelihood_matches_scipy(background):
    counts, noise = np.array([COUNTS, 3 * COUNTS[::-1]]), np.zeros((3, 2))
    noise += 0 if background is None else background
    totals = counts.sum(-1, keepdims=True)
    means = (totals - noise.sum(-1, keepdims=True)) * CHANCES + noise
    data = qtomo.Data(PAULI, counts, background=background)
    expected = stats.binom.logpmf(counts, totals, means / totals)[..., 0].sum(-1)
    assert_allclose(qtomo.expected_counts(data, RHO), means)
    assert_allclose(qtomo.log_likelihood(data, RHO), expected)


@pytest.mark.parametrize("background", [None, [3, 0, 1, 5], [90, 0.1, 20, 50]])
def test_poisson_likelihood_matches_scipy_at_the_best_rate(background):
    counts, exposure = np.array([80, 31, 0, 44]), np.array([1, 2, 0.1, 0.5])
    signal, noise = exposure * FILTER_CHANCES, np.array(background or 0)
    rate = optimize.brentq(lambda r: signal @ (counts / (r * signal + noise) - 1), 1e-3, 1e3)
    data = qtomo.Data(FILTERS, counts, exposure=exposure, background=background)
    assert qtomo.fitted_rate(data, RHO) == pytest.approx(rate, rel=1e-9)
    expected = stats.poisson.logpmf(counts, rate * signal + noise).sum()
    assert qtomo.log_likelihood(data, RHO) == pytest.approx(expected, rel=1e-9)


def test_a_setting_with_no_exposure_has_no_background_either():
    data = qtomo.Data(FILTERS, [80, 31, 0, 44], exposure=[1, 2, 0, 1], background=[3, 3, 3, 3])
    quiet = qtomo.Data(FILTERS, [80, 31, 0, 44], exposure=[1, 2, 0, 1], background=[3, 3, 0, 3])
    assert qtomo.log_likelihood(data, RHO) == qtomo.log_likelihood(quiet, RHO)


def test_an_impossible_count_has_no_likelihood():
    assert qtomo.log_likelihood(qtomo.Data(PAULI, COUNTS), [1, 0]) == -np.inf
    for last in ([5, 0], [5, 1]):
        data = qtomo.Data(PAULI, [[0, 0], [0, 0], last])
        assert qtomo.log_likelihood(data, np.diag([1.1, -0.1])) == -np.inf


def test_likelihood_of_large_counts_keeps_its_digits_in_single_precision():
    with enable_x64(False):
        value = float(qtomo.log_likelihood(qtomo.Data(PAULI, 1e6 * CHANCES), RHO))
    expected = stats.binom.logpmf(np.round(1e6 * CHANCES[:, 0]), 10**6, CHANCES[:, 0]).sum()
    assert value == pytest.approx(expected, abs=1e-3)


def test_likelihood_gradient_on_the_boundary_does_not_depend_on_rounding():
    data = qtomo.Data(PAULI, [[5, 5], [5, 5], [10, 0]])
    slope = jax.jit(
        jax.grad(lambda p: qtomo.log_likelihood(data, np.diag([1, 0]) + p * np.diag([-1, 1])))
    )
    assert_allclose([slope(p) for p in (-1e-15, 0.0, 1e-15)], -10)


def assert_moments(counts, mean, variance):
    assert (abs(counts.mean(0) - mean) <= 4.5 * np.sqrt(variance / DRAWS)).all()
    assert_allclose(counts.var(0), variance, rtol=0.12)


def test_multinomial_simulation_has_the_right_moments_and_follows_its_key():
    shots = np.array([[20], [100], [10**9]])
    counts, again, other = (
        np.asarray(
            simulate(RHO, PAULI, shots[:, 0], batch=DRAWS, background=BACKGROUND, seed=s).counts
        )
        for s in (0, 0, 1)
    )
    means = (shots - BACKGROUND.sum(-1, keepdims=True)) * CHANCES + BACKGROUND
    assert (counts.sum(-1, keepdims=True) == shots).all()
    assert_moments(counts, means, means * (1 - means / shots))
    assert abs(np.corrcoef(counts[..., 0].T) - np.eye(3)).max() < 0.07
    assert (counts == again).all() and (counts != other).any()


@pytest.mark.parametrize("exposure", [[0.1, 30, 200, 1e9], [1, 0, 2, 3]])
def test_poisson_simulation_has_the_right_moments(exposure):
    data = simulate(RHO, FILTERS, 10, batch=DRAWS, exposure=exposure, background=2)
    means = 10 * FILTER_CHANCES * exposure + 2 * np.sign(exposure)
    assert_moments(np.asarray(data.counts)[..., 0], means, means)
    assert_array_equal(np.ravel(data.exposure), exposure)


def test_rates_that_differ_between_settings_become_exposures():
    assert_allclose(np.ravel(simulate(RHO, FILTERS, [10, 20, 40, 0]).exposure), [0.25, 0.5, 1, 0])
    assert not np.asarray(simulate(RHO, FILTERS, [0, 0, 0, 0]).counts).any()


def test_simulated_batch_axes_come_before_those_of_the_state():
    counts = np.asarray(simulate(np.eye(2)[..., None], PAULI, 7, batch=5).counts)
    assert_array_equal(counts[:, :, 2], [7 * np.eye(2)] * 5)


def test_enumeration_lists_each_outcome_once_with_its_probability():
    shots = np.array([2, 0, 3])
    data = qtomo.enumerate_outcomes(PAULI, shots)
    first = np.array(list(itertools.product(range(3), range(1), range(4))))
    assert_array_equal(data.counts, np.stack([first, shots - first], -1))
    expected = stats.binom.pmf(first, shots, CHANCES[:, 0]).prod(-1)
    assert_allclose(np.exp(qtomo.log_likelihood(data, RHO)), expected)


def test_enumeration_with_four_outcomes():
    data = qtomo.enumerate_outcomes(qtomo.measurements.tetrahedral(), 5)
    expected = [c for c in itertools.product(range(6), repeat=4) if sum(c) == 5]
    assert_array_equal(data.counts[:, 0], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qtomo.Data(COUNTS, PAULI), "expected a Measurement"),
        (lambda: qtomo.Data(PAULI, COUNTS.T), r"3, 2.*got \(2, 3\)"),
        (lambda: qtomo.Data(PAULI, COUNTS * np.nan), "finite"),
        (lambda: qtomo.Data(PAULI, COUNTS, exposure=[1, 2]), "exposure: .*3 settings"),
        (lambda: qtomo.Data(PAULI, COUNTS, exposure=[1, 0, 1]), "exposure is 0"),
        (lambda: qtomo.Data(PAULI, COUNTS, background=-1), "background: .*negative"),
        (lambda: qtomo.Data(PAULI, COUNTS, names=["a", "b"]), "names"),
        (lambda: qtomo.Data(FILTERS, [1] * 4, likelihood="multinomial"), "identity"),
        (lambda: qtomo.log_likelihood(qtomo.Data(PAULI, COUNTS - 1), RHO), "raw counts"),
        (lambda: qtomo.log_likelihood(COUNTS, RHO), "expected Data"),
        (lambda: simulate(np.diag([1.1, -0.1]), PAULI, 10), "positive"),
        (lambda: simulate(RHO, PAULI, 2.5), "whole"),
        (lambda: simulate(RHO, PAULI, -1), "negative"),
        (lambda: simulate(RHO, PAULI, [1, 2]), "3 settings"),
        (lambda: simulate(RHO, PAULI, 10, exposure=2), "set by shots"),
        (lambda: simulate(RHO, PAULI, 10, background=6), "exceeds"),
        (lambda: simulate(RHO, PAULI, 10, batch=10**9), "limit"),
        (lambda: qtomo.enumerate_outcomes(FILTERS, 3), "identity"),
        (lambda: qtomo.enumerate_outcomes(PAULI, 1000), "limit of 20,000,000"),
        (lambda: qtomo.enumerate_outcomes(qtomo.measurements.pauli(8), 10**6), "limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qtomo.InputError, match=message):
        call()


def test_one_note_stays_whole():
    assert qtomo.Data(PAULI, COUNTS, notes="lamp on").notes == ("lamp on",)


@pytest.mark.parametrize("status", ["fine", 9, 0.5, None])
def test_an_unknown_status_is_refused(status):
    with pytest.raises(qtomo.InputError, match="converged"):
        qtomo.Status(status)
