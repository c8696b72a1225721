"""Fisher matrices and Cramér-Rao bounds, for one shot that is shared among the settings."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qtomo_jax.design.charts import CONSTRAINED, Coordinates, checked_point, linearised_at
from qtomo_jax.design.criterion import Criterion
from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import Measurement, built_in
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


def cramer_rao(
    measurement: Measurement,
    rho: State,
    weights: ArrayLike | list | None = None,
    *,
    coordinates: Coordinates = "bloch",
) -> Float[Array, "*batch"]:
    """The Cramér-Rao bound tr F⁻¹: the least mean squared error of an unbiased estimate, times the
    total number of shots.

    An incomplete measurement is refused. Under `jit` or `grad` its bound is infinite, and its
    gradient is NaN.

    Args:
        measurement: The settings to choose from.
        rho: A state, a channel or a batch. With your own coordinates, their values.
        weights: Each setting's share of the shots, of shape (..., settings). They are normalised,
            and even by default.
        coordinates: "bloch", which are orthonormal; "cholesky"; or your own function from a real
            vector to a state.

    Returns:
        The bound for one shot, with the batch's shape.

    >>> from qtomo_jax.measurements import pauli
    >>> round(float(cramer_rao(pauli(1), [[0.5, 0], [0, 0.5]])), 6)
    4.5
    """
    return _bounds(*_checked(measurement, rho, weights, coordinates))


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


def check_complete(measurement: Measurement, bound: Any, weights: Numeric = None) -> None:
    """Name the cause of an infinite bound, if it is the measurement."""
    if is_traced(measurement, bound, weights) or np.isfinite(bound).all():
        return
    used = True if weights is None else weights.reshape(-1, weights.shape[-1]).all(0)[:, None]
    rank, full = (
        built_in(measurement).span(np.broadcast_to(used, measurement.shape)),
        built_in(measurement).unknown().size,
    )
    if rank is not None and rank < full:
        raise InputError(
            f"measurement: incomplete. The settings in use have rank {rank} of {full}, so some "
            "errors have no bound"
        )


def has_free_rate(measurement: Measurement, coordinates: Coordinates = "bloch") -> bool:
    """If the effects sum to the identity a free rate changes nothing, so doubt is harmless.

    Cholesky parameters hold the rate themselves, in their norm.
    """
    return coordinates != "cholesky" and built_in(measurement).is_normalised() is not True


def criterion_at(measurement: Measurement, point: Array, coordinates: Coordinates) -> Criterion:
    free_rate = has_free_rate(measurement, coordinates)
    return Criterion.at(linearised_at(measurement, point, coordinates), free_rate)


def _checked(
    measurement: Measurement, rho: State, weights: Any, coordinates: Coordinates
) -> tuple[Measurement, Numeric, Numeric, Coordinates]:
    point, chart = checked_point(measurement, rho, coordinates)
    shares = checked_weights(measurement, weights)
    broadcast_batches(rho=point.shape[:-1], weights=shares.shape[:-1])
    return measurement, point, shares, chart


def _bounds(
    measurement: Measurement, point: Numeric, weights: Numeric, coordinates: Coordinates
) -> Array:
    bound = _each(_bound, measurement, point, weights, coordinates)
    check_complete(measurement, bound, weights)
    return bound


@compiled
def _each(
    function: Callable[..., Array],
    measurement: Measurement,
    points: Numeric,
    weights: Numeric,
    coordinates: Coordinates,
) -> Array:
    return jnp.vectorize(
        lambda point, shares: function(measurement, point, shares, coordinates),
        signature="(n),(s)->(n,n)" if function is _fisher else "(n),(s)->()",
    )(points, weights)


def _fisher(measurement: Measurement, point: Array, weights: Array, coordinates: Any) -> Array:
    free_rate = has_free_rate(measurement, coordinates)
    return linearised_at(measurement, point, coordinates).information(weights, free_rate)


def _bound(measurement: Measurement, point: Array, weights: Array, coordinates: Any) -> Array:
    return criterion_at(measurement, point, coordinates)(weights)
