"""Coordinates for sampling states: a triangular factor in the eigenbasis of a good guess.

The diagonal is logarithmic, and every coordinate is scaled to a posterior width of about one, at
any number of shots. An induced measure is the same in every basis, so the guess changes only how
quickly a chain mixes.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.numerics.linalg import eigh, matmul
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.states.cholesky import triangle
from qtomo_jax.states.convert import Rho

Position = Float[Array, " coordinates"]


class FactorChart(eqx.Module):
    basis: Complex[Array, "d d"]
    centre: Position
    scales: Position
    powers: Float[Array, " rank"]
    pin: Float[Array, ""]

    def __init__(self, guess: Rho, gradient: Rho, total: Array, ancilla: float, rank: int) -> None:
        """`gradient` is that of the negative log-likelihood, for each of `total` counts."""
        dim = len(guess)
        values, vectors = eigh(guess)
        values, self.basis = values[::-1][:rank].clip(0), vectors[:, ::-1]
        dual_slack = total * jnp.diag(dagger(self.basis) @ gradient @ self.basis).real.clip(0)
        stiffness, weight = total * dim**0.25 / 2, dim * ancilla
        self.powers = ancilla - jnp.arange(rank)
        squares = values + self.powers / (dual_slack[:rank] + jnp.sqrt(stiffness * dim) + weight)
        squares /= squares.sum()
        self.pin = weight + stiffness * (squares @ squares)
        rows, columns = np.tril_indices(dim, -1, rank)
        diagonal = 4 * (self.powers + stiffness * squares**2 + self.pin * squares**2 / 2)
        below = 2 * (stiffness * squares[columns] + dual_slack[rows] + weight)
        self.scales = jnp.concatenate([diagonal, below, below]) ** -0.5
        self.centre = jnp.concatenate([jnp.log(squares) / 2, jnp.zeros(2 * len(rows))])

    def __call__(self, position: Position) -> tuple[Rho, Float[Array, ""]]:
        """The state, and the log-density of the induced measure in these coordinates."""
        dim, rank = len(self.basis), len(self.powers)
        parameters = self.centre + self.scales * position
        logs = parameters[:rank]
        entries = jnp.concatenate([jnp.exp(logs), parameters[rank:]])
        size = entries @ entries
        factor = matmul(self.basis, triangle(entries, dim, rank))
        degree = self.powers.sum() + (len(entries) - rank) / 2
        # The factor's overall scale means nothing, and a Gaussian holds its logarithm near zero.
        scale = degree * jnp.log(size) + self.pin * jnp.log(size) ** 2 / 2
        return matmul(factor, dagger(factor)) / size, 2 * self.powers @ logs - scale
