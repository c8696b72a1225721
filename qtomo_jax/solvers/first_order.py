"""Any optax optimiser, run on a factor of σ and stopped by the same certificate."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import Packed, RealFactor, split, square, unpack
from qtomo_jax.solvers.certificate import Objective, Progress, Stopping, evaluate

_STEPS_BETWEEN_CHECKS = 10


def minimise(
    objective: Objective, start: Packed, rank: int, stopping: Stopping, optimiser: Any
) -> Progress:
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    # The factor is real, so an optimiser needs to know nothing of complex gradients.
    def loss(factor: RealFactor) -> Array:
        return objective(square(factor))

    def step(_: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        factor, state = carry
        value, gradient = jax.value_and_grad(loss)(factor)
        updates, state = optimiser.update(
            gradient, state, factor, value=value, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(factor, updates), state

    def one_round(carry: tuple[Progress, Any]) -> tuple[Progress, Any]:
        progress, inner = carry
        steps = jnp.minimum(_STEPS_BETWEEN_CHECKS, stopping.max_steps - progress.steps)
        inner = jax.lax.fori_loop(jnp.zeros_like(steps), steps, step, inner)
        point = evaluate(objective, square(inner[0]))
        return stopping.advance(objective, progress, point, steps), inner

    values, vectors = eigh(unpack(start))
    factor = split((vectors * jnp.sqrt(values.clip(0)))[:, -rank:])
    first = stopping.begin(objective, evaluate(objective, start)), (factor, optimiser.init(factor))
    return jax.lax.while_loop(lambda carry: stopping.unfinished(carry[0]), one_round, first)[0]
