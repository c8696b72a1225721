"""Derivatives of an optimum, from its optimality condition and not from the iterations.

Near an optimum of rank r, the matrices of that rank form a smooth manifold on which the gradient
vanishes. The implicit function theorem applies there, on the boundary as in the interior.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.numerics.conjugate_gradient import Operator, conjugate_gradient
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import Packed, dagger, split, square, unpack
from qtomo_jax.numerics.precision import epsilon, full_precision
from qtomo_jax.solvers.certificate import Objective, evaluate


def differentiable(objective: Objective, optimum: Packed, rank: int) -> Packed:
    """`optimum` itself, carrying its derivatives with respect to the arrays of `objective`."""
    arrays, static = eqx.partition(objective, eqx.is_array)
    return _attach(static, rank, arrays, jax.lax.stop_gradient(optimum))


def frozen(tree: Any) -> Any:
    """A pytree through which no gradient passes."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attach(static: Any, rank: int, arrays: Any, optimum: Packed) -> Packed:
    return optimum


@_attach.defjvp
@full_precision
def _attach_jvp(static: Any, rank: int, primals: Any, tangents: Any) -> tuple[Packed, Packed]:
    arrays, optimum = primals
    chart, fixed = _chart(frozen(eqx.combine(arrays, static)), frozen(optimum), rank)

    def root(arrays: Any) -> Packed:
        objective = eqx.combine(arrays, static)

        def condition(place: Array) -> Array:
            return jax.grad(lambda x: objective(chart(x)))(place) + fixed * place

        origin = jnp.zeros_like(optimum)
        return chart(
            jax.lax.custom_root(condition, origin, lambda _, place: place, solve_symmetric)
        )

    return _attach(static, rank, arrays, optimum), jax.jvp(root, (arrays,), (tangents[0],))[1]


class Face(NamedTuple):
    """An optimum's eigenvectors, each with its eigenvalue and the gradient that presses on it."""

    values: Array
    vectors: Array
    pressure: Array
    support: Array


def face(objective: Objective, optimum: Packed, rank: int) -> Face:
    dim = len(optimum)
    values, vectors = eigh(unpack(optimum))
    gradient = dagger(vectors) @ unpack(evaluate(objective, optimum).gradient) @ vectors
    pressure = jnp.abs(jnp.diag(gradient))
    # At the optimum, each direction has either an eigenvalue or a gradient of zero.
    support = (values > jnp.maximum(pressure, dim * epsilon())) & (jnp.arange(dim) >= dim - rank)
    return Face(values, vectors, pressure, support)


def _chart(
    objective: Objective, optimum: Packed, rank: int
) -> tuple[Callable[[Array], Packed], Array]:
    """Coordinates of curvature about one on the manifold, and a stiffness for those off it."""
    values, vectors, pressure, support = face(objective, optimum, rank)
    values = jnp.where(support, values, 0)
    free = support[:, None] | support
    sums = jnp.where(free, values[:, None] + values, 1)
    scales = jnp.sqrt(values / (sums * (sums + pressure[:, None] + pressure)))

    def chart(place: Array) -> Packed:
        return square(split(vectors @ (jnp.diag(jnp.sqrt(values)) + scales * unpack(place))))

    # The small ridge keeps the derivative finite where the optimum is not unique.
    return chart, jnp.where(free, 64 * epsilon(), 1)


def solve_symmetric(hessian: Operator, target: Array) -> Array:
    def solve(operator: Operator, target: Array) -> Array:
        steps = min(20 * target.size, 5000)
        return conjugate_gradient(operator, target, max_steps=steps).solution

    return jax.lax.custom_linear_solve(hessian, target, solve, symmetric=True)
