"""The exponential and the logarithm of matrices that need not be Hermitian.

JAX's own exponential solves a linear system, which is not safe on large batches (see `linalg`), and
JAX has no logarithm.
"""

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.numerics.hermitian import Matrix
from qtomo_jax.numerics.linalg import matmul, whitener

_TERMS, _MOST_SQUARINGS = 12, 40
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def exponential(matrix: Matrix) -> Matrix:
    """By scaling and squaring. It carries exp − 1, so that a small matrix keeps all its digits."""
    norms = abs(jax.lax.stop_gradient(matrix)).sum(-1).max(-1)[..., None, None]
    is_sound = norms < 2.0 ** (_MOST_SQUARINGS - 2)
    squarings = jnp.ceil(jnp.log2(jnp.where(is_sound, 4 * norms, 1).max().clip(1)))
    small = matrix * 2**-squarings

    def term(i: jax.Array, series: Matrix) -> Matrix:
        return (small + matmul(small, series)) / (_TERMS - i).astype(norms.dtype)

    def square(i: jax.Array, series: Matrix) -> Matrix:
        return jax.lax.cond(i < squarings, lambda x: 2 * x + matmul(x, x), lambda x: x, series)

    series = jax.lax.fori_loop(0, _TERMS, term, jnp.zeros_like(small))
    series = jax.lax.fori_loop(0, _MOST_SQUARINGS, square, series)
    return jnp.where(is_sound, series + jnp.eye(matrix.shape[-1], dtype=matrix.dtype), jnp.nan)


def logarithm(matrix: Matrix) -> Matrix:
    """The principal one of a real matrix, or NaN near a zero or a negative eigenvalue.

    It is the integral of X(1 + tX)⁻¹ from 0 to 1, for X = matrix − 1.
    """
    excess = matrix - (identity := jnp.eye(matrix.shape[-1], dtype=matrix.dtype))

    def add(total: Matrix, point: jax.Array) -> tuple[Matrix, None]:
        between = identity + (1 + point[0]) / 2 * excess
        root = whitener(between.mT @ between)
        return total + point[1] / 2 * root.mT @ (root @ (between.mT @ excess)), None

    points = jnp.asarray(np.stack([_NODES, _WEIGHTS], -1), matrix.dtype)
    found = jax.lax.scan(add, jnp.zeros_like(matrix), points)[0]
    undone = exponential(-jax.lax.stop_gradient(found)) @ matrix
    error = abs(undone - identity).max((-2, -1), keepdims=True)
    return found * jnp.where(error < 1e-3, 1, jnp.nan)
