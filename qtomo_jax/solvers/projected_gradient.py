"""Accelerated projected gradient with restart (Struchalin et al. 2018)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.numerics.hermitian import compose, simplex_shift
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import Packed, pack, unpack
from qtomo_jax.numerics.precision import epsilon
from qtomo_jax.solvers.certificate import Objective, Point, Progress, Stopping, evaluate

_FIRST_LENGTH, _SHRINK, _GROWTH = 0.1, 0.5, 1.1
_STEPS_BETWEEN_CHECKS = 10


@dataclasses.dataclass(frozen=True)
class ProjectedGradient:
    """A `solver=` that steps in ρ itself, and projects on the states of the allowed rank."""


class _Search(NamedTuple):
    point: Point
    ahead: Point
    momentum: Array
    length: Array


def minimise(objective: Objective, start: Packed, rank: int, stopping: Stopping) -> Progress:
    first = evaluate(objective, start)
    unit_trace = all(
        isinstance(x, float) and x == 1 for x in objective.trace_range(start, first.value)
    )

    def project(matrix: Packed) -> Packed:
        values, vectors = eigh(unpack(matrix))
        values = values[-rank:] - (simplex_shift(values[-rank:]) if unit_trace else 0)
        return pack(compose(values.clip(0), vectors[:, -rank:]))

    def step(_: Array, search: _Search) -> _Search:
        point, ahead, momentum, length = search
        trial = evaluate(objective, project(ahead.sigma - length * ahead.gradient))
        move, rounding = trial.sigma - ahead.sigma, 16 * epsilon() * (1 + jnp.abs(point.value))
        # By slopes, the test of the step's length still works where values are lost to rounding.
        bend = jnp.vdot(trial.gradient - ahead.gradient, move)
        accepted = bend * length <= jnp.vdot(move, move)
        advanced = accepted & (trial.value <= point.value + rounding)
        following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        leap = trial.sigma + (momentum - 1) / following * (trial.sigma - point.sigma)
        onward = advanced & (jnp.vdot(move, trial.sigma - point.sigma) > 0)
        point = jax.tree.map(lambda a, b: jnp.where(advanced, a, b), trial, point)
        return _Search(
            point,
            evaluate(objective, jnp.where(onward, leap, point.sigma)),
            jnp.where(onward, following, 1),
            length * jnp.where(advanced, _GROWTH, _SHRINK),
        )

    def one_round(carry: tuple[Progress, _Search]) -> tuple[Progress, _Search]:
        progress, search = carry
        steps = jnp.minimum(_STEPS_BETWEEN_CHECKS, stopping.max_steps - progress.steps)
        search = jax.lax.fori_loop(jnp.zeros_like(steps), steps, step, search)
        return stopping.advance(objective, progress, search.point, steps), search

    carry = (
        stopping.begin(objective, first),
        _Search(first, first, jnp.ones(()), jnp.full((), _FIRST_LENGTH, float)),
    )
    return jax.lax.while_loop(lambda carry: stopping.unfinished(carry[0]), one_round, carry)[0]
