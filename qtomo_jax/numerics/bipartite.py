"""Matrices on an input and an output, such as Choi matrices. The input is the first factor.

Traces and lifts have real coefficients, so they act alike on a matrix and on its packed form.
"""

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.linalg import TINY, matmul, whitener
from qtomo_jax.numerics.packed import dagger


def by_factors(matrix: Numeric, inputs: int) -> Numeric:
    """With the axes (..., input, output, input, output)."""
    outputs = matrix.shape[-1] // inputs
    return matrix.reshape(*matrix.shape[:-2], inputs, outputs, inputs, outputs)


def trace_output(matrix: Numeric, inputs: int) -> Numeric:
    return (by_factors(matrix, inputs) * _identity(matrix.shape[-1] // inputs)).sum((-3, -1))


def lifted(on_input: Numeric, outputs: int) -> Numeric:
    """A ⊗ I."""
    size = on_input.shape[-1] * outputs
    tensor = on_input[..., :, None, :, None] * _identity(outputs)
    return tensor.reshape(*on_input.shape[:-2], size, size)


def traceless_output(matrix: Numeric, inputs: int) -> Numeric:
    """The orthogonal projection on the matrices whose trace over the output is zero."""
    outputs = matrix.shape[-1] // inputs
    return matrix - lifted(trace_output(matrix, inputs), outputs) / outputs


def conjugated(on_input: Numeric, hermitian: Numeric) -> Numeric:
    """(A ⊗ I) M (A ⊗ I)†, for one Hermitian M."""

    def from_left(matrix: Numeric) -> Numeric:
        multiply = matmul if len(matrix) <= TINY else jnp.matmul
        return multiply(on_input, matrix.reshape(len(on_input), -1)).reshape(matrix.shape)

    return from_left(dagger(from_left(hermitian)))


def inverse_factor(marginal: Numeric) -> Numeric:
    """The inverse Cholesky factor of one matrix. Up to a qubit's it is written out, for speed."""
    if len(marginal) > 2:
        return whitener(marginal)
    first = jax.lax.rsqrt(marginal[0, 0].real)
    if len(marginal) == 1:
        return first[None, None]
    below = marginal[1, 0] * first
    second = jax.lax.rsqrt(marginal[1, 1].real - below.real**2 - below.imag**2)
    lower, diagonal = np.eye(2, k=-1, dtype=np.int8), np.eye(2, dtype=np.int8)
    return jnp.stack([first, second]) * diagonal - below * first * second * lower


def _identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=np.int8)[:, None]
