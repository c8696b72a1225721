"""The best share of the shots for each setting, at a known state."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qtomo_jax.design.bounds import check_complete, criterion_at
from qtomo_jax.design.charts import CONSTRAINED, Coordinates, checked_point
from qtomo_jax.design.criterion import Criterion, Weights
from qtomo_jax.design.interior_point import best_weights, relative_gap
from qtomo_jax.errors import warn
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.numerics.arrays import Numeric, frozen, non_negative
from qtomo_jax.numerics.derivatives import WithRule
from qtomo_jax.runtime.batching import chunked_map, restore_batch
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import State

DEFAULT_TOLERANCE = 1e-6
_CHUNK_ENTRIES = 2**14
_MOST_PRINTED = 12


class Design(eqx.Module):
    """How to share the shots.

    Attributes:
        weights: One for each setting. They sum to one.
        bound: The Cramér-Rao bound for one shot at these weights, or its average.
        uniform_bound: The same at even weights.
        gap: No weights give a bound that is lower by more than this. It is infinite for the designs
            that do not minimise the bound.
        converged: Whether the solver met its tolerance.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> found = qtomo.design.optimal(qtomo.measurements.pauli(1), np.eye(2) / 2)
    >>> found.weights.round(3).tolist(), round(float(found.bound), 3)
    ([0.333, 0.333, 0.333], 4.5)
    """

    weights: Float[Array, "*batch settings"]
    bound: Float[Array, "*batch"]
    uniform_bound: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]

    def __repr__(self) -> str:
        if is_traced(self) or self.bound.ndim:
            return f"Design(weights of shape {self.weights.shape})"
        weights = np.array2string(
            np.asarray(self.weights).round(4), threshold=_MOST_PRINTED, suppress_small=True
        )
        certificate = (
            f", within {float(self.gap):.2g} of the least" if np.isfinite(self.gap) else ""
        )
        return (
            f"Design: bound {float(self.bound):.5g}{certificate}; {float(self.uniform_bound):.5g} "
            f"at even weights\nweights {weights}"
        )


def optimal(
    measurement: Measurement,
    rho: State,
    *,
    coordinates: Coordinates = "bloch",
    tol: float = DEFAULT_TOLERANCE,
) -> Design:
    """The shares of the shots that give the least Cramér-Rao bound at a known state.

    A minimal measurement is solved in closed form. With "cholesky" coordinates the bound is the
    constrained one.

    Args:
        measurement: The settings to choose from.
        rho: A state, a channel or a batch. With your own coordinates, their values.
        coordinates: "bloch", which are orthonormal; "cholesky"; or your own function from a real
            vector to a state.
        tol: The relative gap to the least bound at which to stop.

    Returns:
        A `Design`, with the `weights` and their `bound` for each member of the batch.

    >>> from qtomo_jax.measurements import pauli
    >>> print(optimal(pauli(1), [[0.9, 0], [0, 0.1]]).weights.round(4))
    [0.3846 0.3846 0.2308]
    """
    points, chart = checked_point(measurement, rho, coordinates)
    tolerance = checked_tolerance(measurement, tol)
    return checked_design(measurement, optimal_at(measurement, points, chart, tolerance))


def checked_tolerance(measurement: Measurement, tol: float) -> Numeric:
    settings, size = measurement.shape[0], measurement.dim**2
    check_entries("the design's Hessian", settings, max(4 * settings, size**2))
    return non_negative("tol", tol).clip(epsilon() ** 0.5)


def checked_design(measurement: Measurement, design: Design) -> Design:
    check_complete(measurement, design.uniform_bound)
    if not is_traced(design) and not np.all(design.converged):
        finite = np.isfinite(design.uniform_bound).all()
        cause = (
            "the solver stopped short" if finite else "the bound is infinite in these coordinates"
        )
        warn(f"the design is not optimal: {cause}")
    return design


@compiled
def optimal_at(
    measurement: Measurement, points: Numeric, coordinates: Coordinates, tolerance: Numeric
) -> Design:
    chart = CONSTRAINED if coordinates == "cholesky" else coordinates

    def one(point: Array) -> Design:
        return solve(criterion_at(measurement, point, chart), tolerance)

    if points.ndim == 1:
        return one(points)
    chunk = max(1, _CHUNK_ENTRIES // (measurement.shape[0] * measurement.dim) ** 2)
    designs = chunked_map(one, points.reshape(-1, points.shape[-1]), chunk)
    return restore_batch(designs, points.shape[:-1])


def solve(criterion: Criterion, tolerance: Array) -> Design:
    count = len(criterion.gradients)
    even = jnp.full(count, 1 / count)
    uniform_bound = criterion(even)
    possible = jnp.isfinite(uniform_bound)
    weights = jnp.where(possible, best_weights(criterion, jnp.where(possible, tolerance, 1)), even)
    bound = jnp.where(possible, _least_bound(criterion, weights), jnp.inf)
    gains = frozen(criterion).gains(frozen(weights))
    gap = jnp.where(possible, relative_gap(frozen(weights), gains), jnp.inf)
    return Design(weights, bound, uniform_bound, gap * frozen(bound), gap <= 1.5 * tolerance)


@WithRule
def _least_bound(criterion: Criterion, weights: Weights) -> Array:
    return weights @ criterion.gains(weights)


@_least_bound.defjvp
def _least_bound_jvp(primals: tuple[Criterion, Weights], tangents: Any) -> tuple[Array, Array]:
    """At the optimum the bound does not move with the weights, though its slope does."""
    criterion, weights = primals
    slope = jax.jvp(lambda moving: weights @ moving.gains(weights), (criterion,), tangents[:1])[1]
    return _least_bound(criterion, weights), slope
