import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import bloch, pauli_counts, qubit, random_state
from scipy.special import entr
from scipy.stats import kstest

import qtomo_jax as qtomo
from qtomo_jax import priors

KEY = jax.random.key(0)


def nats(r):
    return entr((1 + r) / 2) + entr((1 - r) / 2)


def chernoff(r):
    return 1 / (np.sqrt(1 - r**2) + 1 - r**2)


RADIAL = {
    "flat": (priors.HilbertSchmidt(), np.ones_like),
    "bures": (priors.Bures(), lambda r: (1 - r**2) ** -0.5),
    "induced": (priors.Induced(3.5), lambda r: (1 - r**2) ** 1.5),
    "chernoff": (priors.Chernoff(), chernoff),
    "entropy": (priors.EntropyWeighted(priors.Chernoff()), lambda r: chernoff(r) * nats(r)),
    "own": (
        priors.Weighted(priors.HilbertSchmidt(), lambda rho: jnp.log(qtomo.purity(rho))),
        lambda r: 1 + r**2,
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", RADIAL)
def test_a_qubit_prior_has_its_density_and_samples_it(name):
    prior, density = RADIAL[name]
    radii = np.array([0.1, 0.5, 0.95])
    found = prior.log_density(np.array([qubit(r * np.array([2, -1, 2]) / 3) for r in radii]))
    np.testing.assert_allclose(np.diff(found), np.diff(np.log(density(radii))), atol=1e-9)
    angles = (np.arange(2000) + 0.5) * np.pi / 4000
    r = np.sin(angles)
    mass = np.cumsum(density(r) * r**2 * np.cos(angles))
    drawn = np.linalg.norm(bloch(prior.sample(KEY, 2, batch=5000)), axis=1)
    assert kstest(drawn, lambda x: np.interp(x, r, mass / mass[-1])).pvalue > 1e-3


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("prior", "purity"),
    [
        (priors.Pure(), 1),
        (priors.Induced(2), 6 / 9),
        (priors.Induced(7), 11 / 29),
        (priors.Bures(), 81 / 144),
    ],
)
def test_mean_purity_in_dimension_four(prior, purity):
    assert qtomo.purity(prior.sample(KEY, 4, batch=5000)).mean() == pytest.approx(purity, abs=5e-3)


def test_the_bures_density_of_a_qutrit():
    states = np.array([random_state(seed, 3) for seed in (0, 1)])
    values = np.linalg.eigvalsh(states)
    expected = -np.log(values).sum(1) / 2 - np.log(1 - values).sum(1)
    np.testing.assert_allclose(np.diff(priors.Bures().log_density(states)), np.diff(expected))


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (priors.Chernoff(), "one qubit"),
        (priors.Induced(1.5), "whole number"),
        (priors.EntropyWeighted(priors.Pure()), "no entropy"),
        (priors.Weighted(priors.Bures(), qtomo.purity), "log_bound"),
    ],
)
def test_priors_that_cannot_be_sampled_say_why(prior, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        prior.sample(KEY, 4)


def test_an_even_weight_leaves_a_fit_of_lower_rank_alone():
    data = qtomo.Data(qtomo.measurements.pauli(2), pauli_counts(0, random_state(1, 4, 2), 200))
    even = priors.Weighted(priors.Induced(2), lambda rho: jnp.zeros(()))
    found, wanted = (
        qtomo.estimate(data, qtomo.MLE(prior=x, tol=1e-6)).rho for x in (even, priors.Induced(2))
    )
    np.testing.assert_allclose(found, wanted, atol=1e-4)
