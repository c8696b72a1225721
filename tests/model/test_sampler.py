import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from references import born, pauli_kets, random_state
from scipy import stats

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli
from qtomo_jax.numerics.binomial import LEAST_FOR_REJECTION, Envelope, binomial, poisson, threefry
from qtomo_jax.runtime.jax_versions import enable_x64

KEY = jax.random.key(0)
draw_binomial, draw_poisson = jax.jit(binomial), jax.jit(poisson)


def p_value(sample, law):
    """Of χ² over bins of equal probability, and finer ones down to 20 counts in each tail."""
    tails = np.geomspace(20 / len(sample), 0.02, 8)
    edges = np.unique(law.ppf([*tails, *np.linspace(0.04, 0.96, 24), *(1 - tails)]))
    edges = edges[law.sf(edges) * len(sample) > 5]
    expected = len(sample) * np.diff([0, *law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    return stats.chisquare(seen, expected).pvalue


def check_laws(size, dtype):
    found = []
    for number, shots in enumerate([1, 2, 7, 20, 21, 100, 1e3, 1e4, 1e6, 1e7, 1e9]):
        for key, chance in zip(
            jax.random.split(jax.random.fold_in(KEY, number), 6),
            dtype([0.5, 0.27, 0.91, min(0.4, 9.9 / shots), min(0.45, 10.1 / shots), 0.01]),
            strict=True,
        ):
            if dtype == np.float32 and shots * max(chance, 0.01) > 2**24:  # no whole numbers left
                continue
            sample = draw_binomial(key, np.full(size, shots, dtype), chance, 1 - chance)
            found.append(p_value(np.asarray(sample), stats.binom(int(shots), float(chance))))
            sample = draw_poisson(jax.random.fold_in(key, 1), np.full(size, shots * chance, dtype))
            found.append(p_value(np.asarray(sample), stats.poisson(float(dtype(shots * chance)))))
    print(f"{len(found)} laws of {size:,} draws; the least p-value is {min(found):.2g}")
    assert min(found) > 0.01 / len(found) and stats.kstest(found, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("size", "dtype"),
    [
        (10_000, np.float64),
        pytest.param(30_000, np.float32, marks=pytest.mark.thorough),
        pytest.param(2_000_000, np.float64, marks=pytest.mark.long),
        pytest.param(2_000_000, np.float32, marks=pytest.mark.long),
    ],
)
def test_counts_follow_their_laws_from_one_shot_to_a_billion(size, dtype):
    with enable_x64(dtype == np.float64):
        check_laws(size, dtype)


@jax.jit
def hat_and_law(mean, chance, places):
    law = Envelope.of(mean, chance)
    steps, heights = law.propose(places)
    return law.mode + steps, heights, law.log_probability(steps) - law.log_probability(0 * steps)


@pytest.mark.parametrize("chance", [0, 1e-6, 0.03, 0.3, 0.5])
def test_the_hat_covers_the_exact_law_far_into_its_tails(chance):
    places = np.linspace(-0.4999, 0.4999, 20_001)
    for mean in *np.linspace(LEAST_FOR_REJECTION, 14, 17), 30.3, 1e3, 1e5:
        shots = np.ceil(mean / (chance or 1))
        mean = shots * chance or mean
        law = stats.binom(shots, chance) if chance else stats.poisson(mean)
        counts, heights, logs = map(np.asarray, hat_and_law(mean, float(chance), places))
        exact = np.log(law.pmf(counts).clip(1e-300) / law.pmf(np.floor(mean + chance)))
        likely = exact > -600
        np.testing.assert_allclose(logs[likely], exact[likely], atol=1e-7)
        assert not (logs[~likely] > -590).any() and (exact <= np.log(heights)).all()


def test_simulated_counts_are_multinomial_and_independent():
    rho, runs = random_state(0, 4), 4000
    counts = qtomo.simulate(KEY, rho, pauli(2), 60, batch=runs).counts
    chances = born(pauli_kets(2), rho)
    assert (counts.sum(-1) == 60).all()
    blocks = [np.diag(x) - np.outer(x, x) for x in chances]
    covariance = 60 * np.einsum("st,sij->sitj", np.eye(9), blocks).reshape(36, 36)
    scales = np.sqrt(np.diag(covariance))
    assert abs((counts.mean(0) - 60 * chances).ravel() / scales).max() < 4 / runs**0.5
    error = np.cov(counts.reshape(runs, 36).T) - covariance
    assert abs(error / np.outer(scales, scales)).max() < 5 / runs**0.5


def test_certain_and_impossible_outcomes_and_bad_means():
    counts = qtomo.simulate(KEY, [0, 1], pauli(1), [0, 5, 1e9]).counts
    assert counts[0].tolist() == [0, 0] and counts[2].tolist() == [0, 1e9]
    drawn = draw_poisson(KEY, jnp.array([0, -1, np.nan, np.inf]))
    np.testing.assert_equal(np.asarray(drawn), [0, np.nan, np.nan, np.nan])


@pytest.mark.thorough
def test_a_data_set_has_the_same_counts_in_any_batch_and_under_jit():
    def counts(key, size):
        return qtomo.simulate(key, random_state(1, 4), pauli(2), 500, batch=size).counts

    whole = counts(KEY, 1500)
    np.testing.assert_array_equal(counts(KEY, 3), whole[:3])
    np.testing.assert_array_equal(jax.jit(counts, static_argnums=1)(KEY, 70), whole[:70])


def test_the_hash_is_that_of_jax():
    words = np.random.default_rng(0).integers(2**32, size=(2, 51), dtype=np.uint32)
    seed, pairs = jax.numpy.asarray(words[:, 0]), words[:, 1:]
    np.testing.assert_array_equal(threefry(seed, *pairs), threefry_2x32(seed, pairs))
