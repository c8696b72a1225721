import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import random_state
from scipy import stats

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli, polarisation
from qtomo_jax.runtime.jax_versions import enable_x64
from qtomo_jax.uncertainty import interval

KEY = jax.random.key(0)


def population(rho):
    return rho[0, 0].real


def along_y(rho):
    return 2 * rho[1, 0].imag


def qubit(z_counts, y_counts=(70, 130)):
    return qtomo.Data(pauli(1), [[110, 90], y_counts, z_counts])


def test_a_population_gets_the_binomial_interval():
    found = interval(KEY, qubit([140, 60]), population, 0.9)
    exact = stats.binomtest(140, 200).proportion_ci(0.9)
    assert found.value == pytest.approx(0.7) and found.likelihood == "multinomial"
    np.testing.assert_allclose(found.interval, exact, atol=0.012)
    np.testing.assert_allclose(found.limits, [0, 1], atol=1e-6)


def test_an_edge_gives_a_one_sided_limit():
    found = interval(KEY, qtomo.Data(pauli(1), [[100, 100]] * 2 + [[200, 0]]), population, 0.9)
    low, high = found.interval
    # No failure in 200 shots rules out a rate above 1 - 0.05^(1/200) = 0.015.
    assert high == pytest.approx(1, abs=1e-9) and 0.01 < 1 - low < 0.03
    assert "above 0.9" in repr(found)


@pytest.mark.thorough
def test_gaussian_data_get_the_normal_interval():
    data = qtomo.from_expectations(list("XYZ"), [0.1, -0.4, 0.3], errors=0.02)
    found = interval(KEY, data, along_y, 0.9)
    np.testing.assert_allclose(found.interval, stats.norm.interval(0.9, -0.4, 0.02), atol=0.007)


@pytest.mark.thorough
def test_a_bad_member_of_a_batch_spoils_no_other():
    counts = np.array([qubit([140, 60]).counts, np.zeros((3, 2)), qubit([40, 160]).counts])
    with pytest.warns(qtomo.FitWarning, match="no data"):
        found = interval(KEY, qtomo.Data(pauli(1), counts[:, None]), population, 0.9)
    assert found.interval.shape == (3, 1, 2) and np.isnan(found.interval[1]).all()
    np.testing.assert_allclose(found.interval[::2, 0], [[0.644, 0.753], [0.155, 0.252]], atol=0.02)


@pytest.mark.thorough
def test_counts_that_scatter_too_much_get_a_wider_interval():
    data = qtomo.Data(polarisation(list("HVDARL")), [6000, 4000, 5500, 5300, 4400, 4700])
    with pytest.warns(qtomo.FitWarning, match="does not cover a systematic error"):
        wide, narrow = (interval(KEY, data, population, widen=x) for x in (True, False))
    deviance = 2 * sum(n * np.log(n / (29_900 / 3)) for n in (10_000, 10_800, 9100))
    assert wide.widening == pytest.approx((deviance / 2) ** 0.5, rel=1e-3)
    assert np.ptp(wide.interval) / np.ptp(narrow.interval) == pytest.approx(wide.widening, rel=0.25)


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (lambda rho: rho[0].real, {}, "function"),
        (population, {"confidence": 95}, "confidence"),
        (population, {"confidence": 1 - 1e-9}, "lower_bound"),
        (population, {"resamples": 10}, "at least 80"),
    ],
)
def test_bad_arguments_are_named(function, options, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        interval(KEY, qubit([140, 60]), function, **options)


@pytest.mark.thorough
def test_a_traced_interval_is_the_eager_one():
    def ends(counts):
        return interval(KEY, qtomo.Data(pauli(1), counts), population).interval

    counts = jnp.array(qubit([140, 60]).counts)
    np.testing.assert_allclose(jax.jit(ends)(counts), ends(counts), atol=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("function", [qtomo.purity, qtomo.negativity])
def test_intervals_cover_at_a_nearly_pure_complex_state(function):
    rho = 0.97 * random_state(3, 4, 1) + 0.03 * np.eye(4) / 4
    data = qtomo.simulate(KEY, rho, pauli(2), 100, batch=100)
    found = interval(KEY, data, function, 0.9)
    low, high = found.interval.T
    assert np.mean((low <= function(rho)) & (function(rho) <= high)) >= 0.83
    # At the edge the bias is uncertain too, which adds to the width that the scatter implies.
    assert np.mean(high - low) < 2 * (2 * 1.645 * found.value.std())


@pytest.mark.thorough
def test_an_interval_under_jit_where_double_precision_is_only_local():
    def ends(counts):
        data = qtomo.Data(pauli(1), counts)
        return qtomo.uncertainty.interval(jax.random.key(0), data, qtomo.purity).interval

    counts = np.array([[55.0, 45], [40, 60], [90, 10]])
    outside = ends(counts)
    jax.config.update("jax_enable_x64", False)
    try:
        with enable_x64(True):
            inside = np.asarray(jax.jit(ends)(counts))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(inside, outside, atol=1e-3)
