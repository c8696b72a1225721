"""The matrices of an optimum's own rank: a smooth manifold on which the gradient vanishes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import Packed, dagger, split, square, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.spaces.base import evaluate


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
