"""The weights of least bound, by a primal-dual interior-point method.

The bound B is homogeneous of degree −1, so minimising B + Σw over w ≥ 0 needs no constraint on the
sum. Being convex too, B lies above B²/max(gain) for all weights, which certifies the result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array

from qtomo_jax.design.criterion import Criterion, Weights
from qtomo_jax.numerics.derivatives import WithRule
from qtomo_jax.runtime.precision import epsilon

_MAX_STEPS = 100
_TO_BOUNDARY = 0.99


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
