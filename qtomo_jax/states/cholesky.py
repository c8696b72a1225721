"""Cholesky coordinates: the parametrisation in which every point is a state."""

from __future__ import annotations

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qtomo_jax.errors import InputError
from qtomo_jax.numerics.arrays import numeric
from qtomo_jax.numerics.hermitian import square_root
from qtomo_jax.numerics.linalg import qr
from qtomo_jax.numerics.packed import dagger, trace
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.states.convert import Rho, State, as_matrix


class Cholesky(eqx.Module):
    """ρ = TT†/tr(TT†), for a lower-triangular T with a real diagonal.

    The d² real parameters are the diagonal, then the real parts below it (row by row), then the
    imaginary parts. Being real, they suit any optimiser as they are.

    Args:
        parameters: Real numbers of shape (..., d²).

    >>> Cholesky.from_state([0.6, 0.8]).rho.real.round(2).tolist()
    [[0.36, 0.48], [0.48, 0.64]]
    """

    parameters: Float[Array, "*batch n"]

    def __init__(self, parameters: ArrayLike | list) -> None:
        array = numeric("parameters", parameters, real=True)
        if array.ndim == 0 or array.shape[-1] < 4 or math.sqrt(array.shape[-1]) % 1:
            raise InputError(f"parameters: expected shape (..., d²), got {array.shape}")
        if isinstance(array, np.ndarray) and not array.any(-1).all():
            raise InputError("parameters: all zero, which is no state")
        self.parameters = jnp.asarray(array)

    @classmethod
    def from_state(cls, state: State) -> "Cholesky":
        """Factor a state of any rank. The factor is unique, and differentiable, at full rank.

        Args:
            state: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.

        Returns:
            A `Cholesky`, with the state's batch axes.
        """
        return cls(_parameters(as_matrix(state, positive=True)))

    @property
    def dim(self) -> int:
        return math.isqrt(self.parameters.shape[-1])

    @property
    def factor(self) -> Complex[Array, "*batch d d"]:
        return triangle(self.parameters, self.dim, self.dim)

    @property
    def rho(self) -> Rho:
        return normalised_square(self.factor)


def triangle(parameters: Float[Array, "*batch n"], dim: int, rank: int) -> Array:
    """The dim × rank lower-triangular factor that 2·dim·rank − rank² real numbers describe."""
    rows, columns = np.tril_indices(dim, -1, rank)
    real, imaginary = jnp.split(parameters[..., rank:], 2, axis=-1)
    zero = jnp.zeros_like(parameters[..., :1])
    entries = jnp.concatenate([zero, parameters[..., :rank], real + 1j * imaginary], axis=-1)
    source = np.eye(dim, rank, dtype=int) * np.arange(1, rank + 1)
    source[rows, columns] = 1 + rank + np.arange(len(rows))
    return entries[..., source]


@compiled
def normalised_square(factor: Complex[Array, "*batch d r"]) -> Rho:
    product = factor @ dagger(factor)
    return product / trace(product)[..., None, None]


@compiled
def _parameters(rho: Rho) -> Float[Array, "*batch n"]:
    # A QR decomposition of √ρ needs no positive pivot, where Cholesky's algorithm does.
    factor = dagger(qr(square_root(rho))[1])
    diagonal = factor.diagonal(axis1=-2, axis2=-1).real
    signs = jnp.where(diagonal < 0, -1, 1)
    rows, columns = np.tril_indices(rho.shape[-1], -1)
    below = (factor * signs[..., None, :])[..., rows, columns]
    return jnp.concatenate([diagonal * signs, below.real, below.imag], axis=-1)
