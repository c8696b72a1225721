"""Matrix decompositions that are safe on large batches.

On a CPU, jaxlib splits a large batch among XLA's threads and waits for them on one of those same
threads. When every thread waits, the process hangs for good, and two decompositions in one program
suffice on two cores. These functions keep each call below the size at which jaxlib splits, under a
caller's `vmap` too.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from qtomo_jax.numerics.batching import chunked_map
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.numerics.precision import full_precision

# jaxlib splits from 200,000 operations, which it reckons as a small multiple of n³ for each matrix.
_MOST_CUBES = 200_000 // 32
_TINY = 4


def _unsplit(decompose: Callable[[Array], Any]) -> Any:
    @custom_vmap
    def mapped(matrices: Array) -> Any:
        batch, shape = matrices.shape[:-2], matrices.shape[-2:]
        most = max(1, _MOST_CUBES // (math.prod(shape) * min(shape)))
        if math.prod(batch) <= most or jax.default_backend() != "cpu":
            return decompose(matrices)
        parts = chunked_map(decompose, matrices.reshape(-1, *shape), most)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), parts)

    @mapped.def_vmap
    def batched(size: int, is_batched: Any, matrices: Array) -> tuple[Any, Any]:
        parts = mapped(matrices)
        return parts, jax.tree.map(lambda _: True, parts)

    safe = jax.custom_jvp(lambda matrices: mapped(matrices))
    safe.defjvp(
        lambda primals, tangents: (safe(*primals), jax.jvp(decompose, primals, tangents)[1])
    )
    return safe


_eigh = _unsplit(lambda x: tuple(jnp.linalg.eigh(x, symmetrize_input=False)))
_svd = _unsplit(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)))
svdvals = _unsplit(jnp.linalg.svdvals)
qr = _unsplit(lambda x: tuple(jnp.linalg.qr(x)))
# The W with WᵀW = F⁻¹, for a real positive F.
whitener = _unsplit(
    lambda x: solve_triangular(
        jnp.linalg.cholesky(x),
        jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape),
        lower=True,
    )
)


@whitener.defjvp
@full_precision
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    whitening = whitener(*primals)
    change = whitening @ (tangents[0] + dagger(tangents[0])) @ dagger(whitening)
    return whitening, -(jnp.tril(change) + jnp.tril(change, -1)) @ whitening / 4


def matmul(left: Inexact[Array, "*batch n k"], right: Inexact[Array, "*batch k m"]) -> Array:
    """Tiny matrices are spared a library call for each member of a batch."""
    if max(left.shape[-2:]) > _TINY:
        return left @ right
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def svd(matrix: Inexact[Array, "*batch n k"]) -> tuple[Array, Array, Array]:
    return _svd(jnp.asarray(matrix))


def eigh(matrix: Inexact[Array, "*batch d d"]) -> tuple[Array, Array]:
    """Ascending eigenvalues of a Hermitian matrix, and its eigenvectors as columns."""
    return _eigh(jnp.asarray(matrix + dagger(matrix)) / 2)


def eigvalsh(matrix: Inexact[Array, "*batch d d"]) -> Float[Array, "*batch d"]:
    if matrix.shape[-1] != 2:
        return eigh(matrix)[0]
    top, bottom, corner = matrix[..., 0, 0].real, matrix[..., 1, 1].real, matrix[..., 1, 0]
    squared = ((top - bottom) / 2) ** 2 + corner.real**2 + corner.imag**2
    radius = jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))
    return ((top + bottom) / 2)[..., None] + radius[..., None] * jnp.array([-1, 1], radius.dtype)
