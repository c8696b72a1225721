"""Random states and unitaries from the standard invariant measures."""

from __future__ import annotations

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from qtomo_jax.errors import whole_number
from qtomo_jax.limits import MAX_KET_QUBITS, MAX_QUBITS, check_dimension, check_entries
from qtomo_jax.numerics.arrays import batch_shape, check_key
from qtomo_jax.numerics.linalg import qr
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.states.cholesky import normalised_square
from qtomo_jax.states.convert import Rho

Batch: TypeAlias = int | tuple[int, ...] | None


def random_ket(key: PRNGKeyArray, dim: int, *, batch: Batch = None) -> Complex[Array, "*batch d"]:
    """A Haar-random pure state.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        dim: The dimension d.
        batch: How many to draw, or a shape. By default one, with no batch axis.

    Returns:
        Normalised kets of shape (*batch, d).

    >>> import jax, qtomo_jax as qtomo
    >>> qtomo.states.random_ket(jax.random.key(0), 4, batch=5).shape
    (5, 4)
    """
    ket = _ginibre(key, dim, 1, batch, MAX_KET_QUBITS)[..., 0]
    return ket / jnp.linalg.norm(ket, axis=-1, keepdims=True)


def random_unitary(
    key: PRNGKeyArray, dim: int, *, batch: Batch = None
) -> Complex[Array, "*batch d d"]:
    """A Haar-random unitary.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        dim: The dimension d.
        batch: How many to draw, or a shape. By default one, with no batch axis.

    Returns:
        Unitaries of shape (*batch, d, d).

    >>> import jax, qtomo_jax as qtomo
    >>> qtomo.states.random_unitary(jax.random.key(0), 4).shape
    (4, 4)
    """
    return random_isometry(key, check_dimension(dim), dim, batch)


def random_isometry(key: PRNGKeyArray, rows: int, columns: int, batch: Batch) -> Array:
    """The first columns of a Haar-random unitary."""
    return _orthonormalise(_ginibre(key, rows, columns, batch, MAX_KET_QUBITS))


def random_induced(
    key: PRNGKeyArray, dim: int, k: int | None = None, *, batch: Batch = None
) -> Rho:
    """What is left of a Haar-random pure state after tracing out k dimensions.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        dim: The dimension d.
        k: The rank is min(k, d). The default, k = d, gives the Hilbert-Schmidt measure.
        batch: How many to draw, or a shape. By default one, with no batch axis.

    Returns:
        Density matrices of shape (*batch, d, d).

    >>> import jax, numpy as np, qtomo_jax as qtomo
    >>> int(np.linalg.matrix_rank(qtomo.states.random_induced(jax.random.key(0), 4, k=2)))
    2
    """
    return normalised_square(_ginibre(key, dim, dim if k is None else whole_number("k", k), batch))


def random_bures(key: PRNGKeyArray, dim: int, *, batch: Batch = None) -> Rho:
    """A state from the Bures measure (Osipov, Sommers and Życzkowski 2010).

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        dim: The dimension d.
        batch: How many to draw, or a shape. By default one, with no batch axis.

    Returns:
        Density matrices of shape (*batch, d, d).

    >>> import jax, qtomo_jax as qtomo
    >>> qtomo.states.random_bures(jax.random.key(0), 3, batch=5).shape
    (5, 3, 3)
    """
    first, second = jax.random.split(check_key(key))
    return _bures(random_unitary(first, dim, batch=batch), _ginibre(second, dim, dim, batch))


def _ginibre(
    key: PRNGKeyArray, dim: int, columns: int, batch: Batch, qubits: int = MAX_QUBITS
) -> Array:
    shape = (*batch_shape(batch), check_dimension(dim, qubits=qubits), int(columns))
    check_entries("the random states", *shape)
    return jax.random.normal(check_key(key), shape, complex)


@compiled
def _orthonormalise(matrix: Array) -> Array:
    unitary, triangular = qr(matrix)
    # QR fixes the columns' phases by convention; the Haar measure needs them random.
    return unitary * jnp.sign(triangular.diagonal(axis1=-2, axis2=-1))[..., None, :]


@compiled
def _bures(unitary: Array, ginibre: Array) -> Rho:
    return normalised_square(ginibre + unitary @ ginibre)
