"""Every fit tests whether the counts suit its model, and whether they determine it."""

import itertools

import jax
import low_rank_cases
import numpy as np
import pytest
from matplotlib.figure import Figure
from references import pauli_counts, random_state
from scipy.linalg import expm

import qtomo_jax as qtomo
from qtomo_jax import channels, measurements, states
from qtomo_jax.estimators.misfit import is_suspect
from qtomo_jax.measurements import pauli
from qtomo_jax.noise.poisson import Poisson
from qtomo_jax.runtime.jax_versions import enable_x64
from qtomo_jax.uncertainty import goodness_of_fit

KEY = jax.random.key(0)
MIXED = (random_state(4, 4, 4) + np.eye(4) / 4) / 2


def drawn(measurement, truth, shots, runs=(), seed=0):
    chances = np.asarray(measurement.probabilities(truth)).clip(0)
    chances /= chances.sum(-1, keepdims=True)
    counts = np.random.default_rng(seed).multinomial(shots, chances, (*runs, len(chances)))
    return qtomo.Data(measurement, counts)


def dephased_ghz(qubits):
    rho = np.zeros((2**qubits, 2**qubits))
    rho[np.ix_([0, -1], [0, -1])] = [[0.5, 0.25], [0.25, 0.5]]
    return rho


# The rank


@pytest.mark.thorough
def test_a_dephased_ghz_state_needs_rank_two():
    data = drawn(pauli(5), dephased_ghz(5), 300)
    with pytest.warns(qtomo.FitWarning, match="rank is too low"):
        assert "rank is too low" in qtomo.estimate(data, qtomo.LowRank(1)).message
    (summary,) = qtomo.analyse(data, qtomo.LowRank(1), seed=0, target="ghz")
    assert "rank is too low" in summary.warnings[0] and summary.goodness["p_value"] < 1e-6
    for rank in 2, "auto":
        fit = qtomo.estimate(data, qtomo.LowRank(rank))
        assert fit.factor.shape == (32, 2)
        assert qtomo.fidelity(fit, states.ghz(5)) == pytest.approx(0.75, abs=0.02)


@pytest.mark.thorough
def test_any_limit_on_the_rank_is_tested_once_for_a_batch():
    pure = random_state(1, 4, 1)
    counts = [pauli_counts(0, x, 1000) for x in (pure, MIXED, pure, MIXED)]
    data = qtomo.Data(pauli(2), counts, names=list("abcd"))
    with pytest.warns(qtomo.FitWarning, match="2 of the data sets, first 'b': The rank") as caught:
        qtomo.estimate(data, qtomo.MLE(rank=1))
    assert len(caught) == 1
    results = qtomo.analyse(data, qtomo.MLE(rank=1), seed=0, error_method="none")
    assert [len(x.warnings) for x in results] == [0, 1, 0, 1]
    gate = drawn(measurements.pauli_process(1), channels.depolarising(0.2), 1000)
    with pytest.warns(qtomo.FitWarning, match="rank is too low"):
        qtomo.estimate(gate, qtomo.MLE(rank=1))


@pytest.mark.thorough
def test_the_automatic_rank_serves_a_batch_under_jit():
    kets = np.linalg.eigh(random_state(5, 4, 4))[1]
    truths = [states.Factored(kets[:, :1], 0.1), states.Factored(kets[:, :2] * [1, 0.7], 0.1)]
    counts = np.stack([drawn(pauli(2), x, 20_000).counts for x in truths])
    fits = jax.jit(lambda x: qtomo.estimate(qtomo.Data(pauli(2), x), qtomo.LowRank("auto")))(counts)
    assert np.asarray(fits.factor).any(1).sum(-1).tolist() == [1, 2]
    np.testing.assert_allclose(fits.rho, [x.rho for x in truths], atol=0.015)


def test_an_automatic_rank_needs_the_shots():
    with pytest.raises(qtomo.InputError, match="frequencies"):
        qtomo.estimate(qtomo.Data(pauli(2), pauli(2).probabilities(MIXED)), qtomo.LowRank("auto"))


@pytest.mark.thorough
def test_a_second_ket_is_found_where_no_setting_is_repeated():
    generator = np.random.default_rng(0)
    kets = np.linalg.qr(generator.normal(size=(64, 2, 2)) @ [1, 1j])[0]
    labels = list(map("".join, generator.choice(list("XYZ"), (6000, 6))))
    mixture, pure = (
        drawn(pauli(6, labels), states.Factored(kets * x), 1) for x in ([1, 0.8], [1, 0])
    )
    assert qtomo.estimate(pure, qtomo.LowRank(1)).converged
    with pytest.warns(qtomo.FitWarning, match="rank is too low"):
        qtomo.estimate(mixture, qtomo.LowRank(1))


@pytest.mark.thorough
def test_frequencies_get_their_own_rank():
    data = qtomo.Data(pauli(1), [[0.6, 0.4], [0.5, 0.5], [0.7, 0.3]])
    assert qtomo.purity(qtomo.estimate(data, qtomo.MLE(rank="auto"))) == pytest.approx(
        0.6, abs=1e-3
    )


@pytest.mark.thorough
def test_a_low_rank_fit_heeds_settings_with_few_shots_and_blames_no_rank_that_is_full():
    counts = [[[300, 100], [150, 250], [8e5, 2e5]], [[390, 10]] * 3]
    fits = qtomo.estimate(qtomo.Data(pauli(1), counts), qtomo.LowRank(1))
    np.testing.assert_allclose(states.bloch_vector(fits[0]), [0.5, -0.25, 0.6], atol=0.01)


# Uniqueness


@pytest.mark.thorough
def test_twenty_settings_that_miss_the_phase_of_ghz_are_not_unique():
    labels = list(map("".join, np.random.default_rng(0).choice(list("XYZ"), (20, 5))))
    data = drawn(pauli(5, labels), states.with_white_noise(states.ghz(5), 0.95), 200, (40,))
    with pytest.warns(qtomo.FitWarning, match="not unique"):
        fits = qtomo.estimate(data, qtomo.LowRank(1))
    is_far = np.asarray(qtomo.fidelity(fits, states.ghz(5))) < 0.9
    assert is_far.sum() > 10 and (np.asarray(fits.status)[is_far] == "not unique").all()


def displaced_parities(levels):
    lowering, grid = np.diag(np.arange(1, 80) ** 0.5, 1), np.linspace(-1.5, 1.5, 21)
    steps = [[expm(x * (z * lowering.T - np.conj(z) * lowering)) for x in grid] for z in (1, 1j)]
    shifts = np.array([(a @ b)[:levels] for a, b in itertools.product(*steps)])
    parities = (shifts * (-1) ** np.arange(80)) @ shifts.conj().swapaxes(1, 2)
    return np.stack([np.eye(levels) + parities, np.eye(levels) - parities], 1) / 2


@pytest.mark.thorough
def test_an_ill_conditioned_measurement_is_unique_if_the_precision_resolves_it():
    effects, rho = displaced_parities(12), random_state(0, 12)
    counts = 1e4 * np.einsum("soab,ba->so", effects, rho).real
    data = qtomo.Data(measurements.from_effects(effects), counts)
    assert data.measurement.is_complete()
    for estimator, tolerance in (qtomo.MLE(), 1e-4), (qtomo.LinearInversion(), 1e-8):
        fit = qtomo.estimate(data, estimator)
        assert fit.status == "converged"
        np.testing.assert_allclose(fit.rho, rho, atol=tolerance)
    with enable_x64(False), pytest.warns(qtomo.FitWarning, match="Use float64"):
        single = qtomo.Data(measurements.from_effects(effects), counts)
        assert qtomo.estimate(single, qtomo.LinearInversion()).status == "precision limit"


@pytest.mark.long
def test_wrong_fits_of_low_rank_warn_and_right_ones_do_not():
    wrong, sound = [], []
    for qubits, runs in (5, 20), (8, 10), (12, 2):
        for case, seed in itertools.product(low_rank_cases.cases(qubits), range(100, 100 + runs)):
            error, warning = low_rank_cases.run(case, seed)
            wrong += [bool(warning)] * (error > 0.05)
            sound += [bool(warning)] * (case.is_ample and case.rank == 1 + bool(case.second))
        print(f"to {qubits} qubits: {sum(wrong)} of {len(wrong)}, {sum(sound)} of {len(sound)}")
    assert len(wrong) > 150 and np.mean(wrong) >= 0.95 and np.mean(sound) <= 0.05


# Residuals and misfits


def test_the_deviance_of_many_shots_keeps_its_digits_in_single_precision():
    with enable_x64(False):
        counts, means = np.float32([2**29 + 2**15]), np.float32([2**29])
        assert Poisson().deviances(counts, means) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("measurement", "truth", "options", "freedom"),
    [
        (pauli(2), MIXED, {}, 12),
        pytest.param(pauli(2), MIXED, {"likelihood": "poisson"}, 20, marks=pytest.mark.thorough),
        pytest.param(
            pauli(1, list("XYZZ")),
            random_state(0, 2) / 2 + np.eye(2) / 4,
            {},
            1,
            marks=pytest.mark.thorough,
        ),
        pytest.param(pauli(2, ["XX", "XZ", "ZX", "ZZ"]), MIXED, {}, 4, marks=pytest.mark.thorough),
        pytest.param(
            measurements.pauli_process(2),
            channels.depolarising(0.5, 4),
            {},
            192,
            marks=pytest.mark.long,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not unique")
def test_each_standardised_residual_has_a_spread_of_one(measurement, truth, options, freedom):
    data = qtomo.simulate(KEY, truth, measurement, 5000, batch=600, **options)
    found = goodness_of_fit(data)
    assert (found.degrees_of_freedom == freedom).all()
    assert np.mean(found.chi_squared) == pytest.approx(freedom, rel=0.15)
    spreads = np.std(found.standardised_residuals, 0)
    assert (spreads > 0).sum() > freedom
    np.testing.assert_allclose(spreads[spreads > 0], 1, atol=0.14)


@pytest.mark.thorough
def test_the_plot_shows_standardised_residuals():
    data = drawn(pauli(2), MIXED, 5000)
    fit, wanted = qtomo.estimate(data), goodness_of_fit(data).standardised_residuals
    chances = np.asarray(pauli(2).probabilities(MIXED))
    unfitted = (data.counts - 5000 * chances) / np.sqrt(5000 * chances * (1 - chances))
    for state, values in (fit, wanted), (fit.rho, wanted), (MIXED, unfitted):
        ax = qtomo.plot.residuals(state, Figure().add_subplot(), data=data)
        shown = np.asarray(ax.collections[0].get_offsets())[:, 1]
        np.testing.assert_allclose(np.sort(shown), np.sort(values, None), atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(("purity", "shots"), [(0.5, 1000), (0.98, 1000), (1, 100)])
def test_of_a_thousand_data_sets_only_the_one_with_swapped_settings_is_suspect(purity, shots):
    rho = purity * random_state(3, 4, 1) + (1 - purity) * np.eye(4) / 4
    counts = np.array(drawn(pauli(2), rho, shots, (1001,)).counts)
    counts[123, [1, 5]] = counts[123, [5, 1]]
    results = qtomo.analyse(qtomo.Data(pauli(2), counts), seed=0, error_method="none")
    assert [i for i, x in enumerate(results) if x.goodness["suspect"] or x.warnings] == [123]


@pytest.mark.thorough
def test_a_few_photons_are_seldom_suspect():
    measurement = measurements.polarisation([a + b for a in "HVDARL" for b in "HVDARL"])
    means = 20 * np.asarray(measurement.probabilities(states.with_white_noise(states.bell(), 0.99)))
    data = qtomo.Data(measurement, np.random.default_rng(0).poisson(means, (3000, 36, 1)))
    with pytest.warns(qtomo.FitWarning, match="rough"):
        assert not is_suspect(jax.device_get(goodness_of_fit(data)), 1e-4).any()


@pytest.mark.thorough
def test_an_incomplete_measurement_is_tested_too():
    data = qtomo.Data(pauli(1, ["X", "Y", "X"]), [[520, 480], [490, 510], [650, 350]])
    (summary,) = qtomo.analyse(data, seed=0, error_method="none")
    assert summary.goodness["degrees_of_freedom"] == 1
    assert "Shot noise cannot explain" in summary.warnings[-1]


@pytest.mark.thorough
def test_no_point_of_a_sound_scan_stands_out(qtomo_command, tmp_path):
    z = 1 - 1.6 * np.exp(-0.25 * np.arange(40))
    ones = np.random.default_rng(0).binomial(
        2000, np.stack([0.5 + 0 * z] * 2 + [0.5 + z * 0.45], 1)
    )
    data = qtomo.Data(pauli(1), np.stack([ones, 2000 - ones], -1))
    assert "No data set stands out" in repr(qtomo.analyse(data, seed=0, error_method="propagate"))
    # This file has p = 0.004: suspect by itself, but not as one of five.
    rows = "H,1000\nV,1000\nD,1000\nA,1000\nR,{0}\nL,{0}\n"
    for number, count in enumerate([1093, 1000, 1000, 1000, 1000]):
        (tmp_path / f"{number}.csv").write_text(rows.format(count))
    assert "cannot explain" in qtomo_command("fit", "0.csv", "--errors", "none").out
    files = [f"{x}.csv" for x in range(5)]
    assert "cannot explain" not in qtomo_command("fit", *files, "--errors", "none").out


@pytest.mark.thorough
def test_a_gates_misfit_names_preparation_and_readout_first():
    ideal = measurements.pauli_process(1)
    # Tilted inputs make the outputs of a perfect gate those of no channel.
    kets = [[1, 0], [0.3, 0.91**0.5], [0.8, 0.6], [0.6, 0.8j]]
    real = measurements.with_readout(
        measurements.process(kets, pauli(1)), [[0.99, 0.02], [0.01, 0.98]]
    )
    counts = drawn(real, channels.gate("h"), 5000).counts
    warning = qtomo.analyse(qtomo.Data(ideal, counts), seed=0, error_method="none")[0].warnings[-1]
    assert 0 < warning.index("Preparation and readout errors") < warning.index("Drift")
