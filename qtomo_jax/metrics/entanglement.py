"""Measures of entanglement."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr

from qtomo_jax.errors import InputError
from qtomo_jax.metrics.guards import Metric, if_positive, snap
from qtomo_jax.numerics.arrays import or_one, with_value
from qtomo_jax.numerics.derivatives import WithRule
from qtomo_jax.numerics.hermitian import (
    compose,
    inner,
    matrix_function,
    on_positive,
    square_root,
    trace_function,
)
from qtomo_jax.numerics.linalg import svd, svdvals
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.batching import compiled_in_blocks
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.states.convert import Rho, State, as_matrix, check_dim
from qtomo_jax.states.subsystems import Subsystems, dims_of, resolve_dims, transposed

_SPIN_FLIP = np.fliplr(np.diag([-1, 1, 1, -1]))


@follows_placement
def concurrence(rho: State) -> Metric:
    """The concurrence of two qubits (Wootters 1998).

    It is max(0, λ₁ − λ₂ − λ₃ − λ₄), where the λ² are the eigenvalues of ρ(Y ⊗ Y)ρ*(Y ⊗ Y), in
    falling order.

    Args:
        rho: A state of two qubits, or a batch: kets (..., 4), matrices (..., 4, 4) or an estimate.

    Returns:
        The concurrence, from 0 to 1, with the batch's shape.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.concurrence([0.6, 0, 0, 0.8])), 6)
    0.96
    """
    matrix = as_matrix(rho, "rho", positive=True)
    check_dim(matrix, 4, "rho", "two qubits")
    return _concurrence(matrix)


@follows_placement
def tangle(rho: State) -> Metric:
    """The squared concurrence of two qubits.

    Args:
        rho: A state of two qubits, or a batch: kets (..., 4), matrices (..., 4, 4) or an estimate.

    Returns:
        The tangle, from 0 to 1, with the batch's shape.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.tangle([0.6, 0, 0, 0.8])), 6)
    0.9216
    """
    return concurrence(rho) ** 2


@follows_placement
def entanglement_of_formation(rho: State) -> Metric:
    """The entanglement of formation of two qubits, in bits.

    It is the binary entropy of (1 + √(1 − C²))/2, for the concurrence C.

    Args:
        rho: A state of two qubits, or a batch: kets (..., 4), matrices (..., 4, 4) or an estimate.

    Returns:
        The entanglement, from 0 to 1, with the batch's shape.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.entanglement_of_formation(qtomo.states.bell())), 6)
    1.0
    """
    return _formation(concurrence(rho))


@follows_placement
def negativity(
    rho: State, subsystems: Subsystems | None = None, dims: Sequence[int] | None = None
) -> Metric:
    """The negativity: the summed magnitudes of the partial transpose's negative eigenvalues.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        subsystems: Those on one side of the cut, numbered from 0. By default the first half,
            rounded down.
        dims: The dimension of each subsystem. By default they are qubits, or those of a fit or
            of a QuTiP or Qiskit object.

    Returns:
        The negativity, which is ½ for a Bell state, with the batch's shape.

    >>> round(float(negativity([0.6, 0, 0, 0.8])), 6)
    0.48
    """
    matrix = as_matrix(rho, "rho")
    dims = resolve_dims(matrix.shape[-1], dims_of(rho, dims))
    if len(dims) < 2:
        raise InputError(f"dims: negativity needs two or more subsystems, got {dims}; pass dims=")
    cut = range(len(dims) // 2) if subsystems is None else subsystems
    return _negative_part(transposed(matrix, cut, dims))


@compiled_in_blocks
def _negative_part(matrix: Rho) -> Metric:
    return trace_function(lambda x: jnp.where(x < 0, -x, 0), matrix)


@compiled_in_blocks
def _concurrence(rho: Rho) -> Metric:
    excess = snap(_excess(rho), 0, 1)
    return if_positive(rho, jnp.where(excess > 0, with_value(excess, jnp.minimum(excess, 1)), 0))


@WithRule
def _excess(rho: Rho) -> Metric:
    root = square_root(rho)
    values = svdvals(root @ _SPIN_FLIP.astype(rho.dtype) @ root.conj())
    return 2 * values[..., 0] - values.sum(-1)


@_excess.defjvp
def _excess_jvp(primals: tuple[Rho], tangents: tuple[Rho]) -> tuple[Metric, Metric]:
    # Each positive singular value moves smoothly with all of ρ, where √ρ does not.
    root = square_root(primals[0])
    flipped = _SPIN_FLIP.astype(root.dtype) @ root.conj()
    _, values, right = svd(jax.lax.stop_gradient(root @ flipped))
    inverse = on_positive(jnp.reciprocal)(jnp.where(values > 32 * epsilon(values), values, 0))
    exact = compose(inverse * np.array([1, -1, -1, -1], np.int8), flipped @ dagger(right))
    # Squaring loses small singular values, so this form supplies only the higher derivatives.
    between = or_one(values[..., :2].mean(-1))[..., None, None]
    squares = dagger(flipped) @ primals[0] @ flipped / between**2
    smooth = flipped @ matrix_function(_signed_inverse_root, squares) @ dagger(flipped) / between
    gradient = with_value(smooth, exact)
    return _excess(primals[0]), inner(gradient, tangents[0])


def _signed_inverse_root(x: Metric) -> Metric:
    return jnp.where(x > 1, 1, -1) * on_positive(jax.lax.rsqrt)(x)


@WithRule
def _formation(concurrence: Metric) -> Metric:
    larger = (1 + jnp.sqrt(1 - concurrence**2)) / 2
    return (entr(larger) + entr(concurrence**2 / (4 * larger))) / math.log(2)


@_formation.defjvp
def _formation_jvp(primals: tuple[Metric], tangents: tuple[Metric]) -> tuple[Metric, Metric]:
    # The slope C·artanh(x)/x, x = √(1 − C²), is finite at both ends; its factors are not.
    (value,), tiny = primals, epsilon(primals[0])
    x = jnp.sqrt(jnp.clip(1 - value**2, tiny, 1 - 2 * tiny))
    return _formation(value), value * jnp.arctanh(x) / (x * math.log(2)) * tangents[0]
