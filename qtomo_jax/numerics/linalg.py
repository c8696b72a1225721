"""Matrix decompositions that are safe on large batches.

On a CPU, jaxlib splits a large batch among XLA's threads and waits for them on one of those same
threads. When every thread waits, the process hangs for good, and two decompositions in one program
suffice on two cores. These functions keep each call below the size at which jaxlib splits, under a
caller's `vmap` too. On an accelerator they bound the workspace of each call instead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy.linalg import solve_triangular
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Inexact

from qtomo_jax.numerics import jacobi
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.batching import chunked_map
from qtomo_jax.runtime.precision import epsilon, full_precision

# jaxlib splits from 200,000 operations, which it reckons as a small multiple of n³ for each matrix.
_MOST_CUBES = 200_000 // 32
# In bytes. cuSOLVER's batched eigensolver takes some 17 kB for each matrix, however small.
_MOST_WORKSPACE, _WORKSPACE_FOR_EACH = 2**29, 2**15
# Up to this size, a matrix product is quicker written out than called.
TINY = 8
# Jacobi's method makes a batch of two-qubit fits 1.4 times faster, but takes about half a second
# longer to compile. It is kept for batches of at least this many matrices.
_LEAST_FOR_JACOBI = 32


def _most_on_cpu(rows: int, columns: int) -> int:
    return _MOST_CUBES // (rows * columns * min(rows, columns))


def _most_on_accelerator(rows: int, columns: int) -> int:
    return _MOST_WORKSPACE // (_WORKSPACE_FOR_EACH + 128 * rows * columns)


def _unsplit(name: str, decompose: Callable[[Array], Any], jvp: Any = None) -> Any:
    """A primitive, since only its lowering sees the whole batch, after every transformation."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def whole(matrices: Array) -> list[Array]:
        return list(decompose(matrices))

    def in_chunks(limit: Callable[[int, int], int], matrices: Array) -> list[Array]:
        batch, shape = matrices.shape[:-2], matrices.shape[-2:]
        most = max(1, limit(*shape))
        if math.prod(batch) <= most:
            return whole(matrices)
        parts = chunked_map(whole, matrices.reshape(-1, *shape), most)
        return [part.reshape(batch + part.shape[1:]) for part in parts]

    def shapes(matrices: Any) -> list[Any]:
        parts = jax.eval_shape(whole, jax.ShapeDtypeStruct(matrices.shape, matrices.dtype))
        # The batch axes keep their sharding.
        sharding = matrices.sharding.update(spec=PartitionSpec(*matrices.sharding.spec[:-2]))
        return [
            matrices.update(shape=x.shape, dtype=x.dtype, weak_type=False, sharding=sharding)
            for x in parts
        ]

    def batched(_: Any, arguments: Any, axes: Any) -> tuple[list[Array], list[int | None]]:
        (matrices,), (axis,) = arguments, axes
        parts = primitive.bind(matrices if axis is None else jnp.moveaxis(matrices, axis, 0))
        return parts, [None if axis is None else 0] * len(parts)

    def differentiated(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        parts, tangent = primitive.bind(*primals), ad.instantiate_zeros(tangents[0])
        return parts, jvp(parts, tangent) if jvp else jax.jvp(whole, tuple(primals), (tangent,))[1]

    primitive.def_impl(jax.jit(functools.partial(in_chunks, _most_on_cpu)))
    primitive.def_abstract_eval(shapes)
    batching.fancy_primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = differentiated
    for platform, limit in ((None, _most_on_accelerator), ("cpu", _most_on_cpu)):
        lowering = mlir.lower_fun(functools.partial(in_chunks, limit))
        mlir.register_lowering(primitive, lowering, platform=platform)
    return lambda matrices: primitive.bind(jnp.asarray(matrices))


def _inverse_factor(matrix: Array) -> list[Array]:
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return [solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)]


@full_precision
def _inverse_factor_jvp(parts: list[Array], tangent: Array) -> list[Array]:
    change = parts[0] @ (tangent + dagger(tangent)) @ dagger(parts[0])
    return [-(jnp.tril(change) + jnp.tril(change, -1)) @ parts[0] / 4]


def _by_lapack(matrices: Array) -> Any:
    return jnp.linalg.eigh(matrices, symmetrize_input=False)


def _by_lapack_or_jacobi(matrices: Array) -> Any:
    is_suited = matrices.shape[1:] == (jacobi.SIZE, jacobi.SIZE) and jnp.iscomplexobj(matrices)
    is_worth_it = is_suited and len(matrices) >= _LEAST_FOR_JACOBI
    return (jacobi.jacobi_eigh if is_worth_it else _by_lapack)(matrices)


_eigh = _unsplit("qtomo_eigh", _by_lapack)
_eigh_in_search = _unsplit("qtomo_eigh_in_search", _by_lapack_or_jacobi)
_svdvals = _unsplit("qtomo_svdvals", lambda x: [jnp.linalg.svdvals(x)])
_whitener = _unsplit("qtomo_whitener", _inverse_factor, _inverse_factor_jvp)
_cholesky = _unsplit("qtomo_cholesky", lambda x: [jnp.linalg.cholesky(x)])
svd = _unsplit("qtomo_svd", lambda x: jnp.linalg.svd(x, full_matrices=False))
qr = _unsplit("qtomo_qr", jnp.linalg.qr)


def svdvals(matrix: Inexact[Array, "*batch n k"]) -> Array:
    return _svdvals(matrix)[0]


def above_rounding(values: Any, shape: tuple[int, ...]) -> Any:
    """Which of the singular values of a matrix of this shape are more than its rounding."""
    return values > 2 * epsilon() * max(shape) ** 0.5 * values.max(initial=0)


def cholesky(matrix: Float[Array, "*batch n n"]) -> Array:
    """The lower factor, which is NaN unless the matrix is positive."""
    return _cholesky(matrix)[0]


def whitener(matrix: Float[Array, "*batch n n"]) -> Array:
    """The W with WᵀW = F⁻¹, for a positive F."""
    return _whitener(matrix)[0]


def matmul(left: Inexact[Array, "*batch n k"], right: Inexact[Array, "*batch k m"]) -> Array:
    """Tiny matrices are spared a library call, which a batch would make for each member."""
    if max(left.shape[-2:]) > TINY:
        return left @ right
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def eigh(matrix: Inexact[Array, "*batch d d"]) -> tuple[Array, Array]:
    """Ascending eigenvalues of a Hermitian matrix, and its eigenvectors as columns."""
    return _eigh((matrix + dagger(matrix)) / 2)


def eigh_in_search(matrix: Inexact[Array, "*batch d d"]) -> tuple[Array, Array]:
    """`eigh` with no derivative, for a solver's steps. It is quicker on a batch of two qubits."""
    return _eigh_in_search(jax.lax.stop_gradient(matrix + dagger(matrix)) / 2)


def eigvalsh(matrix: Inexact[Array, "*batch d d"]) -> Float[Array, "*batch d"]:
    if matrix.shape[-1] != 2:
        return eigh(matrix)[0]
    top, bottom, corner = matrix[..., 0, 0].real, matrix[..., 1, 1].real, matrix[..., 1, 0]
    squared = ((top - bottom) / 2) ** 2 + corner.real**2 + corner.imag**2
    radius = jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))
    return ((top + bottom) / 2)[..., None] + radius[..., None] * jnp.array([-1, 1], radius.dtype)
