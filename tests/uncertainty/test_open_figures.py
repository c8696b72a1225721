"""Intervals where the measurement is incomplete, and how far they move with the seed."""

import jax
import numpy as np
import pytest
from references import pauli_counts, random_state
from scipy import stats

import qtomo_jax as qtomo
from qtomo_jax.measurements import from_effects, pauli
from qtomo_jax.report import intervals
from qtomo_jax.uncertainty import interval

KEY = jax.random.key(0)
NO_Z = qtomo.Data(pauli(1, ["X", "Y"]), [[520, 480], [490, 510]])
PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def test_the_purity_reaches_one_where_z_was_not_measured():
    with pytest.warns(qtomo.FitWarning, match="not unique"):
        found = interval(KEY, NO_Z, qtomo.purity)
    np.testing.assert_allclose(found.interval, [0.5, 1], atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["auto", "bootstrap", "propagate"])
def test_an_analysis_tells_fixed_figures_from_open_ones(method):
    data = qtomo.Data(pauli(1, ["X", "Y"]), [[8000, 2000], [3500, 6500]])
    (summary,) = qtomo.analyse(data, seed=0, target="0", error_method=method)
    x, z, purity = (summary.metrics[name] for name in ("x", "z", "purity"))
    np.testing.assert_allclose(x["interval"], stats.norm.interval(0.95, 0.6, 0.008), atol=0.003)
    assert x["error"] == pytest.approx(0.008, rel=0.1) and z["error"] is None
    # The ball leaves |z| up to √(1 − 0.6² − 0.3²) = 0.742, whose error is 0.0075. The likelihood
    # adds two of those, and a test of the whole state four.
    reach = 0.742 + 0.0075 * (4 if method == "auto" else 2)
    np.testing.assert_allclose(z["interval"], [-reach, reach], atol=0.003)
    np.testing.assert_allclose(purity["interval"], [0.725 - 0.011, 1], atol=0.005)
    (warning,) = summary.warnings
    assert "do not fix" in warning and "⟨Z⟩" in warning and "⟨X⟩" not in warning


@pytest.mark.thorough
def test_where_no_search_is_affordable_only_measured_figures_keep_an_interval(monkeypatch):
    monkeypatch.setattr(intervals, "_MOST_COST", 0)
    found = qtomo.analyse(NO_Z, seed=0, target="0")[0].metrics
    assert found["z"]["interval"] == [-1, 1] and found["purity"]["interval"] == [0.5, 1]
    np.testing.assert_allclose(found["x"]["interval"], [0.04 - 0.062, 0.04 + 0.062], atol=0.012)


@pytest.mark.thorough
def test_an_open_fidelity_spans_the_range_of_a_semidefinite_program():
    cvxpy = pytest.importorskip("cvxpy")
    measurement = pauli(2, ["XX", "XZ", "ZX", "ZZ", "YZ"])
    rho, target = 0.8 * random_state(1, 4, 2) + 0.05 * np.eye(4), random_state(2, 4, 1)
    chances, effects = np.asarray(measurement.probabilities(rho)), np.asarray(measurement.effects())
    state = cvxpy.Variable((4, 4), hermitian=True)
    pairs = zip(effects.reshape(-1, 4, 4), chances.ravel(), strict=True)
    agrees = [state >> 0, *(cvxpy.real(cvxpy.trace(e @ state)) == p for e, p in pairs)]
    overlap = cvxpy.real(cvxpy.trace(target @ state))
    exact = [cvxpy.Problem(x(overlap), agrees).solve() for x in (cvxpy.Minimize, cvxpy.Maximize)]
    with pytest.warns(qtomo.FitWarning, match="not unique"):
        data = qtomo.Data(measurement, 1e6 * chances)
        low, high = interval(KEY, data, lambda x: qtomo.fidelity(x, target)).interval
    assert exact[1] - exact[0] > 0.1
    assert exact[0] - 0.005 < low < exact[0] and exact[1] < high < exact[1] + 0.005


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:precision limit")
@pytest.mark.parametrize("tilt", [1e-4, 1e-9])
def test_a_direction_that_is_barely_measured_is_open_too(tilt):
    axes = np.tensordot([[1, 0, 0], [0, 1, 0], [0.6, 0.8, tilt]], PAULIS, 1)
    measurement = from_effects(np.stack([np.eye(2) + axes, np.eye(2) - axes], 1) / 2)
    data = qtomo.Data(measurement, [[520, 480], [490, 510], [504, 496]])
    np.testing.assert_allclose(interval(KEY, data, qtomo.purity).interval, [0.5, 1], atol=1e-3)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:precision limit")
def test_a_direction_with_a_tiny_exposure_is_open_too():
    counts = [*NO_Z.counts, [0, 0]]
    data = qtomo.Data(pauli(1), counts, exposure=[1, 1, 1e-6], likelihood="poisson")
    np.testing.assert_allclose(interval(KEY, data, qtomo.purity).interval, [0.5, 1], atol=1e-3)


@pytest.mark.thorough
def test_an_open_channel_gets_no_diamond_distance():
    measurement, gate = qtomo.measurements.pauli_process(1), qtomo.channels.gate("h")
    counts = (
        2000 * np.asarray(measurement.probabilities(gate)).clip(0) * (np.arange(12) < 6)[:, None]
    )
    (found,) = qtomo.analyse(
        qtomo.Data(measurement, counts), seed=0, target="h", error_method="none"
    )
    assert found.diamond_distance is None and "No diamond distance" in found.warnings[0]


@pytest.mark.long
def test_the_ends_hardly_move_with_the_seed():
    found = [qtomo.analyse(qtomo.example(), seed=x, target="phi+")[0].metrics for x in range(4)]
    for name in found[0]:
        ends = np.array([x[name]["interval"] for x in found])
        assert np.ptp(ends, axis=0).max() < 0.1 * np.diff(ends).mean(), name


@pytest.mark.long
def test_the_entropy_of_four_qubits_with_white_noise_is_covered():
    rho = np.asarray(qtomo.states.with_white_noise(qtomo.states.ghz(4), 0.7))
    data = qtomo.Data(pauli(4), [pauli_counts(seed, rho, 1000) for seed in range(100)])
    low, high = interval(KEY, data, qtomo.entropy, 0.9).interval.T
    truth = -0.7 * np.log2(0.7) - 0.3 * np.log2(0.02)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.85 and np.mean(high - low) < 0.22
