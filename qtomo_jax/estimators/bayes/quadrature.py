"""The posterior of a qubit by deterministic quadrature.

On Cartesian axes, the moments of every outcome can be tabulated at once, since the likelihood is a
product over the axes. On the nested grid z varies with the outer angle alone and y with the outer
two, so the sums over the grid become three small matrix products.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import xlogy

from qtomo_jax.errors import whole_number
from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.bayes.ball import Ball, Nodes, Rule, gauss, integrate, prior_nodes
from qtomo_jax.estimators.bayes.posterior import Posterior
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.data import Data
from qtomo_jax.model.likelihood import MarginalLikelihood
from qtomo_jax.model.status import Code, worst
from qtomo_jax.numerics.arrays import Numeric, constant
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import pack
from qtomo_jax.priors.density import QubitPrior
from qtomo_jax.runtime.batching import chunk_size
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.solvers.qubit_curve import cartesian_radius
from qtomo_jax.states.bloch import from_ball
from qtomo_jax.states.convert import Rho
from qtomo_jax.states.stokes import PAULIS

# Quantiles need many distinct values along every axis, which interleaved rules give cheaply.
_SHIFTS = np.arange(5)[:, None] * [1, 2, 3] % 5
# A large batch with few shots is quicker to look up in a table of all outcomes.
_LEAST_TABULATED = 16
_MOST_TABULATED_SHOTS = 130


class Quadrature(eqx.Module):
    """Gauss quadrature over the Bloch ball, which `BME` uses for one qubit.

    Args:
        order: The number of nodes along each of three axes, which adapt to the posterior.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> fit = qtomo.estimate(data, qtomo.BME(integrator=qtomo.Quadrature(32)))
    >>> round(float(fit.rho[0, 0].real), 2)
    0.8
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 24) -> None:
        self.order = whole_number("order", order, least=4)
        check_entries("order: the grid", *[self.order] * 3, 64)


class _Integrand(eqx.Module):
    prior: QubitPrior
    likelihood: MarginalLikelihood
    effects: Float[
        Array, "4 effects"
    ]  # the probabilities of I/2, and their gradients in x, y and z
    order: int = eqx.field(static=True)

    def ball(self) -> Ball:
        centre, gradients = self.effects[0], self.effects[1:]
        # The best-measured direction is outermost, so that a thin posterior lies along the grid.
        weights = self.likelihood.counts / centre.clip(epsilon()) ** 2
        axes = eigh(jax.lax.stop_gradient((gradients * weights) @ gradients.T))[1].T
        rows = jnp.concatenate([centre[None], axes[::-1] @ gradients])

        def log_likelihood(x: Array, y: Array, z: Array) -> Array:
            constant, along_z, along_y, along_x = rows.reshape(4, -1, *[1] * x.ndim)
            return self.likelihood(constant + along_z * z + along_y * y + along_x * x)

        return Ball(self.prior, log_likelihood, axes)

    def nodes(self, rules: list[Rule]) -> Nodes:
        return integrate(self.ball(), constant(self).ball(), rules)

    def fine_nodes(self) -> tuple[Rho, Float[Array, " points"]]:
        count = len(_SHIFTS)
        places, weights = (x.reshape(-1, count).T[_SHIFTS] for x in gauss(count * self.order))
        vectors, logs = jax.lax.map(
            lambda rules: self.nodes(list(zip(*rules, strict=True))), (places, weights)
        )
        states = from_ball(vectors.swapaxes(1, 2).reshape(-1, 3))
        return states, jax.nn.softmax(logs.reshape(-1))


class QuadratureMean(eqx.Module, Method):
    prior: QubitPrior
    order: int = eqx.field(static=True)
    table: Numeric | None = None

    def first_pass(self, data: Data) -> Method:
        if (radius := cartesian_radius(data)) is None:
            return self
        totals = data.counts.reshape(-1, 3, 2).sum(-1)
        alike = (totals == totals[0]).all() and (data.counts % 1 == 0).all()
        worthwhile = len(totals) >= max(_LEAST_TABULATED, np.prod(totals[0] + 1) / 100)
        if not (alike and worthwhile and totals.max() <= _MOST_TABULATED_SHOTS):
            return self
        shots = totals[0].astype(int).tolist()
        table = jnp.asarray(moment_table(self.prior, shots, float(radius), self.order))
        return QuadratureMean(self.prior, self.order, table)

    def cost(self, data: Data) -> float:
        return self.order**3 / 10 if self.table is None else 1

    def lanes(self, data: Data) -> int:
        return chunk_size(self.order**3 if self.table is None else 1)

    def is_covariant(self) -> bool:
        return self.prior.other is None or self.prior.other.invariant

    @compiled_part
    def fit(self, data: Data, **options: Any) -> Posterior:
        linear_map = as_frame(data.measurement).linear_map
        effects = jax.vmap(lambda basis: linear_map(basis))(jnp.asarray(pack(PAULIS) / 2))
        integrand = _Integrand(
            self.prior, MarginalLikelihood(data, linear_map), effects, self.order
        )
        if self.table is None:
            vectors, logs = integrand.nodes([gauss(self.order)] * 3)
            weights = jax.nn.softmax(logs)
            mean = vectors @ weights
            covariance = (vectors - mean[:, None]) * weights @ (vectors - mean[:, None]).T
        else:
            moments = self.table[tuple(data.counts[:, 0].astype(int))]
            mean = moments[0, 1:]
            covariance = moments[1:, 1:] - jnp.outer(mean, mean)
        return Posterior(
            from_ball(mean),
            worst((data.counts.sum() * epsilon() > 1, Code.PRECISION_LIMIT)),
            _covariance=covariance / 2,
            _integrand=integrand,
        )


def moment_table(
    prior: QubitPrior, shots: Sequence[int], radius: float, order: int
) -> Float[np.ndarray, "up_x up_y up_z 4 4"]:
    """The posterior mean of uuᵀ for u = (1, x, y, z), indexed by each axis's count of +1."""
    order = max(order, math.ceil(6 * math.sqrt(max(shots))))
    vectors, weights = prior_nodes(prior, order)
    grid = (-1, order, 1 if prior.pure else order)
    x, y, z = np.asarray(vectors, float).reshape(3, *grid)

    def powers(values: np.ndarray, total: int) -> np.ndarray:
        """likelihood × value^power, with axes (power, *values, count)."""
        up, mean = np.arange(total + 1), radius * values[..., None].clip(-1, 1)
        likelihood = np.exp(xlogy(up, 1 + mean) + xlogy(total - up, 1 - mean))
        return np.stack([likelihood * values[..., None] ** power for power in range(3)])

    weights = np.asarray(weights, float).reshape(grid)
    lines = np.stack(
        [(w[:, None] @ powers(x_a, shots[0]))[:, :, 0] for w, x_a in zip(weights, x, strict=True)],
        1,
    )
    along_y, along_z = powers(y[..., 0], shots[1]), powers(z[:, 0, 0], shots[2])
    table = np.empty((4, 4, *(total + 1 for total in shots)))
    for row, column in zip(*np.triu_indices(4), strict=True):
        _, of_x, of_y, of_z = np.bincount([row, column], minlength=4)
        planes = lines[of_x].swapaxes(1, 2) @ along_y[of_y]
        table[row, column] = table[column, row] = np.tensordot(planes, along_z[of_z], (0, 0))
    return np.moveaxis(table / table[0, 0], (0, 1), (-2, -1))
