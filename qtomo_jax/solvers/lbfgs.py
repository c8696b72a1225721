"""The default solver: L-BFGS on a factor of σ, in short rounds with a fresh preconditioner.

Every iteration is one evaluation, whether it steps or backtracks, so that the lanes of a batch
never wait in a line search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.hermitian import compose
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import Packed, pack, unpack
from qtomo_jax.numerics.precision import epsilon
from qtomo_jax.solvers.certificate import (
    Objective,
    Point,
    Progress,
    Stopping,
    evaluate,
    stationarity,
)
from qtomo_jax.solvers.eigen_chart import Chart, eigen_chart

_LARGE_DIMENSION = 64
_NARROWING = 4
_SUFFICIENT_DECREASE = 1e-4


def minimise(
    objective: Objective, start: Packed, rank: int, stopping: Stopping, columns: Array | None = None
) -> Progress:
    """`columns` limits the rank further, by a number that is known only at run time."""

    def one_round(progress: Progress, width: int) -> Progress:
        chart, position = eigen_chart(progress.point, width, objective.barrier, columns)
        point, steps = _descend(
            objective,
            chart,
            position,
            progress.point,
            # The error costs an eigendecomposition; within a round the gradient stands in for it.
            reduction=0.5 * stopping.tolerance / progress.error,
            max_steps=stopping.max_steps - progress.steps,
        )
        return stopping.advance(objective, progress, point, steps)

    if rank < len(start) or rank < _LARGE_DIMENSION or columns is not None:
        first = stopping.begin(objective, evaluate(objective, start))
    else:
        first = _narrow_phase(objective, start, stopping, one_round)
    return jax.lax.while_loop(stopping.unfinished, lambda last: one_round(last, rank), first)


def _narrow_phase(
    objective: Objective,
    start: Packed,
    stopping: Stopping,
    one_round: Callable[[Progress, int], Progress],
) -> Progress:
    """A large optimum mostly has low rank. If the start has too, begin with a narrow factor.

    The certificate is over all states, so the full factor takes over if this one falls short.
    """
    dim, width = len(start), len(start) // _NARROWING
    values, vectors = eigh(unpack(start))
    narrow = (values[-width] - values[0] < 1e-3 / dim) & (objective.barrier == 0)
    kept = jnp.where(narrow & (jnp.arange(dim) < dim - width), 0, values)
    first = stopping.begin(
        objective, evaluate(objective, pack(compose(kept / kept.sum(), vectors)))
    )

    def promising(progress: Progress) -> Array:
        stuck = stationarity(progress.point) < 1e-3 * progress.error
        return narrow & stopping.unfinished(progress) & ~stuck & (progress.stalls < 3)

    def widened(progress: Progress) -> Progress:
        noise = jnp.minimum(0.1 * progress.error, 0.05) * jnp.eye(dim) / dim
        point = evaluate(objective, progress.point.sigma + noise)
        return stopping.begin(objective, point)._replace(steps=progress.steps)

    end = jax.lax.while_loop(promising, lambda last: one_round(last, width), first)
    return jax.lax.cond(narrow & stopping.unfinished(end), widened, lambda same: same, end)


class _Memory(NamedTuple):
    """The compact form of L-BFGS (Byrd, Nocedal and Schnabel 1994). An unused row is zero."""

    moves: Float[Array, "m n"]
    changes: Float[Array, "m n"]
    inverse_triangle: Float[Array, "m m"]  # of the products move i · change j, for i ≤ j
    curvatures: Float[Array, " m"]
    scale: Scalar

    def record(self, row: Array, move: Array, change: Array, accepted: Array) -> "_Memory":
        curvature, squared_change = jnp.stack([move, change]) @ change
        usable = accepted & (curvature > 0)
        move, change = jnp.where(usable, move, 0), jnp.where(usable, change, 0)
        moves = jax.lax.dynamic_update_index_in_dim(self.moves, move, row, 0)
        here = usable & (jnp.arange(len(moves)) == row)
        column = (here - self.inverse_triangle @ (moves @ change)) / curvature
        return _Memory(
            moves,
            jax.lax.dynamic_update_index_in_dim(self.changes, change, row, 0),
            jnp.where(here, column[:, None], self.inverse_triangle),
            jnp.where(here, curvature, self.curvatures),
            jnp.where(usable, curvature / squared_change, self.scale),
        )

    def direction(self, gradient: Array) -> Array:
        weights = self.inverse_triangle @ (self.moves @ gradient)
        rest = self.scale * (gradient - weights @ self.changes)
        correction = (self.curvatures * weights - self.changes @ rest) @ self.inverse_triangle
        return -(rest + correction @ self.moves)


class _Search(NamedTuple):
    position: Array
    gradient: Array
    point: Point
    memory: _Memory
    length: Scalar
    steps: Array


def _round_steps(dim: int) -> int:
    """A small chart is cheap to renew, and a batch waits for the longest round among its lanes."""
    return 8 if dim <= 4 else 14 if dim <= 8 else 20


def _descend(
    objective: Objective,
    chart: Chart,
    position: Array,
    point: Point,
    reduction: Scalar,
    max_steps: Array,
) -> tuple[Point, Array]:
    """Iterate until the gradient has shrunk by `reduction`."""
    (gradient,) = chart(position)[1](point.gradient)
    slopes = objective.gradient_near(point.sigma, point.gradient)
    size = _round_steps(len(point.sigma))
    small_enough = reduction**2 * (gradient @ gradient)

    def unfinished(search: _Search) -> Array:
        steep = (search.gradient @ search.gradient > small_enough) | (search.steps == 0)
        return steep & (search.steps < jnp.minimum(size, max_steps))

    def step(search: _Search) -> _Search:
        move = search.length * search.memory.direction(search.gradient)
        sigma, pull_back = chart(search.position + move)
        trial = (
            evaluate(objective, sigma)
            if slopes is None
            else _by_slopes(search.point, sigma, slopes(sigma))
        )
        (gradient,) = pull_back(trial.gradient)
        before, after = jnp.stack([search.gradient, gradient]) @ move
        rise = trial.value - search.point.value
        # Near the optimum the change in value is lost to rounding, but the slope is not.
        level = rise <= 64 * epsilon() * (1 + jnp.abs(search.point.value))
        accepted = (rise <= _SUFFICIENT_DECREASE * before) | (level & (after <= -0.8 * before))
        shrink = jnp.where(after > 0, jnp.clip(before / (before - after), 0.1, 0.5), 0.3)
        position, kept_gradient, point = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (search.position + move, gradient, trial),
            search[:3],
        )
        return _Search(
            position,
            kept_gradient,
            point,
            search.memory.record(search.steps, move, gradient - search.gradient, accepted),
            jnp.where(accepted, 1, shrink * search.length),
            search.steps + 1,
        )

    rows, one = jnp.zeros((size, position.size)), jnp.ones(())
    memory = _Memory(rows, rows, jnp.zeros((size, size)), jnp.zeros(size), one)
    start = _Search(position, gradient, point, memory, one, jnp.int32(0))
    search = jax.lax.while_loop(unfinished, step, start)
    if slopes is None:
        return search.point, search.steps
    # The certificate rests on the exact gradient.
    return search.point._replace(
        gradient=evaluate(objective, search.point.sigma).gradient
    ), search.steps


def _by_slopes(last: Point, sigma: Packed, gradient: Packed) -> Point:
    """The value follows by the trapezoidal rule, which spares a logarithm for each count."""
    rise = ((last.gradient + gradient) * (sigma - last.sigma)).sum() / 2
    return Point(sigma, last.value + rise, gradient)
