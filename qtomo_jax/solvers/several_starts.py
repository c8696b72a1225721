"""L-BFGS on a loss that is not convex, from one start after another until two agree.

Random starts may well agree although another state fits as well. So each new best state is
challenged: the next start is at first repelled by it, and then released. It either stays at a
rival, or passes states on its way back whose loss shows how flat the valley is.

It is one loop with one evaluation in each step, so that it can be stopped after any of them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from qtomo_jax.numerics.arrays import Numeric, Scalar
from qtomo_jax.runtime.iteration import Iteration
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.solvers.lbfgs import Memory
from qtomo_jax.solvers.rounds import is_acceptable, shrinkage
from qtomo_jax.spaces.factors import Factors

MEMORY = 10
_AGREEMENT = 1e-3  # the distance within which two starts have ended at the same state
# A repelled start need only find a direction. Given longer, it would fit the shot noise.
_REPELLED_TOLERANCE, _MOST_REPELLED_STEPS = 1e-4, 10


class Best(NamedTuple):
    position: Float[Array, " n"]
    value: Scalar
    is_stationary: Bool[Array, ""]
    is_confirmed: Bool[Array, ""]  # another start reached it too
    rival: Scalar  # the least loss that was met far from it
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
    avoided: Complex[Array, " d"]  # the ket that repels it, or zero


class SeveralStarts(Iteration[Best]):
    """A start ends when the loss can fall by no more than `tolerance`, or after `max_steps`.

    Attributes:
        loss: It gives its value and its gradient, worked out in its `precision`. Its curvature is
            about two in most directions.
        guess: A matrix or a factor, near which the first start lies.
        far: The distance from which a state is a rival.
    """

    loss: Any
    space: Factors
    key: PRNGKeyArray | None
    guess: Array | None
    tolerance: Scalar
    max_steps: Numeric
    far: Scalar
    starts: int = eqx.field(static=True)

    def init(self) -> tuple[_Run, Best]:
        number, no = jnp.int32(0), jnp.asarray(False)
        run = self._begin(number, self._start(number), jnp.zeros(self.space.dim, complex))
        return run, Best(run.position, run.value, no, no, run.value, run.steps)

    def step(self, state: tuple[_Run, Best]) -> tuple[_Run, Best]:
        run, best = _step(self.loss, self.space, state[0]), state[1]
        distance = jnp.where(run.number > 0, self.space.distance(run.position, best.position), 0)
        agrees, is_far = (run.number > 0) & (distance < _AGREEMENT), distance > self.far
        rival = jnp.where(is_far, jnp.fmin(best.rival, run.value), best.rival)
        best = best._replace(steps=best.steps + 1, rival=rival)
        is_stationary, is_better = run.shortfall <= self._tolerance(), run.value < best.value
        is_over = is_stationary | (run.steps >= self.max_steps) | ~jnp.isfinite(run.value)
        is_repelled = run.avoided.any()
        is_away = (run.shortfall < _REPELLED_TOLERANCE) | (run.steps >= _MOST_REPELLED_STEPS)

        def release() -> tuple[_Run, Best]:
            return self._begin(run.number, self.space.faint(run.position), 0 * run.avoided), best

        def next_start() -> tuple[_Run, Best]:
            own = best._replace(position=run.position, value=run.value, is_stationary=is_stationary)
            # The states on the way to a new best one are no rivals of it, but the old one is.
            own = own._replace(rival=jnp.where(is_far, best.value, best.rival))
            avoided = self.space.leading_ket(run.position) * (is_better & ~agrees)
            following = self._begin(run.number + 1, self._start(run.number + 1), avoided)
            return following, _chosen(is_better, own, best)._replace(is_confirmed=agrees)

        has_joined = agrees & best.is_stationary & ~is_better
        action = jnp.where(is_repelled, is_away | is_over, 2 * (is_over | has_joined))
        return jax.lax.switch(action, [lambda: (run, best), release, next_start])

    def done(self, state: tuple[_Run, Best]) -> Bool[Array, ""]:
        # The first challenge comes on top of the starts.
        return (state[0].number >= self.starts + (self.starts > 1)) | state[1].is_confirmed

    def share_done(self, state: tuple[_Run, Best]) -> Scalar:
        share = jnp.clip(jnp.log(state[0].shortfall) / jnp.log(self._tolerance()), 0, 1)
        return 1 - (1 - share / 2) / 2.0 ** state[0].number

    def result(self, state: tuple[_Run, Best]) -> Best:
        return state[1]

    def _start(self, number: Array) -> Array:
        return self.space.start(self.key, number, self.guess)

    def _begin(self, number: Array, position: Array, avoided: Array) -> _Run:
        still, infinity = jnp.zeros_like(position), jnp.full((), jnp.inf, float)
        length, steps = jnp.ones(()), jnp.int32(0)
        memory = Memory.empty(MEMORY, position.size)._replace(scale=length / 2)
        return _Run(
            number, position, infinity, still, still, length, memory, steps, infinity, avoided
        )

    def _tolerance(self) -> Scalar:
        return jnp.maximum(self.tolerance, (16 * epsilon(self.loss.precision)) ** 2)


def _step(loss: Any, space: Factors, run: _Run) -> _Run:
    move = run.length * run.direction
    value, gradient = loss(run.position + move)
    weight, push = jax.value_and_grad(space.weight_on)(run.position + move, run.avoided)
    value, gradient = value + weight, gradient + push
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
    return _Run(
        run.number,
        position,
        value,
        gradient,
        direction,
        length,
        memory,
        steps,
        shortfall,
        run.avoided,
    )


def _chosen(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)
