"""Accelerated projected gradient with restart (Struchalin et al. 2018)."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.runtime.iteration import iterate
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.solvers.problem import Problem, Solution, Solver
from qtomo_jax.solvers.rounds import Progress, Rounds
from qtomo_jax.spaces.base import Point

_FIRST_LENGTH, _SHRINK, _GROWTH = 0.1, 0.5, 1.1
_STEPS_BETWEEN_CHECKS = 10


class _Search(NamedTuple):
    point: Point
    ahead: Point
    momentum: Array
    length: Array


class ProjectedGradient(Solver):
    """A `solver=` that steps in ρ itself, and projects on the states of the allowed rank.

    It is the accelerated method of Struchalin et al. 2018. The default solver is faster.

    >>> import qtomo_jax as qtomo
    >>> fit = qtomo.estimate(qtomo.example(), qtomo.MLE(solver=qtomo.ProjectedGradient()))
    >>> round(float(qtomo.purity(fit)), 3)
    0.932
    """

    def solve(self, problem: Problem) -> Solution:
        """Minimise the loss of one data set. `estimate` calls this.

        Args:
            problem: The loss and the space, as the library states them.

        Returns:
            The optimum and its status, in a form that is the library's own.
        """
        return iterate(_Projections(problem))


class _Projections(Rounds):
    def init(self) -> Progress:
        first = self.problem.evaluate(self.problem.start)
        length = jnp.full((), _FIRST_LENGTH, float)
        return self.begin(first, _Search(first, first, jnp.ones(()), length))

    def one_round(self, last: Progress) -> tuple[Point, Array, _Search]:
        steps = self.steps_left(last, _STEPS_BETWEEN_CHECKS)
        search = jax.lax.fori_loop(
            jnp.zeros_like(steps), steps, lambda _, x: _step(self.problem, x), last.memory
        )
        return search.point, steps, search


def _step(problem: Problem, search: _Search) -> _Search:
    point, ahead, momentum, length = search
    unit_trace = all(isinstance(x, float) and x == 1 for x in problem.loss.trace_range(point.value))
    trial = problem.evaluate(
        problem.space.project(ahead.sigma - length * ahead.gradient, unit_trace)
    )
    move, rounding = trial.sigma - ahead.sigma, 16 * epsilon() * (1 + jnp.abs(point.value))
    # By gradients, the test of the step's length still works where values are lost to rounding.
    bend = jnp.vdot(trial.gradient - ahead.gradient, move)
    accepted = bend * length <= jnp.vdot(move, move)
    advanced = accepted & (trial.value <= point.value + rounding)
    following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
    leap = trial.sigma + (momentum - 1) / following * (trial.sigma - point.sigma)
    onward = advanced & (jnp.vdot(move, trial.sigma - point.sigma) > 0)
    point = jax.tree.map(lambda a, b: jnp.where(advanced, a, b), trial, point)
    return _Search(
        point,
        problem.evaluate(jnp.where(onward, leap, point.sigma)),
        jnp.where(onward, following, 1),
        length * jnp.where(advanced, _GROWTH, _SHRINK),
    )
