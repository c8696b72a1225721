"""Real coordinates for a sampler, in which an induced measure and its posteriors are round.

The coordinates are a triangular factor in the eigenbasis of a guess. The diagonal is logarithmic,
and every coordinate is scaled to a posterior width of about one, at any number of shots. An induced
measure is the same in every basis, so the guess changes only how quickly a chain mixes.

The factor's square is a Wishart matrix. Dividing out its trace over the output leaves a state or a
channel that is independent of that trace (Kukulski et al. 2021), which may so be given any law.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.bipartite import conjugated, inverse_factor, trace_output
from qtomo_jax.numerics.linalg import eigh, matmul
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.priors.density import Density
from qtomo_jax.states.convert import Rho

Position = Float[Array, " coordinates"]


class FactorChart(eqx.Module):
    basis: Complex[Array, "d d"]
    centre: Position
    scales: Position
    powers: Float[Array, " rank"]
    degree: Float[Array, ""]  # the Wishart matrix's, for each input
    pin: Float[Array, ""]
    unknown: Unknown = eqx.field(static=True)

    def __init__(self, density: Density, guess: Rho, gradient: Rho, total: Array | float) -> None:
        """`gradient` is that of the negative log-likelihood, for each of `total` counts."""
        self.unknown, dim, rank = density.unknown, density.dim, density.rank
        # Shifting each block keeps its eigenvectors together, in the places of its rows.
        numbers = self.unknown.block_numbers()
        values, vectors = eigh(self.unknown.pinched(guess) - 2 * np.diag(numbers))
        places = dim - 1 - np.argsort(np.argsort(numbers, kind="stable"))
        values, self.basis = (values[places] + 2 * numbers)[:rank].clip(0), vectors[:, places]
        dual_slack = total * jnp.diag(dagger(self.basis) @ gradient @ self.basis).real.clip(0)
        stiffness, weight = total * dim**0.25 / 2, jnp.asarray(density.ancillas().sum(), float)
        self.powers, self.degree = jnp.asarray(density.powers()), weight / self.unknown.marginal
        squares = values + self.powers / (dual_slack[:rank] + jnp.sqrt(stiffness * dim) + weight)
        squares /= squares.sum()
        self.pin = weight + stiffness * (squares @ squares)
        rows, columns = self._below()
        diagonal = 4 * (self.powers + stiffness * squares**2 + self.pin * squares**2 / 2)
        below = 2 * (stiffness * squares[columns] + dual_slack[rows] + weight)
        self.scales = jnp.concatenate([diagonal, below, below]) ** -0.5
        self.centre = jnp.concatenate([jnp.log(squares) / 2, jnp.zeros(2 * len(rows))])

    def __call__(self, position: Position) -> tuple[Rho, Float[Array, ""]]:
        """The fitted matrix, and the log-density of the induced measure in these coordinates."""
        parameters, inputs = self.centre + self.scales * position, self.unknown.marginal
        logs = parameters[: len(self.powers)]
        factor = matmul(self.basis, self._triangle(jnp.exp(logs), parameters[len(logs) :]))
        square = matmul(factor, dagger(factor))
        whitening = inverse_factor(inputs * trace_output(square, inputs))
        # The whitening means nothing, and a Gaussian holds it near the identity.
        shrinking, skew = jnp.log(jnp.diag(whitening).real), jnp.tril(whitening, -1)
        held = 2 * shrinking @ shrinking + jnp.vdot(skew, skew).real
        jacobian = 2 * (self.degree + np.arange(inputs)[::-1]) @ shrinking
        log_measure = 2 * self.powers @ logs + jacobian - self.pin * held / inputs
        return self.unknown.pinched(conjugated(whitening, square)), log_measure

    def position_of(self, factor: Complex[Array, "d rank"]) -> Position:
        """For a triangular factor in this chart's basis, with a positive diagonal."""
        below = factor[self._below()]
        parameters = jnp.concatenate([jnp.log(jnp.diag(factor).real), below.real, below.imag])
        return (parameters - self.centre) / self.scales

    def log_volume(self) -> Float[Array, ""]:
        """What the log-density lacks to have the same integral in every chart.

        It is the Jacobian of the scaling, and the norm of the Gaussian. Where the chart moves with
        a parameter that is sampled too, it is no constant.
        """
        return jnp.log(self.scales).sum() + self.unknown.marginal**2 * jnp.log(self.pin) / 2

    def _below(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of the factor's free entries below the diagonal."""
        is_free = self.unknown.pinched(np.tri(self.unknown.dim, k=-1))
        return np.nonzero(is_free[:, : len(self.powers)])

    def _triangle(self, diagonal: Array, below: Array) -> Complex[Array, "d rank"]:
        (real, imaginary), rank = jnp.split(below, 2), len(diagonal)
        source = np.eye(self.unknown.dim, rank, dtype=int) * np.arange(1, rank + 1)
        source[self._below()] = 1 + rank + np.arange(len(real))
        return jnp.concatenate([jnp.zeros(1), diagonal, real + 1j * imaginary])[source]
