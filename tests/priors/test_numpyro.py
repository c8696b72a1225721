import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions, infer
from numpyro.diagnostics import effective_sample_size
from references import bloch, random_state, slope

import qtomo_jax as qtomo
from qtomo_jax import priors
from qtomo_jax.measurements import detector, pauli, pauli_process, with_readout

KEY = jax.random.key(0)
COUNTS = np.array([[14.0, 6], [5, 15], [19, 1]])
DATA = qtomo.Data(pauli(1), COUNTS)
PROBES = [[1, 0], [0, 1], [0.6, 0.8], [0.6, 0.8j]]
thorough, long = pytest.mark.thorough, pytest.mark.long


def samples_of(model, draws=4000):
    sampler = infer.NUTS(model, target_accept_prob=0.9)
    chain = infer.MCMC(sampler, num_warmup=300, num_samples=draws, progress_bar=False)
    chain.run(KEY)
    return chain.get_samples()


def assert_mean(draws, expected):
    draws = np.asarray(draws)
    error = draws.std(0) / np.sqrt(effective_sample_size(draws[None]).clip(max=len(draws)))
    assert (abs(draws.mean(0) - expected) < 4 * error).all(), (draws.mean(0), expected, error)


@pytest.mark.long
def test_a_state_with_an_unknown_readout_error_agrees_with_importance_sampling():
    def model():
        rho = numpyro.sample("rho", priors.Bures().to_numpyro(2))
        flip = numpyro.sample("flip", distributions.Beta(2, 12))
        detectors = with_readout(pauli(1), jnp.array([[1, flip], [0, 1 - flip]]))
        numpyro.factor("counts", qtomo.log_likelihood(qtomo.Data(detectors, COUNTS), rho))

    found = samples_of(model)
    states = np.asarray(qtomo.states.random_bures(KEY, 2, batch=200_000))
    flips = np.random.default_rng(0).beta(2, 12, len(states))
    down = (1 - bloch(states)) / 2 * (1 - flips[:, None])
    weights = np.exp(np.log(1 - down) @ COUNTS[:, 0] + np.log(down) @ COUNTS[:, 1])
    assert_mean(found["flip"], np.average(flips, weights=weights))
    assert_mean(bloch(found["rho"]), np.average(bloch(states), 0, weights))


@long
@pytest.mark.parametrize(
    ("prior", "subject"),
    [
        (priors.Bures(), 3),
        (priors.Induced(2), 3),
        (priors.Hedged(1.5), pauli_process(1)),
        (priors.HilbertSchmidt(), pauli_process(1, lost=True)),
        (priors.HilbertSchmidt(), detector(PROBES, 3)),
    ],
    ids=str,
)
def test_nuts_on_a_prior_alone_gives_its_own_draws(prior, subject):
    law = prior.to_numpyro(subject)
    found = samples_of(lambda: numpyro.sample("x", law))["x"]
    direct = np.asarray(law.sample(KEY, (50_000,)))
    assert law.support(found).all() and found.shape[1:] == law.event_shape

    def features(x):
        flat = np.reshape(x, (len(x), -1))
        return np.column_stack([(abs(flat) ** 2).sum(1), flat[:, 0].real, flat[:, 1].imag ** 2])

    assert_mean(features(found), features(direct).mean(0))


@thorough
@pytest.mark.parametrize("subject", [2, pauli_process(1), detector(PROBES, 2)], ids=str)
def test_the_density_is_normalised_in_its_exponent(subject):
    flat = priors.HilbertSchmidt().to_numpyro(subject).sample(KEY, (20_000,))
    ratios = np.exp(jax.jit(lambda x: priors.Hedged(x).to_numpyro(subject).log_prob(flat))(0.4))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5 < 0.03


@thorough
@pytest.mark.parametrize("rank", [3, 1])
def test_a_chain_can_start_at_a_given_state(rank):
    transform = distributions.biject_to(priors.Induced(rank).to_numpyro(3).support)
    states = np.stack([random_state(x, 3, rank) for x in range(2)])
    assert_allclose(transform(transform.inv(states)), states, atol=1e-7)


@pytest.mark.parametrize(
    "method", [pytest.param(qtomo.MLE, marks=thorough), pytest.param(qtomo.BME, marks=thorough)]
)
def test_a_fit_has_a_gradient_in_the_hedging(method):
    def purity(beta):
        return qtomo.purity(qtomo.estimate(DATA, method(prior=priors.Hedged(beta))))

    value, gradient = jax.jit(jax.value_and_grad(purity))(0.7)
    assert_allclose([value, gradient], [purity(0.7), slope(purity, 0.7, 1, 1e-4)], rtol=1e-5)


@long
def test_the_gradient_in_the_hedging_for_two_qubits_and_by_nuts():
    pair = qtomo.simulate(KEY, random_state(0, 4), pauli(2), 20)

    def purity(beta):
        return qtomo.purity(qtomo.estimate(pair, qtomo.MLE(prior=priors.Hedged(beta), tol=1e-11)))

    assert_allclose(jax.grad(purity)(0.7), slope(purity, 0.7, 1, 1e-3), rtol=1e-4)

    def mean(beta, integrator):
        estimator = qtomo.BME(priors.Hedged(beta), integrator)
        return qtomo.purity(qtomo.estimate(DATA, estimator, key=KEY))

    sampled = jax.grad(mean)(0.7, qtomo.NUTS(draws=5000))
    assert_allclose(sampled, jax.grad(mean)(0.7, None), rtol=0.1)


@thorough
def test_a_distribution_passes_through_jit():
    law = jax.jit(lambda x: priors.Hedged(x).to_numpyro(2))(0.5)
    assert_allclose(law.sample(KEY), priors.Hedged(0.5).sample(KEY, 2))


def test_a_parameter_may_be_an_array_but_must_be_in_range():
    assert repr(priors.Hedged(jnp.asarray(0.25))) == "Hedged(0.25)"
    with pytest.raises(qtomo.InputError, match="at least 0"):
        priors.Hedged(np.asarray(-1.0))
    assert np.isnan(jax.jit(lambda k: priors.Induced(k).log_density(np.eye(2) / 2))(1.0))
