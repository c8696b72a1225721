"""How close two states are."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.metrics import from_factor
from qtomo_jax.metrics.guards import Metric, if_positive, is_positive, snap
from qtomo_jax.numerics.arrays import Numeric, broadcast_batches, with_value
from qtomo_jax.numerics.derivatives import WithRule
from qtomo_jax.numerics.hermitian import (
    compose,
    inner,
    inverse_square_root,
    on_positive,
    square_root,
    trace_function,
)
from qtomo_jax.numerics.linalg import svd, svdvals
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.batching import compiled_in_blocks
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import (
    Rho,
    State,
    as_ket_or_matrix,
    as_matrix,
    check_dim,
    check_positive,
    projector,
)
from qtomo_jax.states.factored import Factored


@follows_placement
def fidelity(rho: State, sigma: State) -> Metric:
    """The squared fidelity (tr √(√ρ σ √ρ))².

    If one state is pure this is tr(ρσ), and the other need not be positive. That is the unbiased
    fidelity of linear inversion, which may exceed 1. Otherwise a matrix that is not positive is
    refused, or under `jit` gives NaN.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        sigma: The other state, in any of those forms. The two batches broadcast.

    Returns:
        The fidelity, with the batch's shape.

    >>> round(float(fidelity([1, 0], [0.6, 0.8])), 6)
    0.36
    """
    if (factors := from_factor.factored_pair(rho, sigma)) is not None:
        if isinstance(rho, Factored) and isinstance(sigma, Factored):
            return _fidelity(*from_factor.on_joint_span(*factors))
        return from_factor.overlap(*factors)
    left, right, has_ket = _pair(rho, sigma)
    if has_ket:
        return _overlap(left, right)
    if not is_traced(left, right):
        check_positive(left, "rho", exempt=_is_pure(right))
        check_positive(right, "sigma", exempt=_is_pure(left))
    return _fidelity(left, right)


@follows_placement
def bures_distance(rho: State, sigma: State) -> Metric:
    """The Bures distance √(2 − 2√F), for the squared fidelity F.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        sigma: The other state, in any of those forms. The two batches broadcast.

    Returns:
        The distance, from 0 to √2, with the batch's shape.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.bures_distance([1, 0], [0.6, 0.8])) ** 2, 6)
    0.8
    """
    if (factors := from_factor.factored_pair(rho, sigma)) is not None:
        return _bures_distance(*from_factor.on_joint_span(*factors))
    rho, sigma = as_matrix(rho, "rho", positive=True), as_matrix(sigma, "sigma", positive=True)
    return _bures_distance(*_pair(rho, sigma)[:2])


@follows_placement
def trace_distance(rho: State, sigma: State) -> Metric:
    """The trace distance ½ tr|ρ − σ|.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        sigma: The other state, in any of those forms. The two batches broadcast.

    Returns:
        The distance, from 0 to 1, with the batch's shape.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.trace_distance([1, 0], [0.6, 0.8])), 6)
    0.8
    """
    if (factors := from_factor.factored_pair(rho, sigma)) is not None:
        return _trace_distance(*from_factor.on_joint_span(*factors))
    return _trace_distance(*_pair(rho, sigma)[:2])


def _pair(rho: State, sigma: State) -> tuple[Numeric, Numeric, bool]:
    left, left_is_ket = as_ket_or_matrix(rho, "rho")
    right, right_is_ket = as_ket_or_matrix(sigma, "sigma")
    check_dim(right, left.shape[-1], "sigma", "that of rho")
    left = projector(left) if left_is_ket else left
    right = projector(right) if right_is_ket else right
    broadcast_batches(rho=left.shape[:-2], sigma=right.shape[:-2])
    return left, right, left_is_ket or right_is_ket


def _is_pure(rho: Numeric) -> Numeric:
    error = abs(rho @ rho - rho).max((-2, -1))
    return error < 16 * np.sqrt(rho.shape[-1]) * epsilon(rho)


@compiled_in_blocks
def _overlap(rho: Rho, sigma: Rho) -> Metric:
    return snap(inner(rho, sigma), 0, 1)


@compiled_in_blocks
def _fidelity(rho: Rho, sigma: Rho) -> Metric:
    positive = is_positive(rho) & is_positive(sigma)
    pure = _is_pure(rho) | _is_pure(sigma)
    # The square roots drop negative eigenvalues, which would bend the slope of tr(ρσ).
    value = jnp.where(positive, _root_fidelity(rho, sigma) ** 2, inner(rho, sigma))
    exact = jnp.where(pure, inner(rho, sigma), value)
    exact = jnp.where(positive, jnp.clip(exact, 0, 1), exact)
    return snap(with_value(value, exact), 0, 1) * jnp.where(positive | pure, 1, jnp.nan)


@WithRule
def _root_fidelity(rho: Rho, sigma: Rho) -> Metric:
    # Singular values keep the digits that the eigenvalues of √ρ σ √ρ would lose to squaring.
    return svdvals(square_root(rho) @ square_root(sigma)).sum(-1)


@_root_fidelity.defjvp
def _root_fidelity_jvp(
    primals: tuple[Rho, Rho], tangents: tuple[Rho, Rho]
) -> tuple[Metric, Metric]:
    rho, sigma = primals
    rho_root, sigma_root = square_root(rho), square_root(sigma)
    product = jax.lax.stop_gradient(rho_root @ sigma_root)
    left, values, right = svd(product)
    inverse = on_positive(jnp.reciprocal)(jnp.where(values > 32 * epsilon(values), values, 0))

    def gradient(moving: Rho, root: Rho, vectors: Rho) -> Rho:
        # Squaring loses small eigenvalues, so that form supplies only the higher derivatives.
        smooth = root @ inverse_square_root(root @ moving @ root) @ root
        return with_value(smooth, compose(inverse, root @ vectors)) / 2

    change = inner(gradient(rho, sigma_root, dagger(right)), tangents[0])
    change += inner(gradient(sigma, rho_root, left), tangents[1])
    return _root_fidelity(rho, sigma), change


@compiled_in_blocks
def _bures_distance(rho: Rho, sigma: Rho) -> Metric:
    root = on_positive(jnp.sqrt)
    distance = root(2 - 2 * root(_fidelity(rho, sigma)))
    return if_positive(rho, if_positive(sigma, distance))


@compiled_in_blocks
def _trace_distance(rho: Rho, sigma: Rho) -> Metric:
    # x·sign(x) has slope 0 at 0, the symmetric choice, where abs has slope 1.
    return snap(trace_function(lambda x: x * jnp.sign(x), rho - sigma) / 2, 0, 1)
