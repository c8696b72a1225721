"""Simulated runs of an experiment: their counts, their fits and their losses.

`design.risk` and `studies.Accuracy` both average over these.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from qtomo_jax.design.bounds import checked_weights
from qtomo_jax.errors import InputError
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import check_estimator, fit_quietly
from qtomo_jax.measurements.base import Measurement, built_in, unknown_of, unwrapped
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.data import Data, replace, unlabelled
from qtomo_jax.model.simulation import draw_counts, expected, per_setting
from qtomo_jax.model.status import Code
from qtomo_jax.numerics.arrays import Numeric, check_key
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import on_host
from qtomo_jax.runtime.tracing import Traced

Points: TypeAlias = Float[Array | np.ndarray, "#runs n"]  # in the unknown's coordinates
Counts: TypeAlias = Float[Array | np.ndarray, "#runs settings outcomes"]


class Keys(NamedTuple):
    counts: PRNGKeyArray
    fits: PRNGKeyArray
    truths: PRNGKeyArray
    neighbours: PRNGKeyArray

    @classmethod
    def of(cls, key: PRNGKeyArray) -> "Keys":
        return cls(*jax.random.split(check_key(key), 4))


class Runs(NamedTuple):
    estimates: Points
    losses: Float[Array | np.ndarray, " runs"]
    converged: Bool[Array | np.ndarray, " runs"]


class Experiment(NamedTuple):
    """What is measured, how often, and how it is fitted.

    Attributes:
        blank: Data of the right kind, whose counts mean nothing.
        shots: Of each setting. If they are `pooled`, only their sum is fixed.
    """

    blank: Data
    shots: Float[Array | np.ndarray, "#settings 1"]
    estimator: Estimator
    pooled: bool = False

    @classmethod
    def of(
        cls,
        measurement: Measurement,
        shots: ArrayLike | list,
        estimator: Estimator | None,
        weights: ArrayLike | list | None = None,
    ) -> "Experiment":
        shape = built_in(measurement := unwrapped(measurement)).shape
        blank, amount = (
            unlabelled(Data(measurement, np.ones(shape))),
            per_setting(shots, measurement),
        )
        exposure = blank.noise.simulated_exposure(amount[:, None], None, None, shape)
        if weights is not None:
            shares = checked_weights(measurement, weights)
            if len(amount) > 1 or shares.ndim > 1:
                raise InputError("weights: expected one for each setting, and one total of shots")
            amount, exposure = amount * shares, shares[:, None]
        checked = check_estimator(estimator, blank)
        return cls(replace(blank, exposure=exposure), amount[:, None], checked, weights is not None)

    @property
    def unknown(self) -> Unknown:
        return unknown_of(self.blank.measurement)

    def means(self, truths: Points) -> Counts:
        return expected(
            self.blank.noise, self.blank.measurement, self.unknown.at(truths), self.shots
        )

    def grouped(self, table: Numeric) -> Numeric:
        """With a row for each total that multinomial counts would hold fixed."""
        return table.reshape(*table.shape[:-2], 1, -1) if self.pooled else table

    def draw(self, keys: Keys, means: Counts, count: int, first: int = 0) -> Counts:
        """The counts of so many runs, which are numbered from `first`."""
        laws = self.grouped(on_host(means)), self.grouped(self.shots).sum(-1)
        drawn = draw_counts(keys.counts, self.blank.noise, *laws, (count,), first)
        return on_host(drawn).reshape(count, *means.shape[-2:])

    def assess(
        self, keys: Keys, counts: Counts, truths: Points, loss: Traced | None, first: int = 0
    ) -> Runs:
        data = replace(self.blank, counts=counts)
        key = keys.fits if self.estimator.needs_key(data) else None
        fit = fit_quietly(data, self.estimator, key, first=first)
        rho, codes = on_host((fit.rho, fit.status.code))
        estimates = self.unknown.coordinates(rho)
        found = on_host(losses(loss, self.unknown, estimates, truths))
        return Runs(estimates, found, codes == Code.CONVERGED)


def losses(loss: Traced | None, unknown: Unknown, estimates: Points, truths: Points) -> Numeric:
    """By default ½ tr(estimate − truth)²."""
    if loss is None:
        return ((estimates - truths) ** 2).sum(-1) / 2
    return _users_losses(loss, unknown, estimates, truths)


@compiled
def _users_losses(loss: Any, unknown: Unknown, estimates: Points, truths: Points) -> Array:
    matrices = unknown.at(estimates)
    return jax.vmap(loss)(matrices, jnp.broadcast_to(unknown.at(truths), matrices.shape))
