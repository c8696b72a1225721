"""An estimator's errors over simulated runs, summed in chunks so that memory stays flat."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.model.simulation import simulate_from
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.batching import even_size
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.states.bloch import from_coordinates, to_coordinates
from qtomo_jax.studies.work import Work

# The same on every device, so that a checkpoint's steps mean the same everywhere.
_CHUNK_ENTRIES = 2**20


class Experiment(NamedTuple):
    estimator: Estimator
    measurement: Measurement
    shots: Any
    runs: int
    data_key: PRNGKeyArray
    fit_key: PRNGKeyArray


def scatter(
    experiment: Experiment, truths: Callable[[int, int], Numeric], loss: Any, work: Work, name: str
) -> tuple[Numeric, ...]:
    """The mean truth, bias and outer product of the error; the risk, its error, and the failures.

    `truths(first, count)` gives the Bloch coordinates of the states of these runs.
    """
    estimator, measurement, shots, runs, data_key, fit_key = experiment
    size = even_size(runs, max(16, _CHUNK_ENTRIES // math.prod(measurement.shape)))

    def sums(first: int) -> list[Numeric]:
        true, wanted = truths(first, size), np.arange(first, first + size) < runs
        data = simulate_from(first, data_key, from_coordinates(true), measurement, shots)
        fit = fit_quietly(
            data, estimator, fit_key if estimator.needs_key(data) else None, first=first
        )
        estimates, used = to_coordinates(np.asarray(fit.rho)), wanted & np.asarray(fit.converged)
        errors = (estimates - true)[used]
        each = (
            (errors**2).sum(-1) / 2
            if loss is None
            else np.asarray(losses(loss, estimates, true))[used]
        )
        return [
            true[wanted].sum(0),
            used.sum(),
            errors.sum(0),
            errors.T @ errors,
            each.sum(),
            each @ each,
        ]

    parts = work.map(name, sums, range(0, runs, size))
    truth, used, *totals = (np.sum(part, 0) for part in zip(*parts, strict=True))
    bias, second, risk, square = (total / (used or np.nan) for total in totals)
    error = np.sqrt(np.maximum(square - risk**2, 0) / (used - 1 or np.nan))
    return truth / runs, bias, second, risk, error, 1 - used / runs


@compiled
def losses(loss: Any, estimates: Numeric, truths: Numeric) -> Array:
    pairs = from_coordinates(estimates), from_coordinates(jnp.broadcast_to(truths, estimates.shape))
    return jax.vmap(loss)(*pairs)
