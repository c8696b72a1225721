"""Fitting c·Nᵃ to the mean of many curves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class PowerLaw(NamedTuple):
    factor: float
    exponent: float
    exponent_error: float
    factor_error: float


def fit_power_law(
    shots: Float[np.ndarray, " steps"], curves: Float[np.ndarray, "runs steps"]
) -> PowerLaw:
    """A line through the logarithms, with jackknife errors: a run's points are correlated."""
    runs = len(curves)
    means = np.vstack([curves.mean(0), (curves.sum(0) - curves) / (runs - 1)])
    exponents, logs = np.polyfit(np.log(shots), np.log(means).T, 1)
    errors = (np.sqrt(runs - 1) * x[1:].std() for x in (exponents, np.exp(logs)))
    return PowerLaw(np.exp(logs[0]), exponents[0], *errors)
