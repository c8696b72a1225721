"""Derivatives of an optimum, of any order, from its optimality condition and not the iterations.

The implicit function theorem applies in the space's tangent chart, on the boundary as inside.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import frozen
from qtomo_jax.numerics.conjugate_gradient import solve_symmetric
from qtomo_jax.numerics.derivatives import WithRule, root_of
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.spaces.base import Space


@WithRule
def differentiable(loss: Loss, space: Space, optimum: Packed) -> Packed:
    """`optimum` itself, carrying its derivatives with respect to the arrays of `loss`."""
    return optimum


@differentiable.defjvp
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Packed, Packed]:
    loss, space, optimum = primals
    arrays, static = eqx.partition(loss, eqx.is_array)
    # A chart is only coordinates, so it may stay fixed while the root moves in it.
    chart, fixed = space.tangent_chart(frozen(loss), frozen(optimum))

    def root(arrays: Any) -> Packed:
        moving = eqx.combine(arrays, static)

        def condition(place: Array) -> Array:
            return jax.grad(lambda x: moving(chart(x)))(place) + fixed * place

        return chart(root_of(condition, jnp.zeros_like(optimum), solve_symmetric))

    return differentiable(*primals), jax.jvp(root, (arrays,), (tangents[0],))[1]
