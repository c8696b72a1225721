"""What the studies of adaptive protocols share."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pydantic
from jaxtyping import Float

from qtomo_jax import adaptive
from qtomo_jax.adaptive.protocols import PROTOCOLS
from qtomo_jax.errors import one_of
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.metrics import bures_distance
from qtomo_jax.studies.config import Dimension, Study


class AdaptiveStudy(Study):
    dims: list[Dimension] = pydantic.Field(min_length=1)
    protocols: list[str] = pydantic.Field(min_length=1)
    total: pydantic.PositiveInt
    runs: int = pydantic.Field(ge=2)
    tol: float = pydantic.Field(0.1, gt=0)  # each fit's gap

    @pydantic.model_validator(mode="after")
    def _check_protocols(self) -> "AdaptiveStudy":
        for name in self.protocols:
            PROTOCOLS[one_of("protocols", name, PROTOCOLS)]().check(tuple(self.dims))
        return self

    def _simulate(self, states: Any, protocol: str, rank: Any, divisor: int = 30) -> adaptive.Runs:
        return adaptive.simulate(
            jax.random.key(self.seed + 1),
            states,
            PROTOCOLS[protocol](),
            self.dims,
            total=self.total,
            estimator=MLE(rank=rank, tol=self.tol),
            schedule=adaptive.Schedule(divisor=divisor),
        )


def squared_distances(runs: adaptive.Runs, states: Any) -> np.ndarray:
    """Of shape (runs, steps), for one state for each run."""
    pairs = zip(runs.estimates, states, strict=True)
    return np.array([bures_distance(estimates, state) for estimates, state in pairs]) ** 2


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
