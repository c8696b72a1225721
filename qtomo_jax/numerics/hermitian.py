"""Functions of Hermitian matrices, with derivatives that hold at repeated eigenvalues.

JAX differentiates `eigh` through the eigenvectors, which is NaN or wrong at a degeneracy. These
functions use divided differences instead. Eigenvalues at rounding level count as exact zeros, so
at deficient rank a derivative is the one along the matrices of that rank. A matrix function has two
derivatives and its trace three; asking for more raises an error.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from qtomo_jax.numerics.arrays import with_value
from qtomo_jax.numerics.derivatives import WithRule, first_order_offset
from qtomo_jax.numerics.linalg import eigh, eigvalsh
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.precision import epsilon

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


@WithRule
def matrix_function(function: Elementwise, matrix: Matrix) -> Matrix:
    """Apply `function` to the eigenvalues."""
    values, vectors = eigh(matrix)
    return compose(function(drop_rounding(values)), vectors)


@matrix_function.defjvp
def _matrix_function_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    (function, matrix), (_, tangent) = primals, tangents
    values, vectors = eigh(jax.lax.stop_gradient(matrix))
    values = drop_rounding(values)

    def rotated(change: Matrix) -> Matrix:
        return dagger(vectors) @ ((change + dagger(change)) / 2) @ vectors

    def second_order(offset: Matrix, change: Matrix) -> Matrix:
        divided, offset = _divided_twice(function, values), rotated(offset)
        half = jnp.einsum("...ikj,...ik,...kj->...ij", divided, offset, change)
        return half + dagger(half)

    change = rotated(tangent)
    first = _divided(function, values[..., :, None], values[..., None, :]) * change
    second = _vanishing(functools.partial(second_order, first_order_offset(matrix)), change)
    return matrix_function(function, matrix), vectors @ (first + second) @ dagger(vectors)


def _divided(function: Elementwise, a: Array, b: Array) -> Array:
    close = jnp.abs(a - b) <= epsilon(a) ** (1 / 3) * jnp.abs(a + b)
    quotient = (function(a) - function(b)) / jnp.where(close, 1, a - b)
    return jnp.where(close, _slope(function)((a + b) / 2), quotient)


def _divided_twice(function: Elementwise, values: Spectrum) -> Float[Array, "*batch d d d"]:
    # They are symmetric, and the values ascend, so sorting the indices sorts the arguments.
    indices = jnp.sort(jnp.indices([values.shape[-1]] * 3), 0)
    low, middle, high = (values[..., index] for index in indices)
    close = high - low <= epsilon(values) ** (1 / 4) * jnp.abs(high + low)
    rise = _divided(function, middle, high) - _divided(function, low, middle)
    curvature = _slope(_slope(function))((low + middle + high) / 3)
    return jnp.where(close, curvature / 2, rise / jnp.where(close, 1, high - low))


def _vanishing(linear: Callable[[Matrix], Matrix], argument: Matrix) -> Matrix:
    """`linear(argument)` for a map that is zero here, worked out only if it is differentiated.

    It is the y that solves (x, y − linear(x)) = (argument, 0), a system that needs no solving.
    """

    def unchanged(_: object, pair: Matrix) -> Matrix:
        return pair

    def system(pair: Matrix) -> Matrix:
        return jnp.stack([pair[0], pair[1] - linear(pair[0])])

    target = jnp.stack([argument, 0 * argument])
    return jax.lax.custom_linear_solve(system, target, unchanged, unchanged)[1]


@WithRule
def trace_function(function: Elementwise, matrix: Matrix) -> Float[Array, "*batch"]:
    """The sum of `function` over the eigenvalues."""
    return function(drop_rounding(eigvalsh(matrix))).sum(-1)


@trace_function.defjvp
def _trace_function_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    function, matrix = primals
    gradient = matrix_function(_slope(function), matrix)
    return trace_function(function, matrix), inner(gradient, tangents[1])


def inner(left: Matrix, right: Matrix) -> Float[Array, "*batch"]:
    """tr(AB) of Hermitian matrices."""
    return (left.conj() * right).real.sum((-2, -1))


def square_root(matrix: Matrix) -> Matrix:
    return matrix_function(on_positive(jnp.sqrt), matrix)


def inverse_square_root(matrix: Matrix) -> Matrix:
    """The inverse square root on the support, and zero off it."""
    return matrix_function(on_positive(jax.lax.rsqrt), matrix)


def solve_at_maximum(hessian: Callable[[Array], Array], target: Array) -> Array:
    """For `root_of` a gradient whose Hessian is of order one, or zero along a flat direction."""
    matrix = jax.vmap(hessian)(jnp.eye(len(target), dtype=target.dtype))
    return -matrix_function(_inverse_or_zero, -(matrix + matrix.T) / 2) @ target


def _inverse_or_zero(values: Array) -> Array:
    return values**3 / (values**4 + 1e-12)


def simplex_shift(values: Spectrum) -> Float[Array, "*batch 1"]:
    """The θ for which max(values − θ, 0) sums to one. `values` ascend, as `eigh` gives them."""
    descending = values[..., ::-1]
    sizes = jnp.arange(1, values.shape[-1] + 1, dtype=values.dtype)
    return ((jnp.cumsum(descending, -1) - 1) / sizes).max(-1, keepdims=True)


def project_unit_trace(matrix: Matrix) -> Matrix:
    """The nearest positive matrix of unit trace, in the Frobenius norm."""
    values = eigvalsh(jax.lax.stop_gradient(matrix))
    shift, identity = simplex_shift(values), jnp.eye(matrix.shape[-1], dtype=values.dtype)
    shifted = matrix - shift[..., None] * identity
    # The shift moves with the kept eigenvalues' sum, which is smooth where they themselves are not.
    kept = (drop_rounding(values - shift) > 0).sum(-1).clip(1)
    drift = with_value(trace_function(jax.nn.relu, shifted) / kept, jnp.zeros_like(values[..., 0]))
    return matrix_function(jax.nn.relu, shifted - drift[..., None, None] * identity)
