"""Functions of Hermitian matrices, with derivatives that hold at repeated eigenvalues.

JAX differentiates `eigh` through the eigenvectors, which is NaN or wrong at a degeneracy. These
functions use divided differences instead. Eigenvalues at rounding level count as exact zeros, so
at deficient rank a derivative is the one along the matrices of that rank.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from qtomo_jax.numerics.linalg import eigh, eigvalsh
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.numerics.precision import epsilon, full_precision

Matrix: TypeAlias = Inexact[Array, "*batch d d"]
Spectrum: TypeAlias = Float[Array, "*batch d"]
Elementwise: TypeAlias = Callable[[Array], Array]


def drop_rounding(values: Spectrum) -> Spectrum:
    """Set to zero the eigenvalues that rounding alone could have produced."""
    scale = jnp.abs(values).max(-1, keepdims=True)
    noise = (4 + values.shape[-1] ** 0.5) * epsilon(values) * scale
    return jnp.where(jnp.abs(values) > noise, values, 0)


def compose(values: Spectrum, vectors: Matrix) -> Matrix:
    return (vectors * values[..., None, :]) @ dagger(vectors)


def on_positive(function: Elementwise) -> Elementwise:
    """Extend a function of positive numbers by zero, in value and slope."""
    return lambda x: jnp.where(x > 0, function(jnp.where(x > 0, x, 1)), 0)


def _slope(function: Elementwise) -> Elementwise:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(function: Elementwise, matrix: Matrix) -> Matrix:
    """Apply `function` to the eigenvalues."""
    values, vectors = eigh(matrix)
    return compose(function(drop_rounding(values)), vectors)


@matrix_function.defjvp
@full_precision
def _matrix_function_jvp(
    function: Elementwise, primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Matrix, Matrix]:
    values, vectors = eigh(primals[0])
    values = drop_rounding(values)
    rows, columns = values[..., :, None], values[..., None, :]
    close = jnp.abs(rows - columns) <= epsilon(values) ** (1 / 3) * jnp.abs(rows + columns)
    divided = jnp.where(
        close,
        _slope(function)((rows + columns) / 2),
        (function(rows) - function(columns)) / jnp.where(close, 1, rows - columns),
    )
    rotated = dagger(vectors) @ ((tangents[0] + dagger(tangents[0])) / 2) @ vectors
    return matrix_function(function, primals[0]), vectors @ (divided * rotated) @ dagger(vectors)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def trace_function(function: Elementwise, matrix: Matrix) -> Float[Array, "*batch"]:
    """The sum of `function` over the eigenvalues."""
    return function(drop_rounding(eigvalsh(matrix))).sum(-1)


@trace_function.defjvp
@full_precision
def _trace_function_jvp(
    function: Elementwise, primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Array, Array]:
    gradient = matrix_function(_slope(function), primals[0])
    return trace_function(function, primals[0]), inner(gradient, tangents[0])


def inner(left: Matrix, right: Matrix) -> Float[Array, "*batch"]:
    """tr(AB) of Hermitian matrices."""
    return (left.conj() * right).real.sum((-2, -1))


def square_root(matrix: Matrix) -> Matrix:
    return matrix_function(on_positive(jnp.sqrt), matrix)


def inverse_square_root(matrix: Matrix) -> Matrix:
    """The inverse square root on the support, and zero off it."""
    return matrix_function(on_positive(jax.lax.rsqrt), matrix)


def simplex_shift(values: Spectrum) -> Float[Array, "*batch 1"]:
    """The θ for which max(values − θ, 0) sums to one. `values` ascend, as `eigh` gives them."""
    descending = values[..., ::-1]
    sizes = jnp.arange(1, values.shape[-1] + 1, dtype=values.dtype)
    return ((jnp.cumsum(descending, -1) - 1) / sizes).max(-1, keepdims=True)


def project_unit_trace(matrix: Matrix) -> Matrix:
    """The nearest positive matrix of unit trace, in the Frobenius norm."""
    shift = simplex_shift(eigvalsh(matrix))[..., None]
    identity = jnp.eye(matrix.shape[-1], dtype=shift.dtype)
    return matrix_function(jax.nn.relu, matrix - shift * identity)
