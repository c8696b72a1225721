"""Derivatives of an optimum, of any order, from its optimality condition and not the iterations.

The matrices of an optimum's own rank, its face, are a smooth manifold on which the gradient
vanishes. So the implicit function theorem applies there, on the boundary as inside.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import constant
from qtomo_jax.numerics.derivatives import WithRule, root_of
from qtomo_jax.numerics.equations import solve_symmetric
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import Packed, dagger, split, square, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.spaces.base import Space, evaluate


class Face(NamedTuple):
    """An optimum's eigenvectors, each with its eigenvalue and the gradient that presses on it."""

    values: Array
    vectors: Array
    dual_slack: Array
    support: Array


def face(loss: Loss, optimum: Packed, rank: int) -> Face:
    dim = len(optimum)
    values, vectors = eigh(unpack(optimum))
    gradient = dagger(vectors) @ unpack(evaluate(loss, optimum).gradient) @ vectors
    slack = jnp.abs(jnp.diag(gradient))
    # At the optimum, each direction has either an eigenvalue or a gradient of zero.
    support = (values > jnp.maximum(slack, dim * epsilon())) & (jnp.arange(dim) >= dim - rank)
    return Face(values, vectors, slack, support)


def face_chart(found: Face) -> tuple[Callable[[Array], Packed], Array]:
    """Coordinates of curvature about one on the manifold, and a stiffness for those off it."""
    values, vectors, slack, support = found
    values = jnp.where(support, values, 0)
    free = support[:, None] | support
    sums = jnp.where(free, values[:, None] + values, 1)
    scales = jnp.sqrt(values / (sums * (sums + slack[:, None] + slack)))
    # Taken out here: within the chart, a second derivative would meet the root's infinite slope.
    roots = jnp.diag(jnp.sqrt(values))

    def chart(place: Array) -> Packed:
        return square(split(vectors @ (roots + scales * unpack(place))))

    # The small ridge keeps the derivative finite where the optimum is not unique.
    return chart, jnp.where(free, 64 * epsilon(), 1)


@WithRule
def differentiable(loss: Loss, space: Space, optimum: Packed) -> Packed:
    """`optimum` itself, carrying its derivatives with respect to the arrays of `loss`."""
    return optimum


@differentiable.defjvp
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Packed, Packed]:
    loss, space, optimum = primals
    arrays, static = eqx.partition(loss, eqx.is_array)
    # A chart is only coordinates, so it may stay fixed while the root moves in it.
    chart, fixed = space.tangent_chart(constant(loss), constant(optimum))

    def root(arrays: Any) -> Packed:
        moving = eqx.combine(arrays, static)

        def condition(place: Array) -> Array:
            return jax.grad(lambda x: moving(chart(x)))(place) + fixed * place

        return chart(root_of(condition, jnp.zeros_like(optimum), solve_symmetric))

    return differentiable(*primals), jax.jvp(root, (arrays,), (tangents[0],))[1]
