"""L-BFGS on a loss that is not convex, from one start after another until two agree.

It is one loop with one evaluation in each step, so that it can be stopped after any of them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qtomo_jax.numerics.arrays import Numeric, Scalar
from qtomo_jax.runtime.iteration import Iteration
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.solvers.lbfgs import Memory
from qtomo_jax.solvers.rounds import is_acceptable, shrinkage
from qtomo_jax.spaces.factors import Factors

MEMORY = 10


class Best(NamedTuple):
    position: Float[Array, " n"]
    value: Scalar
    is_stationary: Bool[Array, ""]
    is_confirmed: Bool[Array, ""]  # another start reached it too
    rival: Scalar  # the least loss at which a start ended elsewhere
    steps: Int[Array, ""]  # of all the starts


class _Run(NamedTuple):
    number: Int[Array, ""]
    position: Array
    value: Scalar
    gradient: Array
    direction: Array
    length: Scalar
    memory: Memory
    steps: Int[Array, ""]
    shortfall: Scalar  # how much more the loss is expected to fall


class SeveralStarts(Iteration[Best]):
    """A start ends when the loss can fall by no more than `tolerance`, or after `max_steps`.

    Attributes:
        loss: It gives its value and its gradient, worked out in its `precision`. Its curvature is
            about two in most directions.
        guess: A matrix or a factor, near which the first start lies.
    """

    loss: Any
    space: Factors
    key: PRNGKeyArray | None
    guess: Array | None
    tolerance: Scalar
    max_steps: Numeric
    starts: int = eqx.field(static=True)

    def init(self) -> tuple[_Run, Best]:
        run, no = self._begin(jnp.int32(0)), jnp.asarray(False)
        return run, Best(run.position, run.value, no, no, run.value, run.steps)

    def step(self, state: tuple[_Run, Best]) -> tuple[_Run, Best]:
        run, best = _step(self.loss, state[0]), state[1]
        best = best._replace(steps=best.steps + 1)
        agrees = (run.number > 0) & self.space.agree(run.position, best.position)
        is_stationary, is_better = run.shortfall <= self._tolerance(), run.value < best.value
        is_over = is_stationary | (run.steps >= self.max_steps) | ~jnp.isfinite(run.value)

        def next_start() -> tuple[_Run, Best]:
            own = best._replace(position=run.position, value=run.value, is_stationary=is_stationary)
            rival = jnp.where(agrees, jnp.inf, jnp.maximum(run.value, best.value))
            return self._begin(run.number + 1), _chosen(is_better, own, best)._replace(
                is_confirmed=agrees, rival=jnp.fmin(best.rival, rival)
            )

        has_joined = agrees & best.is_stationary & ~is_better
        return jax.lax.cond(is_over | has_joined, next_start, lambda: (run, best))

    def done(self, state: tuple[_Run, Best]) -> Bool[Array, ""]:
        return (state[0].number >= self.starts) | state[1].is_confirmed

    def share_done(self, state: tuple[_Run, Best]) -> Scalar:
        share = jnp.clip(jnp.log(state[0].shortfall) / jnp.log(self._tolerance()), 0, 1)
        return 1 - (1 - share / 2) / 2.0 ** state[0].number

    def result(self, state: tuple[_Run, Best]) -> Best:
        return state[1]

    def _begin(self, number: Array) -> _Run:
        position, length = self.space.start(self.key, number, self.guess), jnp.ones(())
        still, infinity = jnp.zeros_like(position), jnp.full((), jnp.inf, float)
        memory = Memory.empty(MEMORY, position.size)._replace(scale=length / 2)
        steps = jnp.int32(0)
        return _Run(number, position, infinity, still, still, length, memory, steps, infinity)

    def _tolerance(self) -> Scalar:
        return jnp.maximum(self.tolerance, (16 * epsilon(self.loss.precision)) ** 2)


def _step(loss: Any, run: _Run) -> _Run:
    move = run.length * run.direction
    value, gradient = loss(run.position + move)
    before, after = run.gradient @ move, gradient @ move
    accepted = is_acceptable(run.value, value - run.value, before, after, loss.precision)
    row = run.steps % MEMORY
    memory = run.memory.forget(row).record(row, move, gradient - run.gradient, accepted)
    position, value, gradient = _chosen(
        accepted, (run.position + move, value, gradient), (run.position, run.value, run.gradient)
    )
    direction = memory.direction(gradient)
    shortfall = jnp.maximum(gradient @ gradient / 4, -gradient @ direction / 2)
    # Where the loss curves downwards, as it does at the start, the next step may be longer.
    length = jnp.where(after < before, 2 * run.length, 1)
    length = jnp.where(accepted, length, shrinkage(before, after) * run.length)
    steps = run.steps + 1
    return _Run(run.number, position, value, gradient, direction, length, memory, steps, shortfall)


def _chosen(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)
