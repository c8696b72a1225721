"""Figures of merit of `Factored` states, from products of their columns."""

import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.metrics.guards import Metric, snap
from qtomo_jax.numerics.arrays import broadcast_batches
from qtomo_jax.numerics.hermitian import inner, on_positive, square_root, trace_function
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.states.convert import Rho, State, check_dim
from qtomo_jax.states.factored import Factored, as_factored, factor_of_ket


def factored_pair(rho: State, sigma: State) -> tuple[Factored, Factored] | None:
    """Both states as factors, if one is large and the other is no matrix."""
    if as_factored(rho, "rho") is None and as_factored(sigma, "sigma") is None:
        return None
    left, right = factor_of_ket(rho, "rho"), factor_of_ket(sigma, "sigma")
    if left is None or right is None:
        return None
    check_dim(right, left.dim, "sigma", "that of rho")
    broadcast_batches(rho=left.shape[:-2], sigma=right.shape[:-2])
    return (left, right) if left.factor.shape[-1] + right.factor.shape[-1] <= left.dim else None


@compiled_briefly
def overlap(rho: Factored, sigma: Factored) -> Metric:
    """tr(ρσ)."""
    products = dagger(rho.factor) @ sigma.factor
    noise = rho.noise + sigma.noise - rho.noise * sigma.noise
    return snap(inner(products, products) + noise / rho.dim, 0, 1)


@compiled_briefly
def entropy(state: Factored, unit: float) -> Metric:
    term, rank = on_positive(lambda x: -x * jnp.log(x)), state.factor.shape[-1]
    floor = state.noise / state.dim
    on_span = dagger(state.factor) @ state.factor + floor[..., None, None] * jnp.eye(rank)
    return snap(trace_function(term, on_span) + (state.dim - rank) * term(floor), 0) / unit


@compiled_briefly
def on_joint_span(rho: Factored, sigma: Factored) -> tuple[Rho, Rho]:
    """Two small matrices with the same fidelity and distances as these states.

    Outside the span of their columns both states are even, so one diagonal entry stands for that.
    """
    batch, rank = jnp.broadcast_shapes(rho.shape[:-2], sigma.shape[:-2]), rho.factor.shape[-1]
    columns = jnp.concatenate(
        [jnp.broadcast_to(x.factor, batch + x.factor.shape[-2:]) for x in (rho, sigma)], -1
    )
    coordinates, size = square_root(dagger(columns) @ columns), columns.shape[-1]
    coordinates = jnp.concatenate([coordinates, 0 * coordinates[..., :1, :]], -2)
    white = jnp.diag(jnp.array([1.0] * size + [rho.dim - size])) / rho.dim

    def matrix(factor: Array, noise: Array) -> Rho:
        return factor @ dagger(factor) + noise[..., None, None] * white

    return matrix(coordinates[..., :rank], rho.noise), matrix(coordinates[..., rank:], sigma.noise)
