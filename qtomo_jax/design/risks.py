"""The mean loss of an estimator, exactly or by sampling, and its gradient."""

from __future__ import annotations

from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qtomo_jax.design.ensembles import DEFAULT_SAMPLES, Ensemble, ensemble, sampled
from qtomo_jax.design.neighbours import Neighbours, gain, moving_counts
from qtomo_jax.design.questions import Loss, traced_loss
from qtomo_jax.design.runs import Counts, Experiment, Keys, Points, Runs, losses
from qtomo_jax.errors import InputError, warn, whole_number
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import check_estimator, fit_quietly
from qtomo_jax.estimators.plan import is_built_in
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import Measurement, born_rule, built_in, unknown_of
from qtomo_jax.model.enumeration import (
    enumerate_outcomes,
    expectation,
    outcome_probabilities,
    whole_totals,
)
from qtomo_jax.noise.poisson import Poisson
from qtomo_jax.numerics.arrays import Scalar, constant
from qtomo_jax.numerics.derivatives import without_derivative
from qtomo_jax.priors.base import Prior
from qtomo_jax.runtime.batching import chunked_map
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.runtime.tracing import Traced
from qtomo_jax.states.convert import Rho, State

_CHUNK_ENTRIES = 2**20
# Beyond this failure rate, the fits that are left say little about an estimator.
MOST_FAILURES = 0.01
_WHOLE_SHOTS = (
    "shots: they are whole numbers, and have no gradient. To share them out by gradient, give "
    "their total, and each setting's share as weights="
)


@overload
def risk(
    key: PRNGKeyArray,
    measurement: Measurement,
    shots: ArrayLike | list,
    estimator: Estimator | None = None,
    over: Prior | State | None = None,
    *,
    loss: Loss | None = None,
    runs: int = 1000,
    weights: ArrayLike | list | None = None,
    with_error: Literal[False] = False,
) -> Scalar: ...
@overload
def risk(
    key: PRNGKeyArray,
    measurement: Measurement,
    shots: ArrayLike | list,
    estimator: Estimator | None = None,
    over: Prior | State | None = None,
    *,
    loss: Loss | None = None,
    runs: int = 1000,
    weights: ArrayLike | list | None = None,
    with_error: Literal[True],
) -> tuple[Scalar, Scalar]: ...
@full_precision
def risk(
    key: PRNGKeyArray,
    measurement: Measurement,
    shots: ArrayLike | list,
    estimator: Estimator | None = None,
    over: Prior | State | None = None,
    *,
    loss: Loss | None = None,
    runs: int = 1000,
    weights: ArrayLike | list | None = None,
    with_error: bool = False,
) -> Scalar | tuple[Scalar, Scalar]:
    """The mean loss of an estimator over simulated experiments, at any number of shots.

    Its gradient is an unbiased estimate of the true one: in the measurement, the state, the
    weights, and any parameter of the estimator, the prior or the loss. Like that of `exact_risk`,
    it misses a jump of the fit or the loss that a parameter causes at fixed counts.

    Args:
        key: A PRNG key. Estimators that are given the same key get the same counts.
        measurement: Of a state, a channel or a detector.
        shots: One number for all settings, or one for each. For Poisson counts it is the rate.
        estimator: `MLE()` by default. Runs in which it fails are left out, and outside `jit` a
            warning tells if they are over 1%.
        over: The truth: a state or a channel, a batch to average over, a prior or a `Posterior`. By
            default the uniform ball of `average`.
        loss: A traceable function (estimate, truth); ½ tr(estimate − truth)² by default. For a
            channel it takes Choi matrices.
        runs: How many experiments to simulate, over all the truths together.
        weights: Each setting's share. `shots` is then the total, and each shot picks its setting at
            random with these probabilities.
        with_error: Whether to give the standard error too.

    Returns:
        The mean loss, or that and its standard error.

    >>> import jax, qtomo_jax as qtomo
    >>> pauli, linear = qtomo.measurements.pauli(1), qtomo.LinearInversion()
    >>> value, error = risk(jax.random.key(0), pauli, 5, linear, [1, 0], with_error=True)
    >>> bool(abs(value - 0.1) < 3 * error)
    True
    """
    keys, runs = Keys.of(key), whole_number("runs", runs, least=2)
    if is_traced(shots) and not isinstance(
        Experiment.of(measurement, 1, None).blank.noise, Poisson
    ):
        shots = without_derivative(InputError, _WHOLE_SHOTS, jnp.asarray(shots, float))
    experiment = Experiment.of(measurement, shots, estimator, weights)
    check_entries("the simulated counts", runs, *experiment.blank.counts.shape)
    traced = traced_loss(loss, experiment.unknown)
    truths, shares, _ = sampled(experiment.unknown, over, jax.random.fold_in(keys.truths, 0), runs)
    means = experiment.means(truths)
    counts = experiment.draw(keys, constant(means), runs)
    if is_traced(means):
        found = _with_neighbours(experiment, keys, counts, means, truths, traced)
    else:
        found = experiment.assess(keys, counts, truths, traced)
    xp, used = namespace(found, shares), found.converged.sum()
    with np.errstate(invalid="ignore", divide="ignore"):  # every fit may fail
        value = shares @ xp.where(found.converged, found.losses, 0) / (shares @ found.converged)
        squares = xp.where(found.converged, found.losses - value, 0) ** 2
        error = constant(xp.sqrt(constant(squares).sum() / used / (used - 1)))
    if not is_traced(used, error):
        _warn(1 - float(used) / runs, float(error))
    return (jnp.asarray(value), jnp.asarray(error)) if with_error else jnp.asarray(value)


def _with_neighbours(
    experiment: Experiment, keys: Keys, counts: Counts, means: Counts, truths: Points, loss: Any
) -> Runs:
    """The runs, whose losses also carry the derivative of the counts' law.

    The neighbours enter only that derivative, so a program that takes none does not fit them.
    """
    means = jnp.asarray(experiment.grouped(means))
    is_smooth = _is_smooth(experiment, keys, counts, truths, loss)
    law = experiment.blank.noise, jnp.asarray(experiment.grouped(counts)), means
    near = Neighbours.drawn(keys.neighbours, *law, is_smooth)
    own, others = (
        x.reshape(-1, *counts.shape[1:])
        for x in moving_counts(near, means if is_smooth else constant(means))
    )
    found = experiment.assess(keys, own, truths, loss)
    beside = constant(experiment).assess(keys, others, *constant((truths[: len(others)], loss)))
    # A run that fails is left out, which is as if it had the mean loss.
    mean = constant(jnp.mean(found.losses, where=found.converged))
    before, after = (jnp.where(x.converged, x.losses, mean) for x in (constant(found), beside))
    extra = gain(near, after - before[: len(others)], means)
    return found._replace(losses=found.losses + extra / found.converged.sum())


def _is_smooth(
    experiment: Experiment, keys: Keys, counts: Counts, truths: Points, loss: Traced | None
) -> bool:
    """Whether the loss follows small changes of the counts, and JAX can differentiate it."""
    if experiment.estimator.needs_key(experiment.blank):
        return False
    if is_built_in(experiment.estimator) and loss is None:
        return True
    one = jax.ShapeDtypeStruct((1, *counts.shape[1:]), counts.dtype)
    try:
        jax.eval_shape(jax.grad(lambda x: experiment.assess(keys, x, truths[:1], loss)[1][0]), one)
    except InputError:
        raise
    except (ValueError, NotImplementedError):  # such as a callback to NumPy, or a while loop
        return False
    return True


def _warn(failure_rate: float, error: float) -> None:
    if failure_rate > MOST_FAILURES:
        warn(
            f"the fit failed in {failure_rate:.1%} of the runs, which the risk leaves out. An "
            "incomplete measurement, or too few shots for every setting to have some, does that"
        )
    elif np.isnan(error):
        warn(
            "the loss is NaN for some estimates, and so is its mean. A matrix that is not "
            "positive, for example, has no fidelity to a mixed state"
        )


def exact_risk(
    measurement: Measurement,
    shots: ArrayLike | list,
    estimator: Estimator | None = None,
    over: Prior | State | None = None,
    *,
    loss: Loss | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
) -> Float[Array, ""]:
    """The mean loss over every possible data set, as `studies.Accuracy` gives it, but traceable.

    The gradient passes through the outcomes' probabilities and through every fit.

    Args:
        measurement: Each setting's effects must sum to the identity.
        shots: One number, or one for each setting. They must be known outside `jit`.
        estimator: `MLE()` by default. Data sets on which it fails are left out.
        over: The truth, or a family to average over, as in `risk`.
        loss: A function (estimate, truth), as in `risk`.
        key: A PRNG key, for a prior beyond one qubit.
        samples: As in `average`.

    Returns:
        The mean loss, as one number.

    >>> import qtomo_jax as qtomo
    >>> round(float(exact_risk(qtomo.measurements.pauli(1), 5, qtomo.LinearInversion(), [1, 0])), 6)
    0.1
    """
    unknown = unknown_of(measurement)
    traced = traced_loss(loss, unknown)
    data = enumerate_outcomes(measurement, shots)
    measurement = data.measurement
    estimator = check_estimator(estimator, data)
    if estimator.needs_key(data):
        raise InputError("estimator: a method that samples has no exact risk; use design.risk")
    states, fits = ensemble(unknown, over, None, key, samples), fit_quietly(data, estimator)
    totals = tuple(whole_totals(measurement, shots))
    value = _exact(measurement, totals, fits.rho, fits.converged, states, traced)
    normalised = built_in(measurement).is_normalised()
    return value if normalised is True else jnp.where(normalised, value, np.nan)


@compiled
def _exact(
    measurement: Measurement,
    totals: tuple[int, ...],
    estimates: Rho,
    converged: Array,
    states: Ensemble,
    loss: Any,
) -> Array:
    unknown = unknown_of(measurement)
    points = unknown.coordinates(estimates)
    features = jnp.column_stack([converged, (points**2).sum(-1), points]) * converged[:, None]

    def at_state(point: Array) -> Array:
        probabilities = born_rule(measurement, unknown.at(point))
        if loss is None:
            sums = expectation(features, probabilities, totals)
            return ((sums[1] - 2 * sums[2:] @ point) / sums[0] + point @ point) / 2
        weights = outcome_probabilities(probabilities, totals) * converged
        return weights @ losses(loss, unknown, points, point) / weights.sum()

    chunk = max(1, _CHUNK_ENTRIES // features.size)
    return states.shares @ chunked_map(jax.checkpoint(at_state), states.points, chunk)  # pyright: ignore[reportPrivateImportUsage]
