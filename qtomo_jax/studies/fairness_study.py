"""The `fairness` study: the average design against the fairest, on random minimal measurements."""

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jaxtyping import Array, PRNGKeyArray

from qtomo_jax import design
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.studies.binary import random_binary
from qtomo_jax.studies.config import Dimension, Study
from qtomo_jax.studies.work import Work

_COMPARISONS = (
    "rms error: average against even",
    "deviation: fairest against even",
    "rms error: average against fairest",
    "deviation: fairest against average",
)


class Config(Study):
    dimensions: list[Dimension] = pydantic.Field(min_length=1)
    sets: int = pydantic.Field(ge=2)

    def run(self, work: Work) -> list[Sheet]:
        rows, tidy = [], []
        for dim, found in zip(
            self.dimensions, work.map("Dimensions", self._gains, self.dimensions, True), strict=True
        ):
            for ball, gains in zip(("inner ball", "outer ball"), found, strict=True):
                means, errors = gains.mean(0), gains.std(0, ddof=1) / len(gains) ** 0.5
                rows.append([dim, ball, len(gains), *map("{:.1f}% ± {:.1f}".format, means, errors)])
                tidy += [[dim, ball, *x] for x in zip(_COMPARISONS, means, errors, strict=True)]
        title = "Mean reductions and their standard errors, over simulated random minimal sets"
        title += " of two-outcome measurements"
        columns = ["dimension", "ball", "comparison", "reduction (%)", "error"]
        chart = Chart("dimension", ["reduction (%)"], "ball", error="error", panel="comparison")
        short = ["error, average", "deviation, fairest", "error, crossed", "deviation, crossed"]
        return [
            Sheet("reductions", title, ["dimension", "ball", "sets", *short], rows),
            Sheet("fairness", title, columns, tidy, chart, printed=False),
        ]

    def _gains(self, dim: int) -> list[np.ndarray]:
        """For the largest ball within the states and the least around them; converged sets only."""
        keys = jax.random.split(jax.random.fold_in(jax.random.key(self.seed), dim), self.sets)
        radii = np.sqrt([1 / (dim * (dim - 1)), (dim - 1) / dim])
        found = [np.asarray(_reductions(keys, dim, radius)) for radius in radii]
        return [gains[np.isfinite(gains).all(1)] for gains in found]


@compiled
def _reductions(keys: PRNGKeyArray, dim: int, radius: float) -> Array:
    def one(key: PRNGKeyArray) -> Array:
        measurement = random_binary(key, dim)
        best, fairest = (f(measurement, radius=radius) for f in (design.average, design.fair))
        weights = jnp.stack([jnp.ones_like(best.weights), best.weights, fairest.weights])
        error = design.average_bound(measurement, weights, radius=radius) ** 0.5
        spread = design.bound_variance(measurement, weights, radius=radius) ** 0.25
        ratios = (
            error[1] / error[0],
            spread[2] / spread[0],
            error[1] / error[2],
            spread[2] / spread[1],
        )
        return jnp.where(fairest.converged, 100 * (1 - jnp.stack(ratios)), jnp.nan)

    return jax.lax.map(one, keys)
