"""Fisher matrices and Cramér-Rao bounds, for one shot that is shared among the settings."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qtomo_jax.design.charts import CONSTRAINED, Coordinates, checked_point, linearised_at
from qtomo_jax.design.criterion import Criterion
from qtomo_jax.design.questions import Function, Loss, Question, asked
from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import (
    Measurement,
    built_in,
    refuses_stacked_measurement,
    unknown_of,
)
from qtomo_jax.numerics.arrays import Numeric, broadcast_batches, non_negative
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import State


def fisher(
    measurement: Measurement,
    rho: State,
    weights: ArrayLike | list | None = None,
    *,
    coordinates: Coordinates = "bloch",
) -> Float[Array, "*batch n n"]:
    """The Fisher information matrix F = Σ weight · ∇p ∇pᵀ/p, by automatic differentiation.

    A probability below 2e-10 (5e-5 in single precision) is raised to that, so a pure state is the
    limit of mixed ones. With Poisson counts, a shot is one copy sent, and the rate is unknown.

    Args:
        measurement: The settings to choose from.
        rho: A state or a batch; with your own coordinates, their values. For a channel or a
            detector, "bloch" coordinates are orthonormal in its Choi matrix or its effects.
        weights: Each setting's share of the shots. They are normalised, and even by default.
        coordinates: "bloch" (orthonormal); "cholesky", for ρ = TT† with no normalisation; or a
            function from a real vector to a state.

    Returns:
        The matrix for one shot, of shape (..., n, n) for n coordinates.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> qtomo.design.fisher(qtomo.measurements.pauli(1), np.eye(2) / 2).diagonal().round(3).tolist()
    [0.667, 0.667, 0.667]
    """
    return _each(_fisher, *_checked(measurement, rho, weights, coordinates))


@refuses_stacked_measurement
def cramer_rao(
    measurement: Measurement,
    rho: State,
    weights: ArrayLike | list | None = None,
    *,
    coordinates: Coordinates = "bloch",
    function: Function | None = None,
    loss: Loss | None = None,
) -> Float[Array, "*batch"]:
    """The Cramér-Rao bound tr F⁻¹: the least mean squared error of an unbiased estimate, times the
    total number of shots.

    A measurement that leaves the answer open is refused. Under `jit` or `grad` its bound is
    infinite, and has no gradient. A `function` or a `loss` may need only a few settings.

    Args:
        measurement: The settings to choose from.
        rho: A state, a channel or a batch. With your own coordinates, their values.
        weights: Each setting's share of the shots, of shape (..., settings). They are normalised,
            and even by default.
        coordinates: "bloch", which are orthonormal; "cholesky"; or your own function from a real
            vector to a state.
        function: Bound the variance of an estimate of this traceable function of the state. For an
            array, that is the sum of its entries' variances. For a channel, the function takes the
            Choi matrix.
        loss: Bound the mean of this function of (estimate, state), to second order in the error
            and beyond its value at no error. It must be smooth, and least at the truth.

    Returns:
        The bound for one shot, with the batch's shape.

    >>> from qtomo_jax.measurements import pauli
    >>> round(float(cramer_rao(pauli(1), [[0.5, 0], [0, 0.5]])), 6)
    4.5
    >>> round(float(cramer_rao(pauli(1, ["Z"]), [0.6, 0.8], function=lambda rho: rho[0, 0])), 6)
    0.2304
    """
    question = asked(unknown_of(measurement), function, loss)
    return _bounds(*_checked(measurement, rho, weights, coordinates, question), question)


def constrained_bound(
    measurement: Measurement, rho: State, weights: ArrayLike | list | None = None
) -> Float[Array, "*batch"]:
    """The bound on Cholesky parameters of unit norm: tr F⁻¹ − ¼ for multinomial counts.

    It is infinite for a state of deficient rank, where those parameters are singular.

    Args:
        measurement: The settings to choose from.
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        weights: Each setting's share of the shots, of shape (..., settings). They are normalised,
            and even by default.

    Returns:
        The bound for one shot, with the batch's shape.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> rho, measurement = np.diag([0.8, 0.2]), qtomo.measurements.pauli(1)
    >>> free = qtomo.design.cramer_rao(measurement, rho, coordinates="cholesky")
    >>> round(float(free - qtomo.design.constrained_bound(measurement, rho)), 6)
    0.25
    """
    return _bounds(*_checked(measurement, rho, weights, "cholesky")[:3], CONSTRAINED)


def checked_weights(measurement: Measurement, weights: ArrayLike | list | None) -> Numeric:
    settings = measurement.shape[0]
    array = np.ones(settings) if weights is None else non_negative("weights", weights)
    if array.shape[-1:] != (settings,):
        raise InputError(f"weights: expected shape (..., {settings}), got {array.shape}")
    if not is_traced(array) and not array.any(-1).all():
        raise InputError("weights: all are zero")
    return array / array.sum(-1, keepdims=True)


def check_complete(
    measurement: Measurement, bound: Any, weights: Numeric = None, question: Question | None = None
) -> None:
    """Name the cause of a bound that is not finite, if it is the measurement or the question."""
    if is_traced(measurement, bound, weights) or np.isfinite(bound).all():
        return
    if question is not None and np.isnan(bound).any():
        raise question.refusal()
    used = True if weights is None else weights.reshape(-1, weights.shape[-1]).all(0)[:, None]
    rank, full = (
        built_in(measurement).span(np.broadcast_to(used, measurement.shape)),
        built_in(measurement).unknown().size,
    )
    if rank is not None and rank < full:
        asks = "loss" if question and question.is_loss else "function"
        effect = f"and do not determine this {asks}" if question else "so some errors have no bound"
        raise InputError(
            f"measurement: incomplete. The settings in use have rank {rank} of {full}, {effect}"
        )


def has_free_rate(measurement: Measurement, coordinates: Coordinates = "bloch") -> bool:
    """If the effects sum to the identity a free rate changes nothing, so doubt is harmless.

    Cholesky parameters hold the rate themselves, in their norm.
    """
    return coordinates != "cholesky" and built_in(measurement).is_normalised() is not True


def criterion_at(
    measurement: Measurement, point: Array, coordinates: Coordinates, question: Question | None
) -> Criterion:
    free_rate = has_free_rate(measurement, coordinates)
    chart: Any = coordinates if callable(coordinates) else unknown_of(measurement).at
    factor = question and question.factor(chart, point)
    return Criterion.at(linearised_at(measurement, point, coordinates), free_rate, factor)


def _checked(
    measurement: Measurement,
    rho: State,
    weights: Any,
    coordinates: Coordinates,
    question: Question | None = None,
) -> tuple[Measurement, Numeric, Numeric, Coordinates]:
    point, chart = checked_point(measurement, rho, coordinates, question)
    shares = checked_weights(measurement, weights)
    broadcast_batches(rho=point.shape[:-1], weights=shares.shape[:-1])
    return measurement, point, shares, chart


def _bounds(
    measurement: Measurement,
    point: Numeric,
    weights: Numeric,
    coordinates: Coordinates,
    question: Question | None = None,
) -> Array:
    bound = _each(_bound, measurement, point, weights, coordinates, question)
    check_complete(measurement, bound, weights, question)
    return bound


@compiled
def _each(
    function: Callable[..., Array],
    measurement: Measurement,
    points: Numeric,
    weights: Numeric,
    *options: Any,
) -> Array:
    return jnp.vectorize(
        lambda point, shares: function(measurement, point, shares, *options),
        signature="(n),(s)->(n,n)" if function is _fisher else "(n),(s)->()",
    )(points, weights)


def _fisher(measurement: Measurement, point: Array, weights: Array, coordinates: Any) -> Array:
    free_rate = has_free_rate(measurement, coordinates)
    return linearised_at(measurement, point, coordinates).information(weights, free_rate)


def _bound(measurement: Measurement, point: Array, weights: Array, *options: Any) -> Array:
    return criterion_at(measurement, point, *options)(weights)
