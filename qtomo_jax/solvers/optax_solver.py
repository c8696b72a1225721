"""Any optax optimiser, run on a factor of σ and stopped by the same certificate."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.numerics.packed import RealFactor, square
from qtomo_jax.numerics.programs import call_users
from qtomo_jax.solvers.problem import Problem, Solution, Solver
from qtomo_jax.solvers.rounds import Progress, Rounds
from qtomo_jax.solvers.verdict import first_order_verdict
from qtomo_jax.spaces.base import Point

_STEPS_BETWEEN_CHECKS = 10


class OptaxSolver(Solver):
    optimiser: Any = eqx.field(static=True)

    def solve(self, problem: Problem) -> Solution:
        import optax

        rounds, factor = Rounds(problem), problem.space.factor(problem.start)
        optimiser = watched_optimiser(self.optimiser, factor)

        # The factor is real, so an optimiser needs to know nothing of complex gradients.
        def loss(factor: RealFactor) -> Array:
            return problem.loss(square(factor))

        def step(_: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            factor, state = carry
            value, gradient = jax.value_and_grad(loss)(factor)
            updates, state = optimiser.update(
                gradient, state, factor, value=value, grad=gradient, value_fn=loss
            )
            return optax.apply_updates(factor, updates), state

        def one_round(progress: Progress, memory: Any) -> tuple[Point, Array, Any]:
            steps = rounds.steps_left(progress, _STEPS_BETWEEN_CHECKS)
            memory = jax.lax.fori_loop(jnp.zeros_like(steps), steps, step, memory)
            return problem.evaluate(square(memory[0])), steps, memory

        first = rounds.begin(problem.evaluate(problem.start))
        end = rounds.run(one_round, first, (factor, optimiser.init(factor)))
        return first_order_verdict(rounds, end)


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
