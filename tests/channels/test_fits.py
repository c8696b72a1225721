import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose as close
from random_channels import (
    choi_of,
    drawn,
    kept,
    kraus,
    povm,
    probabilities,
    standard_inputs,
    states,
)

import qtomo_jax as qtomo
from qtomo_jax import Data, FitWarning, InputError, channels, estimate
from qtomo_jax.measurements import (
    detector,
    from_effects,
    mub,
    pauli,
    pauli_process,
    polarisation,
    process,
    tensor_product,
    with_readout,
)

thorough = pytest.mark.thorough
KEY = jax.random.key(0)
OPERATORS = kraus(0, 2)
CHANCES = probabilities(OPERATORS, standard_inputs(1), pauli(1))
COUNTS = drawn(0, CHANCES, 1000)


def assert_is_channel(choi, inputs):
    assert np.linalg.eigvalsh(choi)[0] > -1e-10
    close(kept(choi, inputs), np.eye(inputs), atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("inputs", "output"),
    [
        (2, pauli(1)),
        (3, pauli(1)),
        pytest.param(2, mub(3), marks=thorough),
        pytest.param(4, pauli(2), marks=thorough),
        pytest.param(2, with_readout(pauli(2), [[0.9, 0.2], [0.1, 0.8]]), marks=thorough),
    ],
)
def test_a_channel_with_no_symmetry_comes_back_as_itself(inputs, output):
    operators, probes = kraus(1, inputs, output.dim), states(2, inputs, inputs**2 + 3)
    measurement, chances = process(probes, output), probabilities(operators, probes, output)
    close(measurement.probabilities(choi_of(operators)), chances, atol=1e-12)
    data = Data(measurement, 1e6 * chances)
    close(estimate(data, qtomo.LinearInversion()).choi, choi_of(operators), atol=1e-9)
    fit = estimate(data, qtomo.MLE(tol=1e-3))
    close(fit.choi, choi_of(operators), atol=1e-3)
    assert fit.certified
    assert_is_channel(fit.choi, inputs)


@pytest.mark.parametrize("qubits", [1, pytest.param(2, marks=pytest.mark.long)])
@thorough
def test_every_fit_is_a_certified_channel(qubits):
    generator, dim, tables = np.random.default_rng(0), 2**qubits, []
    for seed in range(60):
        operators = kraus(seed, dim, count=generator.choice([1, 1, 2, dim**2]))
        chances = probabilities(operators, standard_inputs(qubits), pauli(qubits))
        shots = 10 ** generator.uniform(0, 6, len(chances) if seed % 3 == 0 else None)
        tables.append(drawn(seed, chances, np.asarray(shots).astype(int)))
    tables += [generator.integers(1, 1000, chances.shape) ** 2 for _ in range(10)]
    data = Data(pauli_process(qubits), np.array(tables))
    fits, projected = estimate(data), estimate(data, qtomo.ProjectedInversion())
    assert fits.certified.all()
    for choi in [*fits.choi, *projected.choi]:
        assert_is_channel(choi, dim)


@pytest.mark.thorough
def test_the_gap_bounds_the_shortfall_of_a_fit_that_was_cut_short():
    data = Data(pauli_process(1), COUNTS)
    with pytest.warns(FitWarning, match="step limit"):
        early = estimate(data, qtomo.MLE(max_steps=2), start=qtomo.channels.depolarising(0.5, 2))
    shortfall = qtomo.log_likelihood(data, estimate(data)) - qtomo.log_likelihood(data, early)
    assert 0 < shortfall <= early.gap
    assert_is_channel(early.choi, 2)


@thorough
@pytest.mark.parametrize(
    "estimator",
    [
        qtomo.MLE(solver=qtomo.ProjectedGradient()),
        qtomo.MLE(solver=optax.lbfgs()),
        qtomo.LeastSquares(),
        qtomo.FisherDistance(),
    ],
)
def test_the_other_solvers_and_losses_find_the_channel(estimator):
    fit = estimate(Data(pauli_process(1), 1e5 * CHANCES), estimator)
    close(fit.choi, choi_of(OPERATORS), atol=3e-3)
    assert_is_channel(fit.choi, 2)


def test_kraus_rank_one_gives_a_unitary():
    unitary = kraus(3, 2, count=1)[0]
    data = qtomo.simulate(KEY, unitary, pauli_process(1), 10_000)
    fit = estimate(data, qtomo.MLE(rank=1))
    assert channels.unitarity(fit) > 1 - 1e-10 and channels.process_fidelity(fit, unitary) > 0.999


def test_counted_losses_give_the_channel_with_its_survival():
    operators = kraus(4, 2)[:2]
    chances = probabilities(operators, standard_inputs(1), pauli(1))
    chances = np.column_stack([chances, 1 - chances.sum(1)])
    measurement = pauli_process(1, lost=True)
    close(measurement.probabilities(choi_of(operators)), chances, atol=1e-12)
    close(estimate(Data(measurement, 1e6 * chances)).choi, choi_of(operators), atol=1e-3)


@thorough
def test_poisson_counts_give_the_channel_up_to_a_common_loss():
    operators, filters = kraus(4, 2)[:2], polarisation(list("HVDARL"))
    counts = 1e6 * probabilities(operators, standard_inputs(1), filters)
    data, truth = Data(process(standard_inputs(1), filters), counts), choi_of(operators)
    close(estimate(data).choi, truth / np.linalg.eigvalsh(kept(truth, 2))[-1], atol=1e-3)
    assert data.likelihood == "poisson" and "best input" in data.notes[0]


@pytest.mark.parametrize(("dim", "outcomes"), [(2, 4), pytest.param(3, 9, marks=thorough)])
def test_a_fitted_detector_is_a_povm_and_measures_states(dim, outcomes):
    effects, probes = povm(5, dim, outcomes), states(6, dim, 20)
    chances = np.einsum("kij,pji->pk", effects, probes).real
    fit = estimate(Data(detector(probes, outcomes), drawn(0, chances, 10**8)))
    close(fit.effects, effects, atol=1e-3)
    close(fit.effects.sum(0), np.eye(dim), atol=1e-10)
    assert fit.certified and np.linalg.eigvalsh(fit.effects).min() > -1e-10
    close(estimate(Data(fit, 1e6 * chances[:1])).rho, probes[0], atol=0.02)
    assert process(probes, fit).shape == (20, outcomes)


@pytest.mark.thorough
def test_inputs_that_do_not_span_are_not_unique():
    with pytest.warns(FitWarning, match="the inputs span only 3 of 4 dimensions"):
        fit = estimate(Data(process(standard_inputs(1)[:3], pauli(1)), COUNTS[:9]))
    assert fit.status == "not unique"


@thorough
def test_bad_members_of_a_batch_spare_the_others():
    counts = np.array([COUNTS, 0 * COUNTS, COUNTS * (np.arange(12) != 4)[:, None]])
    with pytest.warns(FitWarning):
        fits = estimate(Data(pauli_process(1), counts))
    assert fits.status.tolist() == ["converged", "no data", "not unique"]
    close(fits[0].choi, estimate(Data(pauli_process(1), COUNTS)).choi, atol=1e-3)


def _by_counts(step, estimator, lost=False):
    counts = drawn(1, probabilities(kraus(8, 2, count=1), standard_inputs(1), pauli(1)), 300) + 3
    counts = np.column_stack([counts, 40 + np.arange(12)]) if lost else counts
    moved = counts + step * np.random.default_rng(0).uniform(0, 100, counts.shape)
    return estimate(Data(pauli_process(1, lost=lost), moved), estimator).choi


def _by_inputs(step, estimator):
    inputs = (1 - step - 0.05) * standard_inputs(1) + (step + 0.05) * states(0, 2, 4)
    return estimate(Data(process(inputs, pauli(1)), COUNTS), estimator).choi


def _by_effects(step, estimator):
    effects = (0.95 - step) * pauli(1).effects() + (step + 0.05) * povm(0, 2, 2)
    return estimate(
        Data(process(standard_inputs(1), from_effects(effects)), COUNTS), estimator
    ).choi


def _of_detector(step, estimator):
    counts = jnp.array([[990.0, 0, 30], [50, 900, 60], [500, 470, 0], [450, 440, 90]])
    return estimate(
        Data(detector(standard_inputs(1), 3), counts + 5 + 90 * step), estimator
    ).effects


@thorough
@pytest.mark.parametrize(
    ("fitted", "estimator"),
    [
        (_by_counts, qtomo.MLE(tol=1e-9)),
        (_by_counts, qtomo.MLE(tol=1e-9, rank=1)),
        (_by_counts, qtomo.ProjectedInversion()),
        pytest.param(
            lambda *x: _by_counts(*x, lost=True), qtomo.MLE(tol=1e-9), marks=pytest.mark.long
        ),
        pytest.param(_by_inputs, qtomo.MLE(tol=1e-9), marks=pytest.mark.long),
        (_by_effects, qtomo.MLE(tol=1e-9)),
        (_of_detector, qtomo.MLE(tol=1e-9)),
    ],
)
def test_gradients_agree_with_finite_differences(fitted, estimator):
    def figure(step):
        matrix = fitted(step, estimator).ravel()
        return (matrix * np.exp(1j * np.arange(matrix.size) ** 2)).sum().real

    expected = (figure(1e-4) - figure(-1e-4)) / 2e-4
    close(jax.grad(figure)(0.0), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: estimate(x, qtomo.LowRank(1)), "LowRank is for states"),
        (lambda x: estimate(x, qtomo.MLE(rank="auto")), "does not apply to a channel"),
        (lambda x: estimate(x, qtomo.MLE(prior=qtomo.priors.Hedged())), "a prior is for states"),
        (lambda x: qtomo.uncertainty.lower_bound(x, np.eye(4)), "lower_bound is for states"),
        (lambda x: tensor_product(x.measurement, pauli(1)), "tensor_product is for states"),
        (lambda x: qtomo.purity(estimate(x)), "qtomo.channels"),
        (lambda x: qtomo.simulate(KEY, np.eye(4) / 4, x.measurement, 9), "preserve the trace"),
        (lambda x: Data(x.measurement, np.ones((4, 3, 2))), r"\(\.\.\., 12, 2\)"),
        (lambda _: pauli_process(5), "beyond the limit"),
        (lambda _: detector(np.eye(2) / 2), "a list of density matrices"),
        (lambda _: Data(detector(states(0, 2, 4)), np.ones((4, 2)), likelihood="poisson"), "multi"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(call, cause):
    with pytest.raises(InputError, match=cause):
        call(Data(pauli_process(1), COUNTS))
