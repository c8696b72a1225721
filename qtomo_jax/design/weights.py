"""The best share of the shots for each setting, at a known state, by an interior-point method.

The bound B is homogeneous of degree −1, so minimising B + Σw over w ≥ 0 needs no constraint on the
sum. Being convex too, B lies above B²/max(gain) for all weights, which certifies the result.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

from qtomo_jax.design.bounds import check_complete, criterion_at
from qtomo_jax.design.charts import CONSTRAINED, Coordinates, checked_point
from qtomo_jax.design.criterion import Criterion, Weights
from qtomo_jax.design.questions import Function, Loss, Question, asked
from qtomo_jax.errors import warn
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import Measurement, unknown_of
from qtomo_jax.numerics.arrays import Numeric, constant, non_negative
from qtomo_jax.numerics.derivatives import WithRule
from qtomo_jax.runtime.batching import chunked_map, restore_batch
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import State

DEFAULT_TOLERANCE = 1e-6
_CHUNK_ENTRIES = 2**14
_MOST_PRINTED = 12
_MAX_STEPS = 100
_TO_BOUNDARY = 0.99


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
    function: Function | None = None,
    loss: Loss | None = None,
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
        function: Bound the variance of this function of the state, as in `cramer_rao`.
        loss: Bound the mean of this function of (estimate, state), as in `cramer_rao`.

    Returns:
        A `Design`, with the `weights` and their `bound` for each member of the batch.

    >>> from qtomo_jax.measurements import pauli
    >>> print(optimal(pauli(1), [[0.9, 0], [0, 0.1]]).weights.round(4))
    [0.3846 0.3846 0.2308]
    """
    question = asked(unknown_of(measurement), function, loss)
    points, chart = checked_point(measurement, rho, coordinates, question)
    tolerance = checked_tolerance(measurement, tol)
    found = optimal_at(measurement, points, chart, tolerance, question)
    return checked_design(measurement, found, question)


def checked_tolerance(measurement: Measurement, tol: float) -> Numeric:
    settings, size = measurement.shape[0], measurement.dim**2
    check_entries("the design's Hessian", settings, max(4 * settings, size**2))
    return non_negative("tol", tol).clip(epsilon() ** 0.5)


def checked_design(measurement: Measurement, design: Design, question: Question | None) -> Design:
    check_complete(measurement, design.uniform_bound, question=question)
    if not is_traced(design) and not np.all(design.converged):
        finite = np.isfinite(design.uniform_bound).all()
        cause = (
            "the solver stopped short" if finite else "the bound is infinite in these coordinates"
        )
        warn(f"the design is not optimal: {cause}")
    return design


@compiled
def optimal_at(
    measurement: Measurement,
    points: Numeric,
    coordinates: Coordinates,
    tolerance: Numeric,
    question: Question | None,
) -> Design:
    chart = CONSTRAINED if coordinates == "cholesky" else coordinates

    def one(point: Array) -> Design:
        return solve(criterion_at(measurement, point, chart, question), tolerance)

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
    # A function that is stationary at the state has the bound zero, at any weights.
    matters = possible & (uniform_bound > 0)
    weights = jnp.where(matters, best_weights(criterion, jnp.where(matters, tolerance, 1)), even)
    bound = jnp.where(possible, _least_bound(criterion, weights), uniform_bound)
    gains = constant(criterion).gains(constant(weights))
    gap = jnp.where(matters, relative_gap(constant(weights), gains), constant(uniform_bound))
    return Design(weights, bound, uniform_bound, gap * constant(bound), gap <= 1.5 * tolerance)


@WithRule
def _least_bound(criterion: Criterion, weights: Weights) -> Array:
    return weights @ criterion.gains(weights)


@_least_bound.defjvp
def _least_bound_jvp(primals: tuple[Criterion, Weights], tangents: Any) -> tuple[Array, Array]:
    """At the optimum the bound does not move with the weights, though its slope does."""
    criterion, weights = primals
    slope = jax.jvp(lambda moving: weights @ moving.gains(weights), (criterion,), tangents[:1])[1]
    return _least_bound(criterion, weights), slope


class _Iterate(NamedTuple):
    weights: Weights
    slacks: Weights
    gains: Weights
    centring: Array
    steps: Array


def relative_gap(weights: Weights, gains: Weights) -> Array:
    return (1 - (weights @ gains) / (weights.sum() * gains.max())).clip(0)


def closed_form(weights: Weights, gains: Weights) -> Weights:
    """The optimum of Σ b/w, which is the bound of a minimal measurement."""
    roots = weights * jnp.sqrt(gains)
    return roots / roots.sum()


@WithRule
def best_weights(criterion: Criterion, tolerance: Array) -> Weights:
    count = len(criterion.gradients)
    even = jnp.full(count, 1 / count)
    # This first step solves a minimal measurement outright.
    weights = closed_form(even, criterion.gains(even)).clip(epsilon() ** 0.5 / count)
    gains = criterion.gains(weights)
    scale = weights @ gains

    def unfinished(state: _Iterate) -> Array:
        return (relative_gap(state.weights, state.gains) > tolerance) & (state.steps < _MAX_STEPS)

    def step(state: _Iterate) -> _Iterate:
        weights, slacks = state.weights, state.slacks
        # The barrier falls no faster than the true gap, or weights would be lost too early.
        mean = jnp.maximum(weights @ slacks, 0.1 * weights @ (state.gains - 1).clip(0)) / count
        barrier = state.centring * mean
        curvature = criterion.curvature(weights) / scale
        move = _newton(curvature, weights, slacks, state.gains - 1 + barrier / weights)
        slack_move = barrier / weights - slacks * (1 + move / weights)
        length, slack_length = _reach(weights, move), _reach(slacks, slack_move)
        moved = weights + length * move
        centring = jnp.clip((1 - jnp.minimum(length, slack_length)) ** 2, 0.05, 0.5)
        gains = criterion.gains(moved) / scale
        new = _Iterate(moved, slacks + slack_length * slack_move, gains, centring, state.steps + 1)
        last = state._replace(steps=jnp.int32(_MAX_STEPS))
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(gains).all(), a, b), new, last)

    slacks = relative_gap(weights, gains) / (count * weights)
    start = _Iterate(weights, slacks, gains / scale, jnp.full((), 0.2), jnp.int32(0))
    weights = jax.lax.while_loop(unfinished, step, start).weights
    return weights / weights.sum()


@best_weights.defjvp
def _best_weights_jvp(primals: tuple[Criterion, Array], tangents: tuple) -> tuple[Array, Array]:
    criterion, weights = primals[0], best_weights(*primals)
    gains, pushes = jax.jvp(lambda moving: moving.gains(weights), (criterion,), tangents[:1])
    scale = weights @ gains
    # The slacks only hold the unused settings at zero, so no higher derivative passes through them.
    held = jax.lax.stop_gradient((weights, (1 - gains / gains.max()).clip(epsilon() ** 0.5)))
    move = _newton(criterion.curvature(weights) / scale, *held, pushes / scale)
    return weights, move - weights * move.sum()


def _newton(curvature: Array, weights: Weights, slacks: Weights, force: Weights) -> Weights:
    diagonal = slacks / weights + 64 * epsilon() * jnp.diag(curvature)
    return cho_solve(cho_factor(curvature + jnp.diag(diagonal), lower=True), force)


def _reach(positive: Array, move: Array) -> Array:
    return _TO_BOUNDARY / jnp.maximum((-move / positive).max(), _TO_BOUNDARY)
