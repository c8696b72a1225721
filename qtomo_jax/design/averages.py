"""Designs for a state that is not known: the best on average, and the fairest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qtomo_jax.design.bounds import check_complete, checked_weights, has_free_rate
from qtomo_jax.design.charts import check_size, linearised_at
from qtomo_jax.design.criterion import Criterion, Weights
from qtomo_jax.design.ensembles import DEFAULT_SAMPLES, Ensemble, ball_reciprocal, ensemble
from qtomo_jax.design.weights import (
    DEFAULT_TOLERANCE,
    Design,
    checked_design,
    checked_tolerance,
    optimal_at,
    solve,
)
from qtomo_jax.errors import InputError, one_of
from qtomo_jax.measurements.base import Measurement, born_rule, built_in, check_of_states
from qtomo_jax.model.fisher import Linearised, floored
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.hermitian import on_positive
from qtomo_jax.numerics.linalg import whitener
from qtomo_jax.numerics.packed import trace
from qtomo_jax.priors.base import Prior
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.solvers.optax_solver import local_minimum
from qtomo_jax.states.bloch import from_coordinates
from qtomo_jax.states.convert import State

METHODS = ("bound", "fisher", "weights")


def average(
    measurement: Measurement,
    over: Prior | State | None = None,
    *,
    method: str = "bound",
    radius: float | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
    tol: float = DEFAULT_TOLERANCE,
) -> Design:
    """The weights that serve a family of states best, in Bloch coordinates.

    Args:
        measurement: The settings to choose from.
        over: A prior, a `Posterior` or a batch of states. By default, a uniform ball about I/d.
        method: "bound" minimises the mean bound; "fisher" minimises the bound of the mean Fisher
            matrix, and reports that; "weights" takes the mean of each state's optimal weights.
        radius: Of the ball. The default is the largest that holds only states, 1/√(d(d − 1)).
        key: A PRNG key, for a prior beyond one qubit.
        samples: How many states stand for a posterior, or for a prior or ball beyond one qubit.
        tol: The relative gap to stop at.

    Returns:
        A `Design`, whose `bound` is the mean over the states.

    >>> from qtomo_jax.measurements import pauli
    >>> round(float(average(pauli(1)).bound), 6)
    3.6
    """
    one_of("method", method, METHODS)
    states, exact = _checked(measurement, over, radius, key, samples, method == "bound")
    tolerance = checked_tolerance(measurement, tol)
    return checked_design(measurement, _average(measurement, states, exact, method, tolerance))


def fair(
    measurement: Measurement,
    over: Prior | State | None = None,
    *,
    radius: float | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
) -> Design:
    """The weights at which the Cramér-Rao bound varies least between states.

    The problem is not convex, so this is the local minimum that even weights lead to.

    Args:
        measurement: The settings to choose from.
        over: A prior, a `Posterior` or a batch of states. By default, a uniform ball about I/d.
        radius: The ball's radius. By default the largest that holds only states, 1/√(d(d − 1)).
        key: A PRNG key, for a prior beyond one qubit.
        samples: How many states stand for a posterior, or for a prior or ball beyond one qubit.

    Returns:
        A `Design`, whose `bound` is the mean over the states.

    >>> import qtomo_jax as qtomo
    >>> qtomo.design.fair(qtomo.measurements.pauli(1)).weights.round(3).tolist()
    [0.333, 0.333, 0.333]
    """
    return checked_design(
        measurement, _fair(measurement, *_checked(measurement, over, radius, key, samples))
    )


def average_bound(
    measurement: Measurement,
    weights: ArrayLike | list | None = None,
    over: Prior | State | None = None,
    *,
    radius: float | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
) -> Float[Array, "*batch"]:
    """The mean of the Cramér-Rao bound tr F⁻¹ over a family of states.

    Args:
        measurement: The settings to choose from.
        weights: Each setting's share of the shots, of shape (..., settings). They are normalised,
            and even by default.
        over: A prior, a `Posterior` or a batch of states. By default, a uniform ball about I/d.
        radius: The ball's radius. By default the largest that holds only states, 1/√(d(d − 1)).
        key: A PRNG key, for a prior beyond one qubit.
        samples: How many states stand for a posterior, or for a prior or ball beyond one qubit.

    Returns:
        The mean bound for one shot, with the batch shape of `weights`.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.design.average_bound(qtomo.measurements.pauli(1))), 6)
    3.6
    """
    return _spread(measurement, weights, over, radius, key, samples)[0]


def bound_variance(
    measurement: Measurement,
    weights: ArrayLike | list | None = None,
    over: Prior | State | None = None,
    *,
    radius: float | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
) -> Float[Array, "*batch"]:
    """The variance of the Cramér-Rao bound tr F⁻¹ over a family of states.

    Args:
        measurement: The settings to choose from.
        weights: Each setting's share of the shots, of shape (..., settings). They are normalised,
            and even by default.
        over: A prior, a `Posterior` or a batch of states. By default, a uniform ball about I/d.
        radius: The ball's radius. By default the largest that holds only states, 1/√(d(d − 1)).
        key: A PRNG key, for a prior beyond one qubit.
        samples: How many states stand for a posterior, or for a prior or ball beyond one qubit.

    Returns:
        The variance, with the batch shape of `weights`.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.design.bound_variance(qtomo.measurements.pauli(1))), 4)
    0.1543
    """
    return _spread(measurement, weights, over, radius, key, samples)[1]


def _checked(
    measurement: Measurement, over: Any, radius: Any, key: Any, samples: int, closed: bool = True
) -> tuple[Ensemble, bool]:
    """The states, and whether closed forms replace them."""
    check_size(measurement)
    check_of_states(measurement, "an average or a fair design")
    states = ensemble(measurement.dim, over, radius, key, samples)
    exact = closed and over is None and is_minimal(measurement)
    margin = 1 if radius is None or exact else _margin(measurement, states)
    if not is_traced(margin) and margin < 0.9999:
        raise InputError(
            f"radius: beyond {states.radius * margin:.4g} some probabilities are negative, and the "
            "average does not exist. Use a smaller ball, or a prior"
        )
    return states, exact


def _spread(measurement: Measurement, weights: Any, *family: Any) -> tuple[Array, Array]:
    states, exact = _checked(measurement, *family)
    shares = checked_weights(measurement, weights)
    found = _moments_at(measurement, states, exact, shares)
    check_complete(measurement, found[0], shares)
    return found


def _centre(measurement: Measurement) -> Linearised:
    return linearised_at(measurement, jnp.zeros(measurement.dim**2 - 1), "bloch")


def _reach(centre: Linearised, states: Ensemble) -> Array:
    return states.radius * on_positive(jnp.sqrt)((centre.gradients**2).sum(-1))


@compiled
def _margin(measurement: Measurement, states: Ensemble) -> Array:
    centre = _centre(measurement)
    return (floored(centre.probabilities) / _reach(centre, states)).min()


def _criterion(measurement: Measurement, states: Ensemble) -> Criterion:
    probabilities = born_rule(measurement, from_coordinates(states.points))
    gradients, free_rate = _centre(measurement).gradients, has_free_rate(measurement)
    return Criterion(gradients, probabilities, 1 / floored(probabilities), states.shares, free_rate)


def _moments(
    measurement: Measurement, states: Ensemble, exact: bool
) -> Callable[[Weights], tuple[Array, Array]]:
    """The bound's mean and variance, as a function of the weights."""
    centre = _centre(measurement)
    means, covariance = ball_moments(centre, states.radius) if exact else (None, None)
    criterion = Criterion.at(centre, False) if exact else _criterion(measurement, states)

    def moments(weights: Weights) -> tuple[Array, Array]:
        if means is None or covariance is None:
            bounds = criterion.bounds(weights)
            mean = states.shares @ bounds
            found = mean, states.shares @ (bounds - mean) ** 2
        else:
            found = means @ (1 / weights), (1 / weights) @ covariance @ (1 / weights)
        complete = criterion.is_complete(weights > 0)
        return jnp.where(complete, found[0], jnp.inf), jnp.where(complete, found[1], jnp.inf)

    return moments


@compiled
def _moments_at(
    measurement: Measurement, states: Ensemble, exact: bool, weights: Numeric
) -> tuple[Array, Array]:
    return jnp.vectorize(_moments(measurement, states, exact), signature="(s)->(),()")(weights)


def _design(moments: Callable[[Weights], Any], weights: Weights, gap: float, done: Any) -> Design:
    bound, uniform = moments(weights)[0], moments(jnp.full_like(weights, 1 / len(weights)))[0]
    return Design(weights, bound, uniform, jnp.full((), gap, float), done & jnp.isfinite(bound))


@compiled
def _average(
    measurement: Measurement, states: Ensemble, exact: bool, method: str, tolerance: Numeric
) -> Design:
    moments, centre = _moments(measurement, states, exact), _centre(measurement)
    if exact:
        roots = jnp.sqrt(ball_moments(centre, states.radius)[0])
        return _design(moments, roots / roots.sum(), 0, True)
    if method == "weights":
        each = optimal_at(measurement, states.points, "bloch", tolerance)
        return _design(moments, states.shares @ each.weights, np.inf, each.converged.all())
    criterion = _criterion(measurement, states)
    if method == "fisher":
        means = [
            jnp.tensordot(states.shares, x, 1)
            for x in (criterion.probabilities, criterion.reciprocals)
        ]
        if states.radius is not None:
            size = centre.gradients.shape[-1]
            means[1] = ball_reciprocal(floored(centre.probabilities), _reach(centre, states), size)
        fields = means[0][None], means[1][None], jnp.ones(1)
        criterion = eqx.tree_at(
            lambda x: (x.probabilities, x.reciprocals, x.shares), criterion, fields
        )
    return solve(criterion, tolerance)


@compiled
def _fair(measurement: Measurement, states: Ensemble, exact: bool) -> Design:
    moments = _moments(measurement, states, exact)

    def loss(logits: Array) -> Array:
        mean, variance = moments(jax.nn.softmax(logits))
        # A variance at the level of rounding counts as none.
        return jnp.log(variance + (1e-6 * mean) ** 2) + logits.mean() ** 2

    logits, converged = local_minimum(loss, jnp.zeros(measurement.shape[0]))
    return _design(moments, jax.nn.softmax(logits), np.inf, converged)


def is_minimal(measurement: Measurement) -> bool:
    """Whether there are only as many independent probabilities as the state has parameters."""
    (settings, outcomes), size = measurement.shape, measurement.dim**2 - 1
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
