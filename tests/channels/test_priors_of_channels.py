import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import pauli_kets, random_unitary
from scipy import stats

import qtomo_jax as qtomo
from qtomo_jax import channels, design, priors
from qtomo_jax.measurements import detector, pauli_process
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.priors.base import draw

KEY = jax.random.key(0)
INPUTS = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, 1j]]) / 2**0.5
GATE = np.asarray(channels.compose(random_unitary(0, 2), channels.amplitude_damping(0.3)))
thorough, long = pytest.mark.thorough, pytest.mark.long


def chances(choi):
    tensor = np.reshape(choi, (*np.shape(choi)[:-2], 2, 2, 2, 2))
    outputs = np.einsum("pa,pb,...aibj->...pij", INPUTS, INPUTS.conj(), tensor)
    kets = pauli_kets(1)
    table = np.einsum("soi,...pij,soj->...pso", kets.conj(), outputs, kets, optimize=True).real
    return table.reshape(*table.shape[:-3], 12, 2)


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_random_channels_have_the_moments_of_a_haar_isometry(rank):
    chois = np.asarray(channels.random(KEY, 2, rank=rank, batch=4000))
    assert_allclose(
        np.einsum("naibi->nab", chois.reshape(-1, 2, 2, 2, 2)) - np.eye(2), 0, atol=1e-12
    )
    assert (np.linalg.matrix_rank(chois, 1e-9) == rank).all()
    # Each input leaves as a Haar-random ket with the environment traced out.
    law = stats.beta(rank, rank)
    assert all(stats.kstest(x, law.cdf).pvalue > 1e-3 for x in chances(chois)[:, ::5, 0].T)


@thorough
@pytest.mark.parametrize(("prior", "rank"), [(priors.HilbertSchmidt(), 4), (priors.Induced(2), 2)])
def test_a_prior_draws_the_same_channels(prior, rank):
    unknown = unknown_of(pauli_process(1))
    ours = unknown.shown(np.asarray(draw(prior, KEY, unknown, 4000)))
    theirs = channels.random(jax.random.key(1), 2, rank=rank, batch=4000)
    assert stats.ks_2samp(channels.unitarity(ours), channels.unitarity(theirs)).pvalue > 1e-3


@pytest.mark.parametrize(
    "measurement",
    [
        pauli_process(1),
        pauli_process(1, lost=True),
        detector(INPUTS, 3),
        pauli_process(1).at_unknown_rate(),
    ],
    ids=["channel", "lossy", "detector", "poisson"],
)
def test_the_default_ball_holds_only_physical_matrices_and_touches_the_boundary(measurement):
    unknown = unknown_of(measurement)
    axes = unknown.at(np.eye(unknown.parameters)) - (centre := np.eye(unknown.dim) / unknown.dim)
    lowest = []
    for direction in np.random.default_rng(0).normal(size=(20, len(axes))):
        for _ in range(200):
            step = unknown.inner_radius * direction / np.linalg.norm(direction)
            values, vectors = np.linalg.eigh(centre + np.tensordot(step, axes, 1))
            direction = -np.einsum("i,kij,j->k", vectors[:, 0].conj(), axes, vectors[:, 0]).real
        lowest.append(values[0])
    assert min(lowest) == pytest.approx(0, abs=1e-6)


def importance_sampled(samples, table, counts):
    logs = (counts * np.log(table)).sum((1, 2))
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean = np.tensordot(weights, samples, 1)
    return mean, np.tensordot(weights**2, abs(samples - mean) ** 2, 1)


def assert_same_mean(fit, samples, mean, variance):
    ours = fit.summary(lambda x: x)
    assert fit.converged and fit.samples.shape[2:] == samples.shape[1:]
    variance = variance + abs(ours.error) ** 2 / ours.effective_samples.clip(max=fit.steps)
    deviations = np.nan_to_num(abs(ours.value - mean) / np.sqrt(variance))
    print(f"at most {deviations.max():.1f} standard errors of {np.nanmax(variance) ** 0.5:.4f}")
    assert deviations.max() < 4 and np.nanmax(variance) < 0.02**2


@pytest.mark.parametrize(
    ("estimator", "rank"),
    [
        pytest.param(qtomo.BME(), 4, marks=thorough),
        pytest.param(qtomo.BME(priors.Induced(2)), 2, marks=long),
    ],
)
def test_the_bayesian_mean_of_a_gate_agrees_with_importance_sampling(estimator, rank):
    counts = np.random.default_rng(0).multinomial(4, chances(GATE))
    fit = qtomo.estimate(qtomo.Data(pauli_process(1), counts), estimator, key=KEY)
    chois = np.asarray(channels.random(KEY, 2, rank=rank, batch=150_000))
    mean, variance = importance_sampled(chois, chances(chois), counts)
    assert_same_mean(fit, chois, mean, variance)
    assert isinstance(fit, qtomo.Posterior) and isinstance(fit, qtomo.ChannelEstimate)
    assert_allclose(fit.choi, fit.samples.mean((0, 1)), atol=1e-12)
    assert_allclose(np.trace(fit.covariance), fit.samples.var((0, 1)).sum())
    assert design.average(pauli_process(1), fit).converged


@long
def test_the_bayesian_mean_of_a_detector_agrees_with_rejection_sampling():
    # A flat prior, by throwing away the Hermitian matrices that are not effects.
    raw = np.random.default_rng(0).uniform([0, 0, -0.5, -0.5], [1, 1, 0.5, 0.5], (400_000, 4)).T
    first = np.moveaxis([[raw[0], raw[2] + 1j * raw[3]], [raw[2] - 1j * raw[3], raw[1]]], -1, 0)
    effects = np.stack([first, np.eye(2) - first], 1)
    effects = effects[np.linalg.eigvalsh(effects).min((1, 2)) > 0]
    counts, table = (
        np.array([[7, 1], [2, 6], [5, 3], [7, 1]]),
        np.einsum("pi,nkij,pj->npk", INPUTS.conj(), effects, INPUTS).real,
    )
    fit = qtomo.estimate(qtomo.Data(detector(INPUTS), counts), qtomo.BME(), key=KEY)
    assert_same_mean(fit, effects, *importance_sampled(effects, table, counts))


@long
def test_a_gates_credible_intervals_cover_truths_from_the_prior():
    truths = channels.random(KEY, 2, batch=400)
    data = qtomo.simulate(jax.random.key(1), truths, pauli_process(1), 100)
    estimator = qtomo.BME(integrator=qtomo.NUTS(chains=2, draws=1000, target_accept=0.9))
    fits = qtomo.estimate(data, estimator, key=jax.random.key(2))
    for figure in channels.unitarity, lambda x: channels.process_fidelity(x, channels.gate("h")):
        low, high = fits.summary(figure, 0.9).interval.T
        coverage = np.mean((low < figure(truths)) & (figure(truths) < high))
        print(f"coverage {coverage:.1%}")
        assert 0.85 <= coverage <= 0.95


@long
@pytest.mark.parametrize("prior", [priors.HilbertSchmidt(), priors.Pure()], ids=str)
def test_the_sampler_mixes_for_a_perfect_gate_at_many_shots(prior):
    gate = random_unitary(1, 2)
    data = qtomo.simulate(KEY, gate, pauli_process(1), 100_000)
    (found,) = qtomo.analyse(data, qtomo.BME(prior), seed=0, target=gate)
    assert (
        found.status == "converged" and 1 - found.metrics["process_fidelity"]["value"] < 1e5**-0.5
    )


def test_a_prior_of_states_alone_is_refused_for_a_gate():
    data = qtomo.Data(pauli_process(1), np.ones((12, 2)))
    with pytest.raises(qtomo.InputError, match=r"Bures is for states.*HilbertSchmidt"):
        qtomo.estimate(data, qtomo.BME(priors.Bures()), key=KEY)
    with pytest.raises(qtomo.InputError, match="Quadrature is for states"):
        qtomo.estimate(data, qtomo.BME(integrator=qtomo.Quadrature()))


@thorough
def test_a_gates_exact_risk_and_accuracy_are_those_of_the_bound():
    """Linear inversion of a minimal measurement is efficient, even at one shot."""
    measurement, linear = pauli_process(1), qtomo.LinearInversion()
    bound = design.cramer_rao(measurement, GATE) / 24
    assert_allclose(design.exact_risk(measurement, 1, linear, GATE), bound)
    found = qtomo.studies.Accuracy(measurement, 1, linear).at(GATE)
    assert_allclose(found.risk, bound)
    assert_allclose(found.mean, GATE, atol=1e-12)
    swept = qtomo.studies.sweep(
        KEY, measurement, {"noisy": "h@0.9", "any": priors.HilbertSchmidt()}, [50], ["linear"]
    )
    for point, least in zip(swept.points, swept.bounds, strict=True):
        assert abs(point.risk - least.risk) < 4 * point.risk_error + 0.01 * least.risk
    assert_allclose(swept.to_pandas().bound, [x.risk**0.5 for x in swept.bounds])


@thorough
def test_a_config_sweeps_a_gate(qtomo_command, tmp_path):
    (tmp_path / "gate.toml").write_text(
        'format = 1\nstudy = "accuracy"\nmeasurement = "process:1"\nshots = [50, 200]\n'
        'states = ["h@0.9"]\naverage = "hilbert-schmidt"\nestimators = [{ method = "linear" }]\n'
    )
    run = qtomo_command("run", "gate.toml", "--out", "out")
    noisy = channels.compose(channels.gate("h"), channels.depolarising(0.4 / 3))
    bound = np.sqrt(design.cramer_rao(pauli_process(1), noisy) / (24 * 50))
    assert run.code == 0 and f"{bound:.4f}" in run.out.split("Cramér-Rao bound")[1]
    assert (tmp_path / "out" / "sweep.png").exists()
