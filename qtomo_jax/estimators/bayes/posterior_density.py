"""What a sampler needs of a posterior: its likelihood, and coordinates in which it is round.

The coordinates are a triangular factor in the eigenbasis of a guess. The diagonal is logarithmic,
and every coordinate is scaled to a posterior width of about one, at any number of shots. An induced
measure is the same in every basis, so the guess changes only how quickly a chain mixes.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.estimators.mle import MLE
from qtomo_jax.measurements.base import built_in
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.data import Data, replace
from qtomo_jax.model.likelihood import MarginalLikelihood
from qtomo_jax.numerics.arrays import constant
from qtomo_jax.numerics.linalg import eigh, matmul
from qtomo_jax.numerics.packed import dagger, pack, unpack
from qtomo_jax.priors.density import Density
from qtomo_jax.runtime.programs import compiled_part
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

    def log_volume(self) -> Float[Array, ""]:
        """What the log-density lacks to have the same integral in every chart.

        It is the Jacobian of the scaling, and the norm of the Gaussian. Where the chart moves with
        a parameter that is sampled too, it is no constant.
        """
        return jnp.log(self.scales).sum() + jnp.log(self.pin) / 2


class LogLikelihood(eqx.Module):
    """A data set's log-likelihood as a function of ρ."""

    linear_map: Any
    marginal: MarginalLikelihood

    def __init__(self, data: Data) -> None:
        self.linear_map = built_in(data.measurement).to_linear_map()
        self.marginal = MarginalLikelihood(data, self.linear_map)

    def __call__(self, rho: Rho) -> Float[Array, ""]:
        return self.marginal(self.linear_map(pack(rho)))


def posterior_chart(data: Data, prior: Density) -> FactorChart:
    """Coordinates centred on the maximum of the likelihood, or on I/d if there are no counts."""
    data = constant(replace(data, measurement=as_frame(data.measurement)))
    guess = MLE(rank=prior.rank, tol=0.1).method_for(data).first_pass(data).fit(data).rho
    return _chart_about(guess, data, prior)


@compiled_part
def _chart_about(guess: Rho, data: Data, prior: Density) -> FactorChart:
    dim, total = data.measurement.dim, data.counts.sum()
    guess = jnp.where(jnp.isfinite(guess).all(), guess, jnp.eye(dim) / dim)
    likelihood = LogLikelihood(data)
    gradient = jax.grad(lambda packed: -likelihood(unpack(packed)))(pack(guess))
    gradient -= jnp.vdot(gradient, pack(guess)) * jnp.eye(dim)
    per_count = jnp.nan_to_num(unpack(gradient) / total)
    return FactorChart(guess, per_count, total, prior.ancilla, prior.rank)
