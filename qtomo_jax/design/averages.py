"""Designs for a state that is not known: the best on average, and the fairest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qtomo_jax.design.bounds import check_complete, checked_weights, has_free_rate
from qtomo_jax.design.charts import check_size, linearised_at
from qtomo_jax.design.criterion import Criterion, Weights
from qtomo_jax.design.ensembles import DEFAULT_SAMPLES, Ensemble, ball_reciprocal, ensemble
from qtomo_jax.design.questions import Function, Loss, Question, asked
from qtomo_jax.design.weights import (
    DEFAULT_TOLERANCE,
    Design,
    checked_design,
    checked_tolerance,
    optimal_at,
    solve,
)
from qtomo_jax.errors import InputError, one_of
from qtomo_jax.measurements.base import Measurement, born_rule, built_in, unknown_of
from qtomo_jax.model.fisher import Linearised, floored
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.hermitian import on_positive
from qtomo_jax.numerics.linalg import whitener
from qtomo_jax.numerics.packed import trace
from qtomo_jax.priors.base import Prior
from qtomo_jax.runtime.batching import chunked_map
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.solvers.optax_solver import local_minimum
from qtomo_jax.states.convert import State

METHODS = ("bound", "fisher", "weights")
_CHUNK_ENTRIES = 2**20


def average(
    measurement: Measurement,
    over: Prior | State | None = None,
    *,
    method: str = "bound",
    radius: float | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
    tol: float = DEFAULT_TOLERANCE,
    function: Function | None = None,
    loss: Loss | None = None,
) -> Design:
    """The weights that serve a family of states best.

    Args:
        measurement: The settings to choose from.
        over: A prior, a `Posterior`, or a batch of states or of channels. By default, a uniform
            ball about I/d, or about the channel that gives only that.
        method: "bound" minimises the mean bound; "fisher" minimises the bound of the mean Fisher
            matrix, and reports that; "weights" takes the mean of each state's optimal weights.
        radius: Of the ball. The default is the largest that holds only states, 1/√(d(d − 1)).
        key: A PRNG key, for a prior beyond one qubit.
        samples: How many states stand for a posterior, or for a prior or ball beyond one qubit.
        tol: The relative gap to stop at.
        function: Bound the variance of this function of the state, as in `cramer_rao`.
        loss: Bound the mean of this function of (estimate, state), as in `cramer_rao`.

    Returns:
        A `Design`, whose `bound` is the mean over the states.

    >>> from qtomo_jax.measurements import pauli
    >>> round(float(average(pauli(1)).bound), 6)
    3.6
    """
    one_of("method", method, METHODS)
    family = _checked(measurement, over, radius, key, samples, function, loss, method == "bound")
    found = _average(measurement, family, method, checked_tolerance(measurement, tol))
    return checked_design(measurement, found, family.question)


def fair(
    measurement: Measurement,
    over: Prior | State | None = None,
    *,
    radius: float | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
    function: Function | None = None,
    loss: Loss | None = None,
) -> Design:
    """The weights at which the Cramér-Rao bound varies least between states.

    The problem is not convex, so this is the local minimum that even weights lead to.

    Args:
        measurement: The settings to choose from.
        over: A prior, a `Posterior`, or a batch of states or of channels. By default, a uniform
            ball about I/d, or about the channel that gives only that.
        radius: The ball's radius. By default the largest that holds only states, 1/√(d(d − 1)).
        key: A PRNG key, for a prior beyond one qubit.
        samples: How many states stand for a posterior, or for a prior or ball beyond one qubit.
        function: Bound the variance of this function of the state, as in `cramer_rao`.
        loss: Bound the mean of this function of (estimate, state), as in `cramer_rao`.

    Returns:
        A `Design`, whose `bound` is the mean over the states.

    >>> import qtomo_jax as qtomo
    >>> qtomo.design.fair(qtomo.measurements.pauli(1)).weights.round(3).tolist()
    [0.333, 0.333, 0.333]
    """
    family = _checked(measurement, over, radius, key, samples, function, loss)
    return checked_design(measurement, _fair(measurement, family), family.question)


def average_bound(
    measurement: Measurement,
    weights: ArrayLike | list | None = None,
    over: Prior | State | None = None,
    *,
    radius: float | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
    function: Function | None = None,
    loss: Loss | None = None,
) -> Float[Array, "*batch"]:
    """The mean of the Cramér-Rao bound tr F⁻¹ over a family of states.

    Args:
        measurement: The settings to choose from.
        weights: Each setting's share of the shots, of shape (..., settings). They are normalised,
            and even by default.
        over: A prior, a `Posterior`, or a batch of states or of channels. By default, a uniform
            ball about I/d, or about the channel that gives only that.
        radius: The ball's radius. By default the largest that holds only states, 1/√(d(d − 1)).
        key: A PRNG key, for a prior beyond one qubit.
        samples: How many states stand for a posterior, or for a prior or ball beyond one qubit.
        function: Bound the variance of this function of the state, as in `cramer_rao`.
        loss: Bound the mean of this function of (estimate, state), as in `cramer_rao`.

    Returns:
        The mean bound for one shot, with the batch shape of `weights`.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.design.average_bound(qtomo.measurements.pauli(1))), 6)
    3.6
    """
    return _spread(measurement, weights, over, radius, key, samples, function, loss)[0]


def bound_variance(
    measurement: Measurement,
    weights: ArrayLike | list | None = None,
    over: Prior | State | None = None,
    *,
    radius: float | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
    function: Function | None = None,
    loss: Loss | None = None,
) -> Float[Array, "*batch"]:
    """The variance of the Cramér-Rao bound tr F⁻¹ over a family of states.

    Args:
        measurement: The settings to choose from.
        weights: Each setting's share of the shots, of shape (..., settings). They are normalised,
            and even by default.
        over: A prior, a `Posterior`, or a batch of states or of channels. By default, a uniform
            ball about I/d, or about the channel that gives only that.
        radius: The ball's radius. By default the largest that holds only states, 1/√(d(d − 1)).
        key: A PRNG key, for a prior beyond one qubit.
        samples: How many states stand for a posterior, or for a prior or ball beyond one qubit.
        function: Bound the variance of this function of the state, as in `cramer_rao`.
        loss: Bound the mean of this function of (estimate, state), as in `cramer_rao`.

    Returns:
        The variance, with the batch shape of `weights`.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.design.bound_variance(qtomo.measurements.pauli(1))), 4)
    0.1543
    """
    return _spread(measurement, weights, over, radius, key, samples, function, loss)[1]


class _Family(NamedTuple):
    states: Ensemble
    question: Question | None
    exact: bool  # whether closed forms replace the states


def _checked(
    measurement: Measurement,
    over: Any,
    radius: Any,
    key: Any,
    samples: int,
    function: Function | None,
    loss: Loss | None,
    closed: bool = True,
) -> _Family:
    check_size(measurement)
    unknown = unknown_of(measurement)
    states, question = ensemble(unknown, over, radius, key, samples), asked(unknown, function, loss)
    exact = closed and over is None and question is None and is_minimal(measurement)
    margin = 1 if radius is None or exact else _margin(measurement, states)
    if not is_traced(margin) and margin < 0.9999:
        raise InputError(
            f"radius: beyond {states.radius * margin:.4g} some probabilities are negative, and the "
            "average does not exist. Use a smaller ball, or a prior"
        )
    return _Family(states, question, exact)


def _spread(measurement: Measurement, weights: Any, *given: Any) -> tuple[Array, Array]:
    family, shares = _checked(measurement, *given), checked_weights(measurement, weights)
    found = _moments_at(measurement, family, shares)
    check_complete(measurement, found[0], shares, family.question)
    return found


def _centre(measurement: Measurement) -> Linearised:
    return linearised_at(measurement, jnp.zeros(unknown_of(measurement).parameters), "bloch")


def _reach(centre: Linearised, states: Ensemble) -> Array:
    return states.radius * on_positive(jnp.sqrt)((centre.gradients**2).sum(-1))


@compiled
def _margin(measurement: Measurement, states: Ensemble) -> Array:
    centre = _centre(measurement)
    return (floored(centre.probabilities) / _reach(centre, states)).min()


def _criterion(measurement: Measurement, family: _Family) -> Criterion:
    (points, shares, _), question, chart = *family[:2], unknown_of(measurement).at
    probabilities = born_rule(measurement, chart(points))
    gradients, free_rate = _centre(measurement).gradients, has_free_rate(measurement)
    chunk = max(1, _CHUNK_ENTRIES // measurement.dim**4)
    factors = question and chunked_map(lambda x: question.factor(chart, x), points, chunk)
    reciprocals = 1 / floored(probabilities)
    return Criterion(gradients, probabilities, reciprocals, jnp.asarray(shares), free_rate, factors)


def _moments(measurement: Measurement, family: _Family) -> Callable[[Weights], tuple[Array, Array]]:
    """The bound's mean and variance, as a function of the weights."""
    centre, (states, _, exact) = _centre(measurement), family
    means, covariance = ball_moments(centre, states.radius) if exact else (None, None)
    criterion = Criterion.at(centre, False) if exact else _criterion(measurement, family)

    def moments(weights: Weights) -> tuple[Array, Array]:
        if means is None or covariance is None:
            bounds = criterion.bounds(weights)
            mean = states.shares @ bounds
            found = mean, states.shares @ (bounds - mean) ** 2
        else:
            found = means @ (1 / weights), (1 / weights) @ covariance @ (1 / weights)
        complete = criterion.is_complete(weights > 0) & ~jnp.isinf(found[0])
        return jnp.where(complete, found[0], jnp.inf), jnp.where(complete, found[1], jnp.inf)

    return moments


@compiled
def _moments_at(measurement: Measurement, family: _Family, weights: Numeric) -> tuple[Array, Array]:
    return jnp.vectorize(_moments(measurement, family), signature="(s)->(),()")(weights)


def _design(moments: Callable[[Weights], Any], weights: Weights, gap: float, done: Any) -> Design:
    bound, uniform = moments(weights)[0], moments(jnp.full_like(weights, 1 / len(weights)))[0]
    return Design(weights, bound, uniform, jnp.full((), gap, float), done & jnp.isfinite(bound))


@compiled
def _average(measurement: Measurement, family: _Family, method: str, tolerance: Numeric) -> Design:
    moments, centre = _moments(measurement, family), _centre(measurement)
    states, question, exact = family
    if exact:
        roots = jnp.sqrt(ball_moments(centre, states.radius)[0])
        return _design(moments, roots / roots.sum(), 0, True)
    if method == "weights":
        each = optimal_at(measurement, states.points, "bloch", tolerance, question)
        return _design(moments, each.weights.T @ states.shares, np.inf, each.converged.all())
    criterion = _criterion(measurement, family)
    if method == "fisher":
        means = [
            jnp.tensordot(states.shares, x, 1)
            for x in (criterion.probabilities, criterion.reciprocals)
        ]
        size = centre.gradients.shape[-1]
        if states.radius is not None:
            means[1] = ball_reciprocal(floored(centre.probabilities), _reach(centre, states), size)
        if (factors := criterion.questions) is not None:  # together, they weigh by the mean loss
            factors = (jnp.sqrt(states.shares)[:, None, None] * factors).reshape(1, -1, size)
        fields = means[0][None], means[1][None], jnp.ones(1), criterion.free_rate, factors
        criterion = Criterion(criterion.gradients, *fields)
    return solve(criterion, tolerance)


@compiled
def _fair(measurement: Measurement, family: _Family) -> Design:
    moments = _moments(measurement, family)

    def loss(logits: Array) -> Array:
        mean, variance = moments(jax.nn.softmax(logits))
        # A variance at the level of rounding counts as none.
        return jnp.log(variance + (1e-6 * mean) ** 2) + logits.mean() ** 2

    logits, converged = local_minimum(loss, jnp.zeros(measurement.shape[0]))
    return _design(moments, jax.nn.softmax(logits), np.inf, converged)


def is_minimal(measurement: Measurement) -> bool:
    """Whether there are only as many independent probabilities as the state has parameters."""
    (settings, outcomes), size = measurement.shape, unknown_of(measurement).parameters
    if built_in(measurement).is_normalised() is not True or settings > size:
        return False
    if settings * (outcomes - 1) <= size or is_traced(
        effects := built_in(measurement).dense_effects()
    ):
        return settings * (outcomes - 1) == size
    return int((trace(np.asarray(effects)) > 0).sum()) - settings == size


def ball_moments(
    centre: Linearised, radius: Array
) -> tuple[Float[Array, " settings"], Float[Array, "settings settings"]]:
    """The mean and the covariance of the b over a ball, which may reach beyond the states.

    Linear inversion is efficient here, so with G the Gram matrix of a setting's dual vectors,
    b = p · diag(G) − pᵀGp.
    """
    probabilities, gradients = centre
    size = gradients.shape[-1]
    whitening = whitener(jnp.tensordot(gradients, gradients, ((0, 1), (0, 1))))
    duals = gradients @ whitening.T @ whitening
    gram = jnp.einsum("sai,sbi->sab", duals, duals)
    lengths, pulled = jnp.einsum("saa->sa", gram), jnp.einsum("sab,sb->sa", gram, probabilities)
    linear = jnp.einsum("sa,sai->si", lengths - 2 * pulled, gradients)
    products = jnp.einsum("sai,tbi->satb", gram @ gradients, gradients)
    traces = jnp.einsum("sasa->s", products)
    second, fourth = radius**2 / (size + 2), radius**4 / ((size + 2) * (size + 4))
    covariance = second * linear @ linear.T + (fourth - second**2) * jnp.outer(traces, traces)
    covariance += 2 * fourth * jnp.einsum("satb,tbsa->st", products, products)
    return ((lengths - pulled) * probabilities).sum(-1) - second * traces, covariance
