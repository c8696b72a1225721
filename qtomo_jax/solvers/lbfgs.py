"""The default solver: L-BFGS on a factor of σ, in short rounds with a fresh preconditioner.

Every iteration is one evaluation, whether it steps or backtracks, so that the lanes of a batch
never wait in a line search.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.runtime.batching import any_lane
from qtomo_jax.runtime.iteration import iterate
from qtomo_jax.solvers.problem import Problem, Solution, Solver
from qtomo_jax.solvers.rounds import Progress, Rounds, is_acceptable, shrinkage
from qtomo_jax.spaces.base import Chart, Point, Space, evaluate


class LBFGS(Solver):
    """Unless it `is_final`, another solver takes over after `patience` steps, or if in doubt."""

    patience: int | None = eqx.field(default=None, static=True)
    is_final: bool = eqx.field(default=True, static=True)

    def solve(self, problem: Problem) -> Solution:
        options: Any = {"patience": self.patience, "is_final": self.is_final}
        narrow = problem.space.narrow_part()
        begun: Any = narrow and iterate(_NarrowDescent(problem, narrow, **options))
        return iterate(_Descent(problem, problem.space, begun, **options))


class _Descent(Rounds):
    space: Space
    begun: Progress | None = None

    def init(self) -> Progress:
        return self.begun or self._at(self.problem.start)

    def one_round(self, last: Progress) -> tuple[Point, Array, Any]:
        loss, space = self.problem.loss, self.space
        point, steps = _descend(
            loss,
            *space.chart(last.point, loss.barrier),
            last.point,
            # The error costs an eigendecomposition; within a round the gradient stands in for it.
            reduction=0.5 * self.target / last.error,
            max_steps=self.steps_left(last, space.chart_steps),
            memory_size=space.chart_steps,
        )
        return point, steps, last.memory

    def _at(self, sigma: Packed, memory: Any = None) -> Progress:
        point = self.problem.evaluate(sigma)
        # A cold start is far off, so a rough error will do, which spares an eigendecomposition.
        rough = None if self.problem.is_warm else jnp.linalg.norm(point.gradient) + 2 * self.target
        return self.begin(point, memory, rough)


class _NarrowDescent(_Descent):
    """A large optimum mostly has low rank. If the start has too, begin with a narrow factor.

    The certificate is over the whole space, so the full factor takes over if this one falls short.
    The memory says whether the start was narrow, and the result is where the full descent begins.
    """

    def init(self) -> Progress:
        is_narrow, sigma = self.space.admitted(self.problem.start, self.problem.loss.barrier == 0)
        return self._at(sigma, is_narrow)

    def done(self, state: Progress) -> Bool[Array, ""]:
        is_stuck = self.problem.space.stationarity(state.point) < 1e-3 * state.error
        is_promising = state.memory & ~(is_stuck & (state.steps > 0)) & (state.stalls < 3)
        return super().done(state) | ~is_promising

    def result(self, state: Progress) -> Progress:  # pyright: ignore[reportIncompatibleMethodOverride]
        def widened() -> Progress:
            sigma = self.problem.space.mixed(state.point.sigma, 0.1 * state.error)
            return self.begin(self.problem.evaluate(sigma))._replace(steps=state.steps)

        falls_short = state.memory & ~super().done(state)
        return jax.lax.cond(falls_short, widened, lambda: state._replace(memory=None))


class Memory(NamedTuple):
    """The compact form of L-BFGS (Byrd, Nocedal and Schnabel 1994). An unused row is zero."""

    moves: Float[Array, "m n"]
    changes: Float[Array, "m n"]
    inverse_triangle: Float[Array, "m m"]  # of the products move i · change j, for i ≤ j
    curvatures: Float[Array, " m"]
    scale: Scalar

    @classmethod
    def empty(cls, rows: int, size: int) -> "Memory":
        vectors = jnp.zeros((rows, size))
        return cls(vectors, vectors, jnp.zeros((rows, rows)), jnp.zeros(rows), jnp.ones(()))

    def forget(self, oldest: Array) -> "Memory":
        """Free a row. The rest of an inverse triangle is the inverse of the rest."""
        return self._replace(inverse_triangle=self.inverse_triangle.at[oldest].set(0))

    def record(self, row: Array, move: Array, change: Array, accepted: Array) -> "Memory":
        curvature, squared_change = jnp.stack([move, change]) @ change
        usable = accepted & (curvature > 0)
        move, change = jnp.where(usable, move, 0), jnp.where(usable, change, 0)
        moves = jax.lax.dynamic_update_index_in_dim(self.moves, move, row, 0)
        here = usable & (jnp.arange(len(moves)) == row)
        column = (here - self.inverse_triangle @ (moves @ change)) / curvature
        return Memory(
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
    memory: Memory
    length: Scalar
    steps: Array
    is_going: Array


def _descend(
    loss: Loss,
    chart: Chart,
    position: Array,
    point: Point,
    reduction: Scalar,
    max_steps: Array,
    memory_size: int,
) -> tuple[Point, Array]:
    """Iterate until the gradient has shrunk by `reduction`."""
    (gradient,) = chart(position)[1](point.gradient)
    gradient_at = loss.gradient_near(point.sigma, point.gradient)
    small_enough = reduction**2 * (gradient @ gradient)

    def step(carry: tuple[Array, _Search]) -> tuple[Array, _Search]:
        number, search = carry
        move = search.length * search.memory.direction(search.gradient)
        sigma, pull_back = chart(search.position + move)
        trial = (
            evaluate(loss, sigma)
            if gradient_at is None
            else _by_gradients(search.point, sigma, gradient_at(sigma))
        )
        (gradient,) = pull_back(trial.gradient)
        before, after = jnp.stack([search.gradient, gradient]) @ move
        rise = trial.value - search.point.value
        accepted = search.is_going & is_acceptable(search.point.value, rise, before, after)
        position, kept_gradient, point = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (search.position + move, gradient, trial),
            search[:3],
        )
        is_steep = kept_gradient @ kept_gradient > small_enough
        return number + 1, _Search(
            position,
            kept_gradient,
            point,
            search.memory.record(number, move, gradient - search.gradient, accepted),
            jnp.where(accepted, 1, shrinkage(before, after) * search.length),
            search.steps + search.is_going,
            search.is_going & is_steep & (number + 1 < max_steps),
        )

    memory, one = Memory.empty(memory_size, position.size), jnp.ones(())
    start = _Search(position, gradient, point, memory, one, jnp.int32(0), max_steps > 0)
    search = jax.lax.while_loop(lambda x: any_lane(x[1].is_going), step, (jnp.int32(0), start))[1]
    if gradient_at is None:
        return search.point, search.steps
    # The certificate rests on the exact gradient.
    return search.point._replace(gradient=evaluate(loss, search.point.sigma).gradient), search.steps


def _by_gradients(last: Point, sigma: Packed, gradient: Packed) -> Point:
    """The value follows by the trapezoidal rule, which spares a logarithm for each count."""
    rise = ((last.gradient + gradient) * (sigma - last.sigma)).sum() / 2
    return Point(sigma, last.value + rise, gradient)
