"""Exact sums over every data set of an experiment, in the order of `enumerate_outcomes`."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float
from scipy.special import gammaln

from qtomo_jax.measurements.maps import Table
from qtomo_jax.model.enumeration import compositions
from qtomo_jax.runtime.precision import epsilon


def setting_distributions(
    probabilities: Table, totals: Sequence[int]
) -> list[Float[Array, " ways"]]:
    """For each setting, the multinomial probability of each way to share its shots."""
    logs = jnp.log(probabilities.clip(epsilon() ** 2))
    distributions = []
    for setting, total in enumerate(totals):
        ways = compositions(total, probabilities.shape[-1])
        coefficients = gammaln(total + 1) - gammaln(ways + 1).sum(-1)
        distributions.append(jnp.exp(coefficients + ways.astype(float) @ logs[setting]))
    return distributions


def outcome_probabilities(probabilities: Table, totals: Sequence[int]) -> Float[Array, " outcomes"]:
    return functools.reduce(jnp.kron, setting_distributions(probabilities, totals))


def expectation(
    features: Float[Array, "outcomes features"], probabilities: Table, totals: Sequence[int]
) -> Float[Array, " features"]:
    """The mean of each feature. Settings are independent, so they are summed one at a time."""
    for distribution in setting_distributions(probabilities, totals):
        features = distribution @ features.reshape(len(distribution), -1)
    return features
