"""Hermitian matrices in real arithmetic.

The real part of a Hermitian H is symmetric and its imaginary part antisymmetric, so their sum,
the *packed* matrix, loses nothing. Packing is an isometry: tr(AB) is the sum of the entrywise
product of the packed A and B. The gradient of a function of a packed matrix is therefore the
packed gradient, with no conjugation to get wrong.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.numerics.arrays import Numeric

Packed: TypeAlias = Float[Array, "d d"]
RealFactor: TypeAlias = Float[Array, "d two_r"]


def dagger(matrix: Numeric) -> Numeric:
    return matrix.conj().swapaxes(-1, -2)


def trace(matrix: Numeric) -> Numeric:
    return matrix.diagonal(axis1=-2, axis2=-1).real.sum(-1)


def pack(hermitian: Numeric) -> Numeric:
    return hermitian.real + hermitian.imag


def unpack(packed: Numeric) -> Numeric:
    transposed = packed.swapaxes(-1, -2)
    return 0.5 * (packed + transposed) + 0.5j * (packed - transposed)


def split(factor: Complex[Array, "d r"]) -> RealFactor:
    """The real and imaginary parts of a factor, side by side."""
    return jnp.concatenate([factor.real, factor.imag], axis=-1)


def square(factor: RealFactor) -> Packed:
    """The packed TT† of a split factor T, in one real product."""
    return factor @ _turned(factor, 1).T


def square_gradient(factor: RealFactor, gradient: Packed) -> RealFactor:
    """The gradient in T of a function of TT†, from its gradient in that matrix."""
    return gradient @ _turned(factor, 1) + gradient.T @ _turned(factor, -1)


def _turned(factor: RealFactor, sign: int) -> RealFactor:
    """(1 ± i)T."""
    real, imaginary = jnp.split(factor, 2, axis=-1)
    return jnp.concatenate([real - sign * imaginary, imaginary + sign * real], axis=-1)


def generic(dim: int) -> Float[np.ndarray, "d d"]:
    """A fixed packed matrix with entries of order one that lies in no special subspace."""
    return np.random.default_rng(dim).normal(size=(dim, dim))
