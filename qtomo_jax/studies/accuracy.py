"""How accurate an estimator is at a given number of shots."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from qtomo_jax.design.ensembles import sampled
from qtomo_jax.design.questions import Loss, traced_loss
from qtomo_jax.design.runs import Experiment, Keys, losses
from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.bayes.ball import prior_nodes
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.plan import plan_for
from qtomo_jax.measurements.base import Measurement, born_rule, built_in, unknown_of
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.data import Data, replace
from qtomo_jax.model.enumeration import (
    count_outcomes,
    enumerate_outcomes,
    expectation,
    outcome_probabilities,
    whole_totals,
)
from qtomo_jax.numerics.arrays import Numeric, check_key
from qtomo_jax.priors.base import Prior, density_of
from qtomo_jax.priors.density import QubitPrior
from qtomo_jax.runtime.batching import chunked_map
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.tracing import Traced
from qtomo_jax.solvers.qubit_curve import cartesian_radius
from qtomo_jax.states.bloch import to_coordinates
from qtomo_jax.states.convert import State
from qtomo_jax.studies.performance import Performance
from qtomo_jax.studies.scatter import scatter
from qtomo_jax.studies.work import Work

_MOST_FITS = 2_000_000
_MOST_MOMENTS = 50_000_000
DEFAULT_RUNS = 2000
_CHUNK_ENTRIES = 2**24
_STATE_BLOCK = 256


class Accuracy:
    """The accuracy of one estimator, at any states or over any prior.

    Where the possible data sets are few enough, each is fitted once, here, and every later result
    is an exact sum over them. Otherwise the results are simulated.

    Args:
        measurement: Of a state, a channel or a detector.
        shots: One number for all settings, or one for each.
        estimator: `MLE()` by default.
        key: A PRNG key, which a simulated study needs.
        runs: How many experiments to simulate at each state. Giving it forces a simulation.

    >>> import qtomo_jax as qtomo
    >>> study = Accuracy(qtomo.measurements.pauli(1), 5, qtomo.LinearInversion())
    >>> round(float(study.at([1, 0]).risk), 6)
    0.1
    """

    def __init__(
        self,
        measurement: Measurement,
        shots: ArrayLike | list,
        estimator: Estimator | None = None,
        *,
        key: PRNGKeyArray | None = None,
        runs: int | None = None,
    ) -> None:
        self._experiment = Experiment.of(measurement, shots, estimator)
        measurement, self._estimator = (
            self._experiment.blank.measurement,
            self._experiment.estimator,
        )
        self._measurement, self._unknown = measurement, self._experiment.unknown
        self._work, self._name = Work(), ""
        self._key = None if key is None else check_key(key)
        self._runs = DEFAULT_RUNS if runs is None else whole_number("runs", runs, least=2)
        self.exact: bool = runs is None and is_enumerable(measurement, shots)
        if not self.exact:
            self._keys("the data sets are simulated")
            return
        self._totals = tuple(whole_totals(measurement, shots))
        data = enumerate_outcomes(measurement, shots)
        covariant = plan_for(self._estimator, data).method.is_covariant()
        symmetric = covariant and not self._estimator.needs_key(data)
        if symmetric and cartesian_radius(data) is not None:
            self._estimates, self._converged = fit_by_symmetry(data, self._estimator)
        else:
            self._estimates, self._converged = self._fit(data, self._key)

    def at(self, states: State, loss: Loss | None = None) -> Performance:
        """The estimator's errors at given true states.

        Args:
            states: One state or a batch; or channels, or a detector's effects.
            loss: A function of (estimate, state). The default is ½ tr(estimate − state)², which for
                a qubit is the squared trace distance. For a channel, both are Choi matrices.

        Returns:
            A `Performance`, with the batch axes of the states.
        """
        matrices = np.asarray(self._unknown.checked(states, "states", positive=True))
        truths = self._unknown.coordinates(matrices).reshape(-1, self._unknown.parameters)
        traced = traced_loss(loss, self._unknown)
        if self.exact:
            moments = self._enumerated(truths, traced)
        else:
            each = (lambda *_, truth=truth: truth[None] for truth in truths)
            moments = _stack([self._simulated(x, traced, f"state {i}") for i, x in enumerate(each)])
        shaped = jax.tree.map(lambda x: x.reshape(matrices.shape[:-2] + x.shape[1:]), moments)
        return _performance(self._unknown, shaped, None if self.exact else self._runs)

    def average(self, prior: Prior, loss: Loss | None = None) -> Performance:
        """The estimator's errors on average over a prior, which is sampled unless this is an exact
        study of a qubit.

        Args:
            prior: The distribution of the true state.
            loss: A function of (estimate, state). The default is ½ tr(estimate − state)², which for
                a qubit is the squared trace distance.

        Returns:
            A `Performance`.
        """
        unknown = self._unknown
        density, traced = density_of(prior, unknown), traced_loss(loss, unknown)
        if self.exact and unknown.dim == 2:
            # The risk changes within a layer at the surface that thins with the shots.
            order = min(max(12, math.ceil(5 * max(self._totals) ** (1 / 3))), 32)
            vectors, weights = map(np.asarray, prior_nodes(QubitPrior(density), order))
            moments = self._enumerated(vectors.T / math.sqrt(2), traced)
            return _performance(unknown, _averaged(moments, weights), None)
        key = self._keys("the prior is sampled").truths

        def drawn(first: int, count: int) -> Numeric:
            return sampled(unknown, prior, jax.random.fold_in(key, first), count).points

        if not self.exact:
            return _performance(unknown, self._simulated(drawn, traced, "average"), self._runs)
        moments = self._enumerated(drawn(0, self._runs), traced)
        error = moments["risk"].std(ddof=1) / math.sqrt(self._runs)
        means = _averaged(moments, np.ones(self._runs))
        return _performance(unknown, means | {"risk_error": error}, self._runs)

    def _keys(self, reason: str) -> Keys:
        if self._key is None:
            raise InputError(f"key: {reason} here; pass key=jax.random.key(0)")
        return Keys.of(self._key)

    def _fit(self, data: Data, key: PRNGKeyArray | None) -> tuple[np.ndarray, np.ndarray]:
        fit = fit_quietly(data, self._estimator, key)
        return self._unknown.coordinates(np.asarray(fit.rho)), np.asarray(fit.status.code) == 0

    def _enumerated(self, truths: Numeric, loss: Traced | None) -> dict[str, Any]:
        lifted = np.column_stack([np.ones(len(self._estimates)), self._estimates])
        rows, columns = np.triu_indices(lifted.shape[1])
        features = jnp.asarray(lifted[:, rows] * lifted[:, columns] * self._converged[:, None])
        fixed = self._measurement, self._totals, features, self._estimates, self._converged, loss
        # Blocks of one size, so that any number of states shares one compiled program.
        block = 8 if loss is not None or len(truths) <= 8 else _STATE_BLOCK
        padded = np.resize(truths, (-(-len(truths) // block), block, truths.shape[1]))
        parts = [_exact_sums(*fixed, part) for part in padded]
        sums, failures, total_loss = (
            np.concatenate(x)[: len(truths)] for x in zip(*parts, strict=True)
        )
        products = np.empty((len(truths), lifted.shape[1], lifted.shape[1]))
        with np.errstate(invalid="ignore"):  # an estimator may always fail
            products[:, rows, columns] = products[:, columns, rows] = sums / sums[:, :1]
            mean_loss = total_loss / sums[:, 0]
        mean = products[:, 0, 1:]
        second = products[:, 1:, 1:] - _outer(mean) + _outer(mean - truths)
        risk = np.trace(second, axis1=1, axis2=2).clip(0) / 2 if loss is None else mean_loss
        return _moments(truths, mean - truths, second, risk, 0 * risk, failures)

    def _simulated(self, truths: Any, loss: Traced | None, name: str) -> dict[str, Any]:
        fixed = self._experiment, self._keys("the data sets are simulated"), self._runs
        return _moments(*scatter(*fixed, truths, loss, self._work, self._name + name))


class AccuracyStep(Accuracy):
    """`Accuracy` as a part of a study from a config, which needs its fits and its checkpoints."""

    def record_in(self, work: Work, name: str) -> None:
        """Keep each chunk of simulated runs as a step of `work`."""
        self._work, self._name = work, name

    def fits(self) -> tuple[np.ndarray, np.ndarray]:
        """The Bloch coordinates from each enumerated outcome, and whether that fit converged."""
        return self._estimates, self._converged

    def probabilities(self, state: Numeric) -> np.ndarray:
        """The probability of each enumerated outcome."""
        return np.asarray(_outcome_probabilities(self._measurement, self._totals, state))


def is_enumerable(measurement: Measurement, shots: ArrayLike | list) -> bool:
    if not built_in(measurement).is_normalised():
        return False
    count = count_outcomes(whole_totals(measurement, shots), measurement.shape[1])
    return count <= _MOST_FITS and count * measurement.dim**4 / 2 <= _MOST_MOMENTS


def _outer(vectors: Numeric) -> Numeric:
    return vectors[..., :, None] * vectors[..., None, :]


def _moments(*values: Numeric) -> dict[str, Any]:
    """`second` is the mean of the error's outer product, so all of these average linearly."""
    names = ("truth", "bias", "second", "risk", "risk_error", "failure_rate")
    return dict(zip(names, map(np.asarray, values), strict=True))


def _stack(moments: list[dict[str, Any]]) -> dict[str, Any]:
    return jax.tree.map(lambda *x: np.stack(x), *moments)


def _averaged(moments: dict[str, Any], weights: np.ndarray) -> dict[str, Any]:
    return jax.tree.map(lambda x: np.average(x, 0, weights), moments)


def _performance(unknown: Unknown, moments: dict[str, Any], runs: int | None) -> Performance:
    points = np.stack([moments["truth"], moments["truth"] + moments["bias"]])
    truth, mean = unknown.shown(unknown.at(np.nan_to_num(points)))
    mean[np.isnan(points[1]).any(-1)] = np.nan  # every fit failed
    return Performance(
        mean,
        mean - truth,
        moments["second"] - _outer(moments["bias"]),
        moments["risk"],
        moments["risk_error"],
        moments["failure_rate"],
        runs=runs,
    )


@compiled
def _outcome_probabilities(
    measurement: Measurement, totals: tuple[int, ...], state: Numeric
) -> Array:
    return outcome_probabilities(born_rule(measurement, state), totals)


@compiled
def _exact_sums(
    measurement: Measurement,
    totals: tuple[int, ...],
    features: Array,
    estimates: Numeric,
    converged: Numeric,
    loss: Traced | None,
    truths: Numeric,
) -> tuple[Array, Array, Array]:
    unknown = unknown_of(measurement)

    def at_state(truth: Array) -> tuple[Array, Array, Array]:
        probabilities = born_rule(measurement, unknown.at(truth))
        # Summed on its own, a small failure rate is not lost to rounding in 1 − success.
        failures = expectation(jnp.where(converged, 0.0, 1.0), probabilities, totals)[0]
        total_loss = jnp.zeros(())
        if loss is not None:
            each = jnp.where(converged, losses(loss, unknown, estimates, truth), 0)
            total_loss = outcome_probabilities(probabilities, totals) @ each
        return expectation(features, probabilities, totals), failures, total_loss

    return chunked_map(
        at_state, truths, 1 if loss is not None else max(1, _CHUNK_ENTRIES * 8 // features.size)
    )


def fit_by_symmetry(
    data: Data, estimator: Estimator
) -> tuple[Float[np.ndarray, "outcomes 3"], Bool[np.ndarray, " outcomes"]]:
    """Bloch coordinates and convergence, from one fit for each class of outcomes."""
    shots, excess = data.counts[0].sum(-1), data.counts[..., 0] - data.counts[..., 1]
    sizes = np.abs(excess)
    # Axes may trade places only if they have the same shots.
    equal = (shots == shots[0]).all()
    order = np.argsort(sizes, axis=-1) if equal else np.broadcast_to(np.arange(3), sizes.shape)
    sizes = np.take_along_axis(sizes, order, -1)
    keys = np.ravel_multi_index(tuple(sizes.T.astype(int)), (shots + 1).astype(int))
    _, firsts, classes = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.stack([shots + sizes[firsts], shots - sizes[firsts]], -1) / 2
    fit = fit_quietly(replace(data, counts=counts), estimator)
    coordinates = np.empty(sizes.shape)
    np.put_along_axis(coordinates, order, to_coordinates(np.asarray(fit.rho))[classes], -1)
    converged = np.asarray(fit.status.code) == 0
    return coordinates * np.where(excess < 0, -1, 1), converged[classes]
