"""Bloch coordinates: the linear parametrisation of a state."""

from __future__ import annotations

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qtomo_jax.errors import InputError
from qtomo_jax.numerics.arrays import Numeric, numeric
from qtomo_jax.runtime.staging import namespace
from qtomo_jax.states.convert import Rho, State, as_matrix, check_dim


class Bloch(eqx.Module):
    """ρ = I/d + Σ rₖ Bₖ, in the orthonormal traceless (generalised Gell-Mann) basis.

    The d² − 1 coordinates run over the symmetric pairs (i < j, row by row), the antisymmetric
    pairs, and then the diagonals. For a qubit they are (x, y, z)/√2, so pure states have radius
    1/√2; `bloch_vector` gives the unit-ball vector. Any coordinates are allowed, and those outside
    the state space give a matrix that is not positive.

    Args:
        coordinates: Real numbers of shape (..., d² − 1).

    >>> [round(r, 4) for r in Bloch.from_state([1, 0]).coordinates.tolist()]
    [0.0, 0.0, 0.7071]
    """

    coordinates: Float[Array, "*batch n"]

    def __init__(self, coordinates: ArrayLike | list) -> None:
        array = numeric("coordinates", coordinates, real=True)
        if array.ndim == 0 or array.shape[-1] < 3 or math.sqrt(array.shape[-1] + 1) % 1:
            raise InputError(f"coordinates: expected shape (..., d² − 1), got {array.shape}")
        self.coordinates = jnp.asarray(array)

    @classmethod
    def from_state(cls, state: State) -> "Bloch":
        """The Bloch coordinates of a state.

        Args:
            state: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.

        Returns:
            A `Bloch`, with the state's batch axes.
        """
        return cls(to_coordinates(as_matrix(state)))

    @property
    def dim(self) -> int:
        return math.isqrt(self.coordinates.shape[-1] + 1)

    @property
    def rho(self) -> Rho:
        return jnp.asarray(from_coordinates(self.coordinates))


def _diagonals(dim: int) -> Float[np.ndarray, "d_minus_1 d"]:
    levels = np.arange(1, dim)[:, None]
    return (np.tri(dim - 1, dim) - levels * np.eye(dim - 1, dim, 1)) / np.sqrt(levels**2 + levels)


def to_coordinates(matrix: Numeric) -> Numeric:
    """tr(Bₖ M) for any Hermitian M."""
    dim = matrix.shape[-1]
    rows, columns = np.triu_indices(dim, 1)
    lower = math.sqrt(2) * matrix[..., columns, rows]
    diagonal = matrix.diagonal(axis1=-2, axis2=-1).real
    weights = _diagonals(dim).astype(diagonal.dtype)
    levels = (diagonal[..., None, :] * weights).sum(-1)
    return namespace(matrix).concatenate([lower.real, lower.imag, levels], axis=-1)


def from_coordinates(coordinates: Numeric) -> Numeric:
    """I/d + Σ rₖ Bₖ."""
    dim = math.isqrt(coordinates.shape[-1] + 1)
    rows, columns = np.triu_indices(dim, 1)
    pairs = len(rows)
    lower = (coordinates[..., :pairs] + 1j * coordinates[..., pairs : 2 * pairs]) / math.sqrt(2)
    weights = _diagonals(dim).astype(coordinates.dtype)
    diagonal = 1 / dim + (coordinates[..., 2 * pairs :, None] * weights).sum(-2)
    source = np.diag(2 * pairs + np.arange(dim))
    source[columns, rows], source[rows, columns] = np.arange(pairs), pairs + np.arange(pairs)
    return namespace(coordinates).concatenate([lower, lower.conj(), diagonal], -1)[..., source]


def to_ball(matrix: Numeric) -> Numeric:
    """A qubit's unit-ball vector, unchecked."""
    return math.sqrt(2) * to_coordinates(matrix)


def from_ball(vector: Numeric) -> Numeric:
    return from_coordinates(vector / math.sqrt(2))


def bloch_vector(rho: State) -> Float[Array, "*batch 3"]:
    """A qubit's Bloch vector (⟨X⟩, ⟨Y⟩, ⟨Z⟩), which has length one for a pure state.

    Args:
        rho: A state of one qubit, or a batch.

    Returns:
        Shape (..., 3).

    >>> import qtomo_jax as qtomo
    >>> qtomo.states.bloch_vector([0.6, 0.8]).round(2).tolist()
    [0.96, 0.0, -0.28]
    """
    matrix = as_matrix(rho, "rho")
    check_dim(matrix, 2, "rho", "one qubit")
    return jnp.asarray(to_ball(matrix))


def from_bloch_vector(vector: ArrayLike | list) -> Rho:
    """The qubit (I + xX + yY + zZ)/2 with a given Bloch vector.

    Args:
        vector: (x, y, z), of shape (..., 3).

    Returns:
        The density matrix, of shape (..., 2, 2).

    >>> import qtomo_jax as qtomo
    >>> qtomo.states.from_bloch_vector([0, 0, 0.6]).real.round(2).tolist()
    [[0.8, 0.0], [0.0, 0.2]]
    """
    array = numeric("vector", vector, real=True)
    if array.shape[-1:] != (3,):
        raise InputError(f"vector: expected shape (..., 3), got {array.shape}")
    return jnp.asarray(from_ball(array))
