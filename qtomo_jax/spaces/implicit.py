"""Derivatives of an optimum, of any order, from its optimality condition and not the iterations.

The implicit function theorem applies in the space's tangent chart, on the boundary as inside.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import frozen
from qtomo_jax.numerics.conjugate_gradient import solve_symmetric
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.numerics.precision import full_precision
from qtomo_jax.spaces.base import Space


def differentiable(loss: Loss, space: Space, optimum: Packed) -> Packed:
    """`optimum` itself, carrying its derivatives with respect to the arrays of `loss`."""
    arrays, static = eqx.partition(loss, eqx.is_array)
    return _attach(static, space, arrays, jax.lax.stop_gradient(optimum))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attach(static: Any, space: Space, arrays: Any, optimum: Packed) -> Packed:
    return optimum


@_attach.defjvp
@full_precision
def _attach_jvp(static: Any, space: Space, primals: Any, tangents: Any) -> tuple[Packed, Packed]:
    arrays, optimum = primals
    # A chart is only coordinates, so it may stay fixed while the root moves in it.
    chart, fixed = space.tangent_chart(frozen(eqx.combine(arrays, static)), frozen(optimum))

    def root(arrays: Any) -> Packed:
        loss = eqx.combine(arrays, static)

        def condition(place: Array) -> Array:
            return jax.grad(lambda x: loss(chart(x)))(place) + fixed * place

        def known_root(condition: Callable[[Array], Array], origin: Array) -> Array:
            # Under `vmap` the root must be batched as its derivative is, or JAX mixes their axes.
            return 0 * condition(origin)

        origin = jnp.zeros_like(optimum)
        return chart(jax.lax.custom_root(condition, origin, known_root, solve_symmetric))

    return _attach(static, space, arrays, optimum), jax.jvp(root, (arrays,), (tangents[0],))[1]
