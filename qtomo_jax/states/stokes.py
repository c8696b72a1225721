"""Stokes parameters of n qubits: the expectation of every Pauli string."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qtomo_jax.errors import InputError
from qtomo_jax.numerics.arrays import Numeric, numeric
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.states.convert import Rho, State, as_matrix

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def stokes(rho: State) -> Float[Array, "*batch strings"]:
    """The Stokes parameters of n qubits: the expectation value tr(ρP) of every Pauli string P.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.

    Returns:
        Shape (..., 4ⁿ), in `itertools.product("IXYZ", repeat=n)` order.

    >>> stokes([1, 0]).tolist()
    [1.0, 0.0, 0.0, 1.0]
    """
    matrix = as_matrix(rho, "rho")
    if matrix.shape[-1].bit_count() != 1:
        raise InputError(f"rho: expected qubits, got dimension {matrix.shape[-1]}")
    return _stokes(matrix)


def from_stokes(parameters: ArrayLike | list) -> Rho:
    """The matrix Σ S_P P / (2ⁿ S_I) with the Stokes parameters S, where P runs over Pauli strings.

    Args:
        parameters: Shape (..., 4ⁿ), in the order of `stokes`. They may carry an overall intensity.

    Returns:
        The matrix, of shape (..., 2ⁿ, 2ⁿ) and unit trace.

    >>> import qtomo_jax as qtomo
    >>> qtomo.states.from_stokes([100, 0, 0, 60]).real.round(2).tolist()
    [[0.8, 0.0], [0.0, 0.2]]
    """
    array = numeric("parameters", parameters, real=True)
    size = array.shape[-1] if array.ndim else 0
    if size < 4 or size != 4 ** (size.bit_length() // 2):
        raise InputError(f"parameters: expected shape (..., 4ⁿ), got {array.shape}")
    if isinstance(array, np.ndarray) and (array[..., 0] <= 0).any():
        raise InputError("parameters: the first is the intensity, and must be positive")
    return _from_stokes(array)


@compiled
def _stokes(rho: Rho) -> Array:
    batch, paulis = rho.shape[:-2], PAULIS.astype(rho.dtype)
    tensor = rho[..., None, :, :]
    while (half := tensor.shape[-1] // 2) >= 1:
        tensor = tensor.reshape(*batch, -1, 2, half, 2, half)
        tensor = jnp.einsum("...aibj,pba->...pij", tensor, paulis)
    return tensor.reshape(*batch, -1).real


@compiled
def _from_stokes(parameters: Numeric) -> Rho:
    batch = parameters.shape[:-1]
    tensor = (parameters / parameters[..., :1] + 0j)[..., None, None]
    paulis = PAULIS.astype(tensor.dtype) / 2
    while tensor.shape[-3] > 1:
        dim = tensor.shape[-1]
        tensor = jnp.einsum("...pij,pab->...aibj", tensor.reshape(*batch, -1, 4, dim, dim), paulis)
        tensor = tensor.reshape(*batch, -1, 2 * dim, 2 * dim)
    return tensor[..., 0, :, :]
