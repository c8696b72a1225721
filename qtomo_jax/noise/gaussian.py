"""Expectation values with standard errors.

`Data.counts` holds a value e with error σ as the pair (1 ± e)/2σ², so the total is the weight 1/σ².
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.maps import Table
from qtomo_jax.noise.base import Tables
from qtomo_jax.noise.fixed_totals import FixedTotals
from qtomo_jax.noise.losses import Loss, WeightedSquares
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import Numeric, or_one
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.staging import namespace


def as_pairs(values: Numeric, totals: Numeric) -> Numeric:
    """Expectation values as the counts of +1 and of −1, out of totals that are shots or 1/σ²."""
    pairs = [totals * (1 + values), totals * (1 - values)]
    return namespace(values, totals).stack(pairs, -1) * np.float32(0.5)


class Gaussian(FixedTotals):
    name: ClassVar[str] = "gaussian"
    title: ClassVar[str] = "Gaussian"
    counts_events: ClassVar[bool] = False

    def drawable_means(self, data: Tables, probabilities: Array) -> Array:
        return self.means(data, probabilities)

    def log_likelihood(self, data: Tables, probabilities: Array) -> Float[Array, "*batch"]:
        totals = data.counts.sum(-1)
        weights = jnp.where(totals > 0, totals, 2 * jnp.pi)
        squares = 2 * ((data.counts - self.means(data, probabilities)) ** 2).sum(-1) / weights
        return (jnp.log(weights / (2 * jnp.pi)) - squares).sum(-1) / 2

    def marginal_log_likelihood(
        self, counts: Array, exposure: Array, probabilities: Array, background: Array | None
    ) -> Float[Array, "*grid"]:
        return -((counts - exposure * probabilities) ** 2 / or_one(exposure)).sum(0)

    def loss(self, counts: ScaledCounts, wanted: Callable[[ScaledCounts], Loss]) -> Loss:
        """The likelihood and every χ² are the same weighted squares."""
        return WeightedSquares(counts, jnp.where(counts.measured, counts.exposure / 2, 1e-9))

    def spreads(self, means: Array) -> Array:
        return jnp.broadcast_to(means.mean(-1, keepdims=True), means.shape)

    def deviances(self, counts: Array, means: Array) -> Array:
        return (counts - means) ** 2 / self.spreads(means).clip(epsilon() ** 2)

    def natural(self, means: Array) -> Array:
        return means / self.spreads(means).clip(epsilon() ** 2)

    def draw(self, key: PRNGKeyArray, means: Table, totals: Float[Array, " settings"]) -> Table:
        noise = jnp.sqrt(totals) * jax.random.normal(key, totals.shape) / 2
        return means + jnp.stack([noise, -noise], -1)

    def simulated_exposure(
        self, shots: Numeric, exposure: Numeric, background: Numeric, shape: tuple[int, ...]
    ) -> None:
        raise InputError(
            "measurement: it is of expectation values with errors, which have no shots"
        )

    def check_background(self) -> None:
        raise InputError(
            "background: it is a number of counts, and expectation values with errors have none. "
            "Correct the values and their errors for it, or give the raw counts"
        )

    def check_uncertain_exposure(self) -> None:
        raise InputError("errors: expectation values with errors have no exposure")

    def describe(self, total: float | None, rate: float | None = None) -> str:
        return "expectation values with Gaussian errors"
