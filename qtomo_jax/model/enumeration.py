"""Every data set that an experiment can give, and exact sums over them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.special import gammaln

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_OUTCOMES, check_entries
from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.measurements.maps import Table
from qtomo_jax.measurements.rounding import without_rounding
from qtomo_jax.model.data import Data
from qtomo_jax.model.simulation import per_setting
from qtomo_jax.noise.multinomial import check_whole_shots
from qtomo_jax.numerics.arrays import with_value
from qtomo_jax.runtime.precision import epsilon


def enumerate_outcomes(measurement: Measurement, shots: ArrayLike | list) -> Data:
    """Every table of counts that an experiment could give, as one batch.

    The first setting varies slowest. `exp(log_likelihood(data, rho))` gives their probabilities.

    Args:
        measurement: Each setting's effects must sum to the identity.
        shots: One number for all settings, or one for each.

    Returns:
        `Data` with counts of shape (tables, settings, outcomes).

    >>> from qtomo_jax.measurements import pauli
    >>> enumerate_outcomes(pauli(1), shots=30).batch_shape
    (29791,)
    """
    totals = whole_totals(measurement, shots)
    size = count_outcomes(totals, measurement.shape[1])
    if size > MAX_OUTCOMES:
        raise InputError(
            f"shots: these give more possible data sets than the limit of {MAX_OUTCOMES:,}; "
            "use simulate or design.risk instead"
        )
    check_entries("the enumerated counts", size, *measurement.shape)
    tables = [compositions(total, measurement.shape[1]) for total in totals]
    counts = np.empty((size, *measurement.shape))
    slower = 1
    for setting, table in enumerate(tables):
        counts.reshape(slower, len(table), -1, *measurement.shape)[..., setting, :] = table[:, None]
        slower *= len(table)
    return Data(measurement, counts)


def whole_totals(measurement: Measurement, shots: ArrayLike | list) -> list[int]:
    """The shots of each setting of a multinomial experiment."""
    if without_rounding(built_in(measurement)).is_normalised() is False:
        raise InputError(
            "measurement: enumeration needs settings whose effects sum to the identity; Poisson "
            "counts have no upper limit"
        )
    totals = per_setting(shots, measurement)
    check_whole_shots(totals)
    return [int(total) for total in np.broadcast_to(totals, measurement.shape[:1])]


def count_outcomes(totals: Iterable[int], outcomes: int) -> int:
    """How many data sets there are. Counting stops once it has passed the limit."""
    size = 1
    for total in totals:
        size *= math.comb(total + outcomes - 1, outcomes - 1)
        if size > MAX_OUTCOMES:
            break
    return size


def compositions(total: int, parts: int) -> Int[np.ndarray, "ways parts"]:
    """Every way to share `total` among `parts`, by stars and bars."""
    slots = total + parts - 1
    positions = itertools.chain.from_iterable(itertools.combinations(range(slots), parts - 1))
    bars = np.fromiter(positions, int).reshape(math.comb(slots, parts - 1), parts - 1)
    return np.diff(bars, prepend=-1, append=slots, axis=1) - 1


def setting_distributions(
    probabilities: Table, totals: Sequence[int]
) -> list[Float[Array, " ways"]]:
    """For each setting, the multinomial probability of each way to share its shots."""
    logs = jnp.log(with_value(probabilities, probabilities.clip(epsilon() ** 2)))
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
