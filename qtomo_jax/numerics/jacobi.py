"""Jacobi's method for many Hermitian matrices of size four at once.

The batch is the last axis and the arithmetic is real, so a CPU works on several matrices in each
instruction. LAPACK takes them one by one, and spends most of its time on overhead.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

SIZE = 4
_MOST_STEPS = 36  # twelve are usual
_ROUNDING = 8  # what a rotation may leave off the diagonal, in units of ε
_IDENTITY = np.eye(SIZE, dtype=np.int8)[..., None]
_SIGNS = np.array([1, -1], np.int8).reshape(2, 1, 1, 1)

Parts: TypeAlias = Float[Array, "2 4 4 batch"]  # real and imaginary


def jacobi_eigh(matrices: Complex[Array, "batch 4 4"]) -> list[Array]:
    """Ascending eigenvalues, and the eigenvectors as columns."""
    parts = jnp.moveaxis(jnp.stack([matrices.real, matrices.imag]), 1, -1)
    limits = jnp.finfo(parts.dtype)
    size = abs(parts).max((0, 1, 2)).clip(limits.tiny)

    def is_unfinished(state: tuple[Parts, Parts, Array]) -> Array:
        is_coupled = abs(state[0]) * (1 - _IDENTITY) > _ROUNDING * limits.eps
        return is_coupled.any() & (state[2] < _MOST_STEPS)

    def step(state: tuple[Parts, Parts, Array]) -> tuple[Parts, Parts, Array]:
        matrix, rows, steps = state
        partners = (steps % 3 + 1) ^ np.arange(SIZE, dtype=np.int32)  # three steps meet every pair
        rotation = _rotation(matrix, partners)
        turned = _rotated(matrix, partners, *rotation).swapaxes(1, 2) * _SIGNS
        matrix, rows = (_rotated(x, partners, *rotation) for x in (turned, rows))
        return matrix, rows, steps + 1

    start = parts / size, jnp.zeros_like(parts).at[0].set(_IDENTITY), jnp.int32(0)
    matrix, rows, _ = jax.lax.while_loop(is_unfinished, step, start)
    values = (matrix[0] * _IDENTITY).sum(1) * size
    is_earlier = np.tri(SIZE, k=-1, dtype=bool)[..., None]
    places = jnp.where(is_earlier, values[:, None] >= values, values[:, None] > values).sum(1)
    sorting = places[:, None] == np.arange(SIZE)[:, None]
    # Written out term by term, since XLA is slow to sum over so short an axis.
    real, imag = sum((rows[:, i, :, None] * sorting[i] for i in range(SIZE)), jnp.zeros(()))
    ordered = (values[:, None] * sorting).sum(0) + 0 * values.sum(0)  # NaN stays NaN
    return [ordered.T, jnp.moveaxis(jax.lax.complex(real, -imag), -1, 0)]


def _rotation(matrix: Parts, partners: Array) -> tuple[Array, Array]:
    """The cosine and the sine of the least rotation that parts each row from its partner."""
    own = np.arange(SIZE, dtype=np.int32)
    first, second = jnp.minimum(own, partners), jnp.maximum(own, partners)
    coupling = matrix[:, first, second]
    half_gap = (matrix[0, second, second] - matrix[0, first, first]) / 2
    squared = coupling[0] ** 2 + coupling[1] ** 2
    side = abs(half_gap) + jnp.sqrt(half_gap**2 + squared) + jnp.finfo(matrix.dtype).eps ** 2
    scale = jax.lax.rsqrt(side**2 + squared)
    sine = coupling * jnp.where(half_gap < 0, scale, -scale)
    return side * scale, jnp.stack([jnp.where((own == first)[:, None], sine[0], -sine[0]), sine[1]])


def _rotated(parts: Parts, partners: Array, cosine: Array, sine: Array) -> Parts:
    others, real, imag = parts[:, partners], sine[0][:, None], sine[1][:, None]
    return cosine[:, None] * parts + real * others - _SIGNS * imag * others[::-1]
