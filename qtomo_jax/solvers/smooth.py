"""A local minimum of a smooth function of a vector, with implicit derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qtomo_jax.numerics.conjugate_gradient import solve_symmetric
from qtomo_jax.numerics.derivatives import held, root_of
from qtomo_jax.runtime.precision import epsilon

_MAX_STEPS = 2000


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
