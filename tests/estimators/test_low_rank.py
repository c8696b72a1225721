import json

import jax
import numpy as np
import pytest

import qtomo_jax as qtomo
from qtomo_jax import measurements, states

RANK_ONE = qtomo.LowRank(1)


def random_columns(dim, rank=1, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, dim, rank))
    return np.linalg.qr(parts[0] + 1j * parts[1])[0]


def random_settings(qubits, count):
    return list(map("".join, np.random.default_rng(1).choice(list("XYZ"), (count, qubits))))


def drawn(measurement, state, shots):
    chances = np.asarray(measurement.probabilities(state)).clip(0)
    counts = np.random.default_rng(2).multinomial(shots, chances / chances.sum(-1, keepdims=True))
    return qtomo.Data(measurement, counts)


def flips(qubits):
    pairs = np.random.default_rng(3).uniform(0.01, 0.08, (qubits, 2))
    return np.array([[[1 - a, b], [a, 1 - b]] for a, b in pairs])


KET = random_columns(8)[:, 0]
THREE = measurements.pauli(3, random_settings(3, 14))
THREE_DATA = drawn(THREE, states.Factored(KET, 0.2), 2000)


@pytest.mark.parametrize("name", ["haar", "ghz", "w"])
def test_eight_qubits_from_sixty_settings_with_readout_errors(name):
    ket = random_columns(256)[:, 0] if name == "haar" else getattr(states, name)(8)
    ideal = measurements.pauli(8, [*random_settings(8, 59), "X" * 8])
    noisy = measurements.with_readout(ideal, flips(8))
    fit = qtomo.estimate(drawn(noisy, states.Factored(ket, 0.1), 4000), RANK_ONE)
    assert fit.status == "converged" and not fit.certified and "not certified" in fit.message
    assert qtomo.fidelity(fit.ket, ket) > 0.99
    assert fit.noise == pytest.approx(0.1, abs=0.015)


def test_the_ket_of_a_sparse_state_does_not_imitate_the_white_noise():
    measurement = measurements.pauli(8, [*random_settings(8, 59), "X" * 8])
    noisy = measurements.with_readout(measurement, np.tile(np.eye(2), (8, 1, 1)))
    fit = qtomo.estimate(drawn(noisy, states.Factored(states.ghz(8), 0.05), 260), RANK_ONE)
    assert fit.status == "converged" and fit.noise > 0.035
    assert qtomo.fidelity(fit.ket, states.ghz(8)) > 0.98


def test_exact_frequencies_give_the_state_with_its_columns_in_order():
    factor = random_columns(8, 2) * [0.5, 1]
    truth, measurement = states.Factored(factor, 0.15), measurements.pauli(3)
    data = qtomo.Data(measurement, measurement.probabilities(truth))
    fit = qtomo.estimate(data, qtomo.LowRank(2, tol=1e-12))
    np.testing.assert_allclose(fit.rho, truth.rho, atol=1e-6)
    np.testing.assert_allclose(fit.factor.conj().T @ fit.factor, np.diag([0.68, 0.17]), atol=1e-5)


def test_poisson_counts_of_a_qutrit_with_a_background():
    truth, measurement = states.Factored(random_columns(3), 0.3), measurements.mub(3)
    counts = 1e6 * np.asarray(measurement.probabilities(truth)) + 5e4
    data = qtomo.Data(measurement, counts, background=5e4, likelihood="poisson")
    fit = qtomo.estimate(data, RANK_ONE)
    assert fit.likelihood == "poisson"
    np.testing.assert_allclose(fit.rho, truth.rho, atol=2e-3)


def test_settings_that_leave_a_phase_open_are_not_unique():
    data = drawn(measurements.pauli(3, ["ZZZ", "ZXY", "XZX", "YYZ"]), states.ghz(3), 1000)
    with pytest.warns(qtomo.FitWarning, match="starts ended at different states"):
        assert qtomo.estimate(data, RANK_ONE).status == "not unique"


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(qtomo.FitWarning, match="raise max_steps"):
        assert qtomo.estimate(THREE_DATA, qtomo.LowRank(1, max_steps=2)).status == "step limit"


def test_white_noise_alone_is_not_given_a_ket():
    noisy = measurements.with_readout(measurements.pauli(8, random_settings(8, 60)), flips(8))
    with pytest.warns(qtomo.FitWarning, match="not unique"):
        qtomo.estimate(drawn(noisy, states.Factored(states.w(8), 1.0), 100), RANK_ONE)


def test_a_batch_keeps_its_members_apart():
    counts = np.stack([THREE_DATA.counts, 0 * THREE_DATA.counts, THREE_DATA.counts])
    with pytest.warns(qtomo.FitWarning, match="no data"):
        fits = qtomo.estimate(qtomo.Data(THREE, counts), RANK_ONE)
    assert fits.status.tolist() == ["converged", "no data", "converged"]
    np.testing.assert_allclose(fits[1].rho, np.eye(8) / 8)
    np.testing.assert_allclose(fits[2].rho, qtomo.estimate(THREE_DATA, RANK_ONE).rho, atol=1e-4)


def test_a_warm_start_takes_fewer_steps():
    once = qtomo.LowRank(1, starts=1)
    cold = qtomo.estimate(THREE_DATA, once)
    warm = qtomo.estimate(THREE_DATA, once, start=cold)
    assert warm.steps < cold.steps and qtomo.fidelity(warm, cold) > 0.9999


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [pytest.param(1, marks=pytest.mark.long), 2])
def test_first_and_second_derivatives_agree_with_finite_differences(rank):
    truth = states.Factored(random_columns(8, 2) * [1, 0.6], 0.2)
    counts, estimator = drawn(THREE, truth, 2000).counts, qtomo.LowRank(rank, tol=1e-14)
    change = np.random.default_rng(5).normal(size=counts.shape) * 30

    def figure(shift):
        fit = qtomo.estimate(qtomo.Data(THREE, counts + shift * change), estimator)
        return qtomo.fidelity(fit, KET) + qtomo.fidelity(fit.ket, KET) + fit.noise

    below, here, above = map(float, map(jax.jit(figure), (-0.03, 0.0, 0.03)))
    assert jax.jit(jax.grad(figure))(0.0) == pytest.approx((above - below) / 0.06, rel=2e-3)
    bend = (above - 2 * here + below) / 0.03**2
    assert jax.jit(jax.hessian(figure))(0.0) == pytest.approx(bend, rel=0.02)


@pytest.mark.thorough
def test_a_small_fit_has_error_bars():
    (summary,) = qtomo.analyse(
        THREE_DATA, RANK_ONE, seed=0, target=KET, error_method="bootstrap", resamples=100
    )
    figure = summary.metrics["fidelity"]
    assert abs(figure["value"] - 0.825) < 3 * figure["error"] < 0.03
    assert summary.noise == pytest.approx(0.2, abs=0.02) and "not certified" in summary.message


@pytest.mark.thorough
def test_a_rank_that_is_too_low_is_noticed():
    truth = states.Factored(random_columns(32, 2) * [1, 0.6])
    data = drawn(measurements.pauli(5, random_settings(5, 40)), truth, 2000)
    low, right = (qtomo.analyse(data, qtomo.LowRank(rank), seed=0)[0] for rank in (1, 2))
    assert "Raise the rank" in low.warnings[0] and not right.warnings
    assert right.metrics["purity"]["value"] == pytest.approx(float(qtomo.purity(truth)), abs=0.02)


@pytest.mark.thorough
def test_the_command_is_pointed_from_a_large_file_to_the_low_rank_fit(qtomo_command, tmp_path):
    ket = np.asarray(states.product("HDRHDRHVAL", states.bell("psi-")))
    labels = random_settings(12, 150)
    counts = drawn(measurements.pauli(12, labels), states.Factored(ket, 0.1), 600).counts
    tree = {}
    for label, row in zip(labels, counts, strict=True):
        tree[label] = {f"{x:012b}": row[x] for x in np.flatnonzero(row)}
    (tmp_path / "big.json").write_text(json.dumps(tree))
    (tmp_path / "ket.json").write_text(json.dumps({"re": [*ket.real], "im": [*ket.imag]}))
    refusal = qtomo_command("fit", "big.json")
    assert refusal.code == 2 and "--method low-rank" in " ".join(refusal.err.split())
    options = "--method", "low-rank", "--rank", 1, "--target", "ket.json"
    run = qtomo_command("fit", "big.json", *options, "--out", "fit.json", "--report", "fit.html")
    assert run.code == 0 and "not certified" in run.out and "cannot determine" not in run.out
    (summary,) = qtomo.load("fit.json")
    assert summary.rho is None and summary.metrics["fidelity"]["value"] == pytest.approx(
        0.9, abs=0.03
    )
    assert qtomo.fidelity(states.Factored(summary.factor, summary.noise), ket) == pytest.approx(
        summary.metrics["fidelity"]["value"]
    )
    again = qtomo_command("fit", "big.json", *options[:4], "--target", "fit.json", "--json")
    assert json.loads(again.out)["results"][0]["metrics"]["fidelity"]["value"] == pytest.approx(1)


def product_shadow(letters, shots):
    """Each qubit of a product state answers by itself."""
    generator = np.random.default_rng(4)
    vectors = np.array([states.bloch_vector(states.product(x)) for x in letters])
    recipes = generator.integers(3, size=(shots, len(letters)))
    ones = (1 - vectors[np.arange(len(letters)), recipes]) / 2
    return np.stack([generator.random(recipes.shape) < ones, recipes]).astype(int)


@pytest.mark.parametrize("readout", [None, flips(12)])
def test_a_large_shadow_has_the_likelihood_of_its_whole_tables(readout):
    bits, recipes = shadow = product_shadow("HDRVALHHDRRL", 20)
    labels = ["".join("XYZ"[x] for x in row) for row in recipes]
    tables, state = measurements.pauli(12, labels), states.Factored(random_columns(4096, 2), 0.3)
    tables = tables if readout is None else measurements.with_readout(tables, readout)
    seen = np.asarray(tables.probabilities(state))[range(20), bits @ 2 ** np.arange(12)[::-1]]
    data = qtomo.read(shadow, readout=readout)
    assert data.counts.shape == (20, 2)
    assert qtomo.log_likelihood(data, state) == pytest.approx(np.log(seen).sum())


@pytest.mark.long
def test_twelve_qubits_from_a_shadow():
    fit = qtomo.estimate(qtomo.read(product_shadow("HDRVALHHDRRL", 60_000)), RANK_ONE)
    assert fit.status == "converged"
    assert qtomo.fidelity(fit, states.product("HDRVALHHDRRL")) > 0.95


def test_what_needs_the_matrix_is_refused_before_any_work():
    large = measurements.pauli(12, ["X" * 12])
    data, key = qtomo.Data(large, np.ones((1, 4096))), jax.random.key(0)
    for call in (
        lambda: qtomo.estimate(data),
        lambda: qtomo.estimate(data, qtomo.LinearInversion()),
        lambda: qtomo.uncertainty.bootstrap(key, data, qtomo.purity, RANK_ONE),
        lambda: qtomo.analyse(data, RANK_ONE, seed=0, error_method="bootstrap"),
    ):
        with pytest.raises(qtomo.InputError, match="whole 4,096 × 4,096 matrix"):
            call()
    with pytest.raises(qtomo.InputError, match="no background"):
        qtomo.estimate(qtomo.Data(large, data.counts, background=0.1), RANK_ONE)
    with pytest.raises(qtomo.InputError, match="at most the dimension"):
        qtomo.estimate(THREE_DATA, qtomo.LowRank(9))
