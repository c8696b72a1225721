"""optax's optimisers: on a factor of σ, stopped by the certificate, and on any smooth function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qtomo_jax.numerics.derivatives import held, root_of
from qtomo_jax.numerics.equations import solve_symmetric
from qtomo_jax.numerics.packed import RealFactor, square
from qtomo_jax.runtime.iteration import iterate
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import call_users
from qtomo_jax.solvers.problem import Problem, Solution, Solver
from qtomo_jax.solvers.rounds import Progress, Rounds
from qtomo_jax.spaces.base import Point

_STEPS_BETWEEN_CHECKS = 10
_MAX_STEPS = 2000


class OptaxSolver(Solver):
    optimiser: Any = eqx.field(static=True)

    def solve(self, problem: Problem) -> Solution:
        return iterate(_Updates(problem, self.optimiser))


class _Updates(Rounds):
    """The memory is the factor and the optimiser's state."""

    optimiser: Any = eqx.field(static=True)

    def init(self) -> Progress:
        factor = self.problem.space.factor(self.problem.start)
        state = watched_optimiser(self.optimiser, factor).init(factor)
        return self.begin(self.problem.evaluate(self.problem.start), (factor, state))

    def one_round(self, last: Progress) -> tuple[Point, Array, Any]:
        import optax

        optimiser = watched_optimiser(self.optimiser, last.memory[0])

        # The factor is real, so an optimiser needs to know nothing of complex gradients.
        def loss(factor: RealFactor) -> Array:
            return self.problem.loss(square(factor))

        def update(_: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            factor, state = carry
            value, gradient = jax.value_and_grad(loss)(factor)
            updates, state = optimiser.update(
                gradient, state, factor, value=value, grad=gradient, value_fn=loss
            )
            return optax.apply_updates(factor, updates), state

        steps = self.steps_left(last, _STEPS_BETWEEN_CHECKS)
        memory = jax.lax.fori_loop(jnp.zeros_like(steps), steps, update, last.memory)
        return self.problem.evaluate(square(memory[0])), steps, memory


def watched_optimiser(optimiser: Any, parameters: Any) -> Any:
    """A user's optimiser, whose schedule may read a variable that the program must follow."""
    import optax

    call_users("solver", _one_update, optimiser, parameters)
    return optax.with_extra_args_support(optimiser)


def _one_update(optimiser: Any, parameters: Any) -> Any:
    import optax

    def loss(place: Any) -> Array:
        return sum(jnp.vdot(x, x).real for x in jax.tree.leaves(place))  # pyright: ignore[reportReturnType]

    extras = {"value": loss(parameters), "grad": parameters, "value_fn": loss}
    update = optax.with_extra_args_support(optimiser).update
    return update(parameters, optimiser.init(parameters), parameters, **extras)


def local_minimum(
    loss: Callable[[Array], Array], start: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """By L-BFGS, for a loss of order one. Also whether the gradient has vanished."""
    import optax

    optimiser, tolerance = optax.lbfgs(), epsilon() ** 0.375
    fixed = held(loss, start)
    evaluate = optax.value_and_grad_from_state(fixed)

    def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        place, state = carry
        value, gradient = evaluate(place, state=state)
        move, state = optimiser.update(
            gradient, state, place, value=value, grad=gradient, value_fn=fixed
        )
        return place + move, state

    def steepness(state: Any) -> Array:
        return jnp.abs(optax.tree.get(state, "grad")).max()

    def unfinished(carry: tuple[Array, Any]) -> Array:
        steps = optax.tree.get(carry[1], "count")
        return (steps == 0) | ((steepness(carry[1]) > tolerance) & (steps < _MAX_STEPS))

    start = jax.lax.stop_gradient(start)
    place, state = jax.lax.while_loop(unfinished, step, (start, optimiser.init(start)))
    return root_of(jax.grad(loss), place, solve_symmetric), steepness(state) <= tolerance
