"""The exact risk of an estimator at few shots, differentiable in the measurement."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qtomo_jax.design.ensembles import DEFAULT_SAMPLES, Ensemble, ensemble
from qtomo_jax.errors import InputError
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import check_estimator, fit_quietly
from qtomo_jax.measurements.base import Measurement, born_rule, built_in, check_of_states
from qtomo_jax.model.enumeration import (
    enumerate_outcomes,
    expectation,
    outcome_probabilities,
    whole_totals,
)
from qtomo_jax.priors.base import Prior
from qtomo_jax.runtime.batching import chunked_map
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.tracing import trace_on_states
from qtomo_jax.states.bloch import from_coordinates, to_coordinates
from qtomo_jax.states.convert import Rho, State

_CHUNK_ENTRIES = 2**20


def exact_risk(
    measurement: Measurement,
    shots: ArrayLike | list,
    estimator: Estimator | None = None,
    over: Prior | State | None = None,
    *,
    loss: Callable[[Rho, Rho], Array] | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
) -> Float[Array, ""]:
    """The mean loss over every possible data set, as `studies.Accuracy` gives it, but traceable.

    The gradient passes through the outcomes' probabilities and through every fit.

    Args:
        measurement: Each setting's effects must sum to the identity.
        shots: One number, or one for each setting. They must be known outside `jit`.
        estimator: `MLE()` by default. Data sets on which it fails are left out.
        over: A state, or a family of states as in `average`.
        loss: A function (estimate, state); ½ tr(estimate − state)² by default.
        key: A PRNG key, for a prior beyond one qubit.
        samples: As in `average`.

    Returns:
        The mean loss, as one number.

    >>> import qtomo_jax as qtomo
    >>> round(float(exact_risk(qtomo.measurements.pauli(1), 5, qtomo.LinearInversion(), [1, 0])), 6)
    0.1
    """
    check_of_states(measurement, "exact_risk")
    if loss is not None:
        loss = trace_on_states("loss", loss, measurement.dim, states=2, scalar=True)
    data = enumerate_outcomes(measurement, shots)
    measurement = data.measurement
    estimator = check_estimator(estimator, data)
    if estimator.needs_key(data):
        raise InputError("estimator: a method that samples has no exact risk")
    states, fits = ensemble(measurement.dim, over, None, key, samples), fit_quietly(data, estimator)
    totals = tuple(whole_totals(measurement, shots))
    risk = _risk(measurement, totals, fits.rho, fits.converged, states, loss)
    normalised = built_in(measurement).is_normalised()
    return risk if normalised is True else jnp.where(normalised, risk, np.nan)


@compiled
def _risk(
    measurement: Measurement,
    totals: tuple[int, ...],
    estimates: Rho,
    converged: Array,
    states: Ensemble,
    loss: Any,
) -> Array:
    points = to_coordinates(estimates)
    features = jnp.column_stack([converged, (points**2).sum(-1), points]) * converged[:, None]

    def at_state(point: Array) -> Array:
        probabilities = born_rule(measurement, state := from_coordinates(point))
        if loss is None:
            sums = expectation(features, probabilities, totals)
            return ((sums[1] - 2 * sums[2:] @ point) / sums[0] + point @ point) / 2
        weights = outcome_probabilities(probabilities, totals) * converged
        return weights @ jax.vmap(loss, (0, None))(estimates, state) / weights.sum()

    chunk = max(1, _CHUNK_ENTRIES // features.size)
    return states.shares @ chunked_map(jax.checkpoint(at_state), states.points, chunk)  # pyright: ignore[reportPrivateImportUsage]
