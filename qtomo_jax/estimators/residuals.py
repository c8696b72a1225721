"""Residuals in units of their own standard deviation, which the fit has made smaller."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from qtomo_jax.limits import MAX_DECOMPOSED_ENTRIES
from qtomo_jax.measurements.base import born_rule, unknown_of
from qtomo_jax.measurements.maps import Table
from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.data import Data
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.noise.base import background
from qtomo_jax.numerics.arrays import Numeric, constant, or_one
from qtomo_jax.numerics.bipartite import trace_output
from qtomo_jax.numerics.linalg import eigh, svd
from qtomo_jax.numerics.packed import dagger, pack, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.spaces.choice import space_for
from qtomo_jax.states.convert import Rho

# A residual with less variance belongs to a count that the fit must match.
_LEAST_VARIANCE = 1e-3
# In counts: an eigenvalue or a mean below this is nil.
_NIL = 0.01


def standardised(data: Data, rho: Numeric, is_fitted: bool = True) -> Table:
    """Of one data set. A state that was not fitted to the counts absorbs none of their noise."""
    return map_data_sets(
        _standardised, is_fitted, data, passes=5, label="Fit", is_brief=True, rho=rho
    )


@compiled_part
def _standardised(is_fitted: bool, data: Data, rho: Rho) -> Table:
    means, variances = fitted_means(data, rho), _shares(data, fitted_means(data, rho))
    if is_fitted:
        rank = (~_is_nil(data, eigh(rho)[0])).sum()
        parameters = space_for(data.measurement).parameters(rank, rho)
        variances = residual_variances(data, means, rho, parameters)
    return standardise(pearson_residuals(data, means), variances)


def is_possible(data: Data) -> Bool[Array, "settings outcomes"]:
    frame: Any = data.measurement
    return frame.uniform_table() * data.noise.exposure(data) + background(data) > 0


def pearson_residuals(data: Data, means: Table) -> Table:
    scales = data.noise.spreads(means).clip(epsilon() ** 0.5) ** -0.5
    return jnp.where(is_possible(data), (data.counts - means) * scales, 0)


def standardise(residuals: Table, variances: Table) -> Table:
    return jnp.where(variances > _LEAST_VARIANCE, residuals / variances.clip(epsilon()) ** 0.5, 0)


def has_leverages(data: Data) -> bool:
    """Whether it is quick to find how far the fit follows each single count."""
    size = data.measurement.dim**2
    return max(math.prod(data.measurement.shape), size) * size <= MAX_DECOMPOSED_ENTRIES // 8


def residual_variances(data: Data, means: Table, rho: Rho | None, parameters: Numeric) -> Table:
    """Of Pearson's residuals. In a large table, the fit follows all the counts about alike."""
    shares = _shares(data, means)
    if rho is None or not has_leverages(data):
        return shares * (1 - parameters / shares.sum()).clip(0)
    return (shares - _leverages(*constant((data, means, rho)))).clip(0)


def _shares(data: Data, means: Table) -> Table:
    """What is left of each count's variance where its setting's total is fixed."""
    spreads = data.noise.spreads(means)
    return is_possible(data) * jnp.where(
        spreads > 0, data.noise.variances(means) / or_one(spreads), 1
    )


def _leverages(data: Data, means: Table, rho: Rho) -> Table:
    """The diagonal of the projector on the ways in which the fit can move its scaled means."""
    dim, (values, vectors), noise = len(rho), eigh(rho), data.noise
    # The fit keeps its rank. If its least eigenvalues are equal, they are white noise and stay so.
    is_nil = _is_nil(data, values)
    is_held = jnp.where(is_nil.any(), is_nil, values < values[0] + 100 * epsilon())
    moves = unpack(jnp.eye(dim**2).reshape(-1, dim, dim) * ~(is_held[:, None] & is_held))
    moves = jnp.concatenate([moves, jnp.diag(is_held & ~is_nil.any())[None]])
    moves = vectors @ moves @ dagger(vectors)
    scales = is_possible(data) * noise.exposure(data) / noise.spreads(means).clip(_NIL) ** 0.5
    changes = (scales * born_rule(data.measurement, moves)).reshape(len(moves), -1)
    # Only with a fitted rate may a move change how many systems arrive.
    traces = pack(trace_output(moves, unknown_of(data.measurement).inputs)).reshape(len(moves), -1)
    forbidden = _span(traces * noise.known_trace())
    changes -= forbidden @ (forbidden.T @ changes)
    return (_span(changes.T) ** 2).sum(-1).reshape(means.shape)


def _is_nil(data: Data, eigenvalues: Array) -> Array:
    return abs(eigenvalues) < jnp.maximum(_NIL / data.counts.sum(), 100 * epsilon())


def _span(columns: Array) -> Array:
    """Orthonormal columns, and zeros for those that are not needed."""
    vectors, values, _ = svd(columns)
    return vectors * (values > epsilon() ** 0.5 * values[0])
