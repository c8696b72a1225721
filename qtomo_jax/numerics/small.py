"""Linear algebra that spares tiny matrices a library call for each member of a batch."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

_TINY = 4


def matmul(left: Inexact[Array, "*batch n k"], right: Inexact[Array, "*batch k m"]) -> Array:
    if max(left.shape[-2:]) > _TINY:
        return left @ right
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def eigvalsh(matrix: Inexact[Array, "*batch d d"]) -> Float[Array, "*batch d"]:
    """Ascending eigenvalues of a Hermitian matrix."""
    if matrix.shape[-1] != 2:
        return jnp.linalg.eigvalsh(matrix, symmetrize_input=False)
    top, bottom, corner = matrix[..., 0, 0].real, matrix[..., 1, 1].real, matrix[..., 1, 0]
    squared = ((top - bottom) / 2) ** 2 + corner.real**2 + corner.imag**2
    radius = jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))
    return ((top + bottom) / 2)[..., None] + radius[..., None] * jnp.array([-1, 1], radius.dtype)
