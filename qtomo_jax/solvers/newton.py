"""Newton's method along the central path of a log-determinant barrier.

Its steps do not depend on how the problem is scaled, so very unequal shots or a nearly incomplete
measurement cost it nothing. But each needs the whole Hessian, of d⁴ numbers, so it serves only
where L-BFGS has run out of patience.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Int

from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.linalg import cholesky
from qtomo_jax.numerics.packed import Packed, generic
from qtomo_jax.runtime.batching import chunked_map
from qtomo_jax.runtime.iteration import Iteration, iterate
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.solvers.problem import Problem, Solution, Solver, verdict
from qtomo_jax.solvers.rounds import is_acceptable, shrinkage
from qtomo_jax.spaces.base import InteriorChart

LARGEST_DIMENSION = 64
_MOST_STEPS = 500
_MOST_TRIALS = 12
_MOST_STALLS = 4
_FIRST_BARRIER, _BARRIER_FACTOR = 1e-3, 0.1
_TO_BOUNDARY = 0.95
_COLUMNS_AT_ONCE = 16


class _Path(NamedTuple):
    chart: InteriorChart
    barrier: Scalar
    damping: Scalar
    decrement: Scalar  # the least at this barrier: twice the gain that a Newton step expects
    distance: Scalar  # to the optimum, as far as rounding lets it be known
    stalls: Int[Array, ""]
    steps: Int[Array, ""]


class Newton(Solver):
    def solve(self, problem: Problem) -> Solution:
        return iterate(_CentralPath(problem))


class _CentralPath(Iteration[Solution]):
    problem: Problem

    def init(self) -> _Path:
        space, one, zero = self.problem.space, jnp.ones(()), jnp.int32(0)
        chart = space.interior_chart(self.problem.start, 10 * _FIRST_BARRIER * one)
        barrier = _FIRST_BARRIER / space.dim * one
        return _Path(chart, barrier, 0 * one, jnp.inf * one, jnp.inf * one, zero, zero)

    def step(self, state: _Path) -> _Path:
        return _step(self.problem, state, _last_barrier())

    def done(self, state: _Path) -> Bool[Array, ""]:
        return _has_ended(state) | (state.steps >= jnp.minimum(self.problem.max_steps, _MOST_STEPS))

    def share_done(self, state: _Path) -> Scalar:
        return jnp.log(state.barrier / _FIRST_BARRIER) / jnp.log(_last_barrier() / _FIRST_BARRIER)

    def result(self, state: _Path) -> Solution:
        problem = self.problem
        point = problem.evaluate(state.chart(jnp.zeros_like(problem.start)))
        error, has_ended = problem.error(point), _has_ended(state)
        return verdict(problem, point, error, state.steps, has_ended, lambda _: state.distance)


def _last_barrier() -> float:
    """It is far below any tolerance, so that the optimum's rank comes out clearly."""
    return epsilon() / 50


def _has_ended(path: _Path) -> Bool[Array, ""]:
    return (path.barrier <= _last_barrier()) & (path.stalls >= _MOST_STALLS)


def _step(problem: Problem, path: _Path, floor: float) -> _Path:
    chart, origin = path.chart, jnp.zeros_like(problem.start)
    value_and_gradient = jax.value_and_grad(lambda place: problem.loss(chart(place)))
    (value, gradient), push = jax.linearize(value_and_gradient, origin)
    stiffness = jnp.where(chart.free, path.barrier * chart.inner + path.damping, 1)
    inward = jnp.diag(chart.support).astype(float)
    noise = _gradient_noise(problem, chart)
    descent, centring, jitter = _solve(lambda x: push(x)[1], stiffness, [-gradient, inward, noise])

    def move_for(barrier: Scalar) -> tuple[Packed, Scalar]:
        move = descent + barrier * centring
        return move, jnp.vdot(barrier * inward - gradient, move)

    decrement = move_for(path.barrier)[1]
    solvable = jnp.isfinite(decrement)
    centred = (decrement < path.barrier / 2) | (path.stalls >= _MOST_STALLS)
    lowered = centred & (path.barrier > floor)
    # With the old barrier in the Hessian, the step follows the path's tangent to the new one.
    barrier = jnp.where(lowered, jnp.maximum(_BARRIER_FACTOR * path.barrier, floor), path.barrier)
    move, gain = move_for(barrier)
    move = jnp.where(solvable, move, 0)
    stretches, axes = chart.stretches(move)

    def along(length: Scalar) -> Scalar:
        return problem.loss(chart(length * move)) - barrier * jnp.log1p(length * stretches).sum()

    reach = _TO_BOUNDARY / jnp.maximum(-stretches[0], _TO_BOUNDARY)
    length, rise = _line_search(along, value, jnp.where(solvable, -gain, 0), reach)
    worked = solvable & (length > 0)
    useful = worked & ((decrement < path.decrement / 2) | (-rise > 16 * epsilon()))
    least_damping = jnp.maximum(barrier, 16 * epsilon())
    damping = jnp.where(worked, path.damping / 10, jnp.maximum(10 * path.damping, least_damping))
    distance = jnp.where(solvable, _distance(problem, chart, [descent, jitter]), path.distance)
    # Damping shortens the step, and so would hide a direction of slight curvature.
    distance = jnp.where(path.damping > path.barrier, jnp.fmax(distance, path.distance), distance)
    return _Path(
        chart.moved(length * move, length * stretches, axes),
        barrier,
        damping,
        jnp.where(lowered, jnp.inf, jnp.fmin(decrement, path.decrement)),
        distance,
        jnp.where(lowered | useful, 0, path.stalls + solvable),
        path.steps + 1,
    )


def _solve(hessian: Callable[[Packed], Packed], stiffness: Packed, targets: list[Packed]) -> Array:
    """(Hessian + stiffness)⁻¹ of each target. It is NaN unless that matrix is positive."""
    size, shape = stiffness.size, stiffness.shape

    def column(index: Array) -> Array:
        return hessian(jax.nn.one_hot(index, size, dtype=float).reshape(shape)).ravel()

    matrix = chunked_map(column, jnp.arange(size), _COLUMNS_AT_ONCE)
    matrix += jnp.diag(stiffness.ravel() + 4 * epsilon() * jnp.diag(matrix))
    solutions = cho_solve((cholesky(matrix), True), jnp.stack(targets).reshape(-1, size).T)
    return solutions.T.reshape(-1, *shape)


def _line_search(
    along: Callable[[Scalar], Scalar], value: Scalar, slope: Scalar, longest: Scalar
) -> tuple[Scalar, Scalar]:
    """A length and the change that it brings, or zeros if no length is acceptable."""

    def attempt(trial: tuple[Array, ...]) -> tuple[Array, ...]:
        length, _, _, tries = trial
        reached, after = jax.jvp(along, (length,), (length,))
        before = slope * length
        accepted = is_acceptable(value, reached - value, before, after)
        length = jnp.where(accepted, length, length * shrinkage(before, after))
        return length, reached - value, accepted, tries + 1

    first = longest, jnp.zeros_like(value), jnp.asarray(False), jnp.int32(0)
    length, rise, accepted, _ = jax.lax.while_loop(
        lambda trial: ~trial[2] & (trial[3] < _MOST_TRIALS), attempt, first
    )
    return jnp.where(accepted, length, 0), jnp.where(accepted, rise, 0)


def _gradient_noise(problem: Problem, chart: InteriorChart) -> Packed:
    """A typical rounding error of the gradient, in the chart's coordinates."""
    dim = problem.space.dim
    error = problem.loss.counts.least_rounding() * generic(dim) / dim**0.5
    return jax.grad(lambda place: jnp.vdot(error, chart(place)))(jnp.zeros((dim, dim)))


def _distance(problem: Problem, chart: InteriorChart, moves: list[Packed]) -> Scalar:
    """At most how far these moves take the state in trace distance, to first order."""
    origin = jnp.zeros_like(moves[0])

    def size(move: Packed) -> Scalar:
        change = jax.jvp(lambda x: problem.loss.state(chart(x)), (origin,), (move,))[1]
        return jnp.linalg.norm(change)

    return len(origin) ** 0.5 / 2 * jax.vmap(size)(jnp.stack(moves)).sum()
