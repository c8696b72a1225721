"""What a state is worth for phase estimation."""

from __future__ import annotations

import jax
from jaxtyping import Array, ArrayLike

from qtomo_jax.metrics.guards import Metric, if_positive
from qtomo_jax.numerics.arrays import broadcast_batches
from qtomo_jax.numerics.hermitian import drop_rounding, inner, on_positive
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import dagger, pack, unpack
from qtomo_jax.runtime.batching import compiled_in_blocks
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.states.convert import Rho, State, as_matrix, as_operator


@follows_placement
def quantum_fisher_information(rho: State, generator: ArrayLike) -> Metric:
    """The quantum Fisher information 2 Σ (λᵢ − λⱼ)²/(λᵢ + λⱼ) |Hᵢⱼ|², for the phase θ of exp(−iθH).

    For a pure state this is four times the variance of H.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        generator: The Hermitian matrix H, of shape (..., d, d).

    Returns:
        The information, with the batch's shape.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> round(float(qtomo.quantum_fisher_information([0.6, 0.8], np.diag([0.5, -0.5]))), 6)
    0.9216
    """
    matrix = as_matrix(rho, "rho", positive=True)
    operator = as_operator(generator, matrix.shape[-1], "generator")
    broadcast_batches(rho=matrix.shape[:-2], generator=operator.shape[:-2])
    return _information(matrix, operator)


@compiled_in_blocks
def _information(rho: Rho, generator: Array) -> Metric:
    values, vectors = eigh(jax.lax.stop_gradient(rho))
    values = drop_rounding(values).clip(0)
    inverse = on_positive(lambda x: 2 / x)(values[..., :, None] + values[..., None, :])

    def symmetrised_product(packed: Array) -> Array:
        return pack(rho @ unpack(packed) + unpack(packed) @ rho) / 2

    def solve(_: object, packed: Array) -> Array:
        rotated = dagger(vectors) @ unpack(packed) @ vectors
        return pack(vectors @ (inverse * rotated) @ dagger(vectors))

    # Differentiating the equation for the logarithmic derivative avoids the eigenvectors.
    velocity = 1j * (rho @ generator - generator @ rho)
    logarithmic = unpack(
        jax.lax.custom_linear_solve(symmetrised_product, pack(velocity), solve, symmetric=True)
    )
    value = 2 * inner(velocity, logarithmic) - inner(rho, logarithmic @ logarithmic)
    return if_positive(rho, value)
