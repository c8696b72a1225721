"""The Choi, Kraus, Pauli transfer and χ forms of a channel."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qtomo_jax.channels.convert import (
    Channel,
    Choi,
    ChoiMatrix,
    as_choi,
    check_completely_positive,
    check_is_channel,
    choi_of_operators,
)
from qtomo_jax.channels.other_forms import (
    choi_of_chi,
    choi_of_ptm,
    pauli_columns,
    ptm_of_choi,
)
from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_channel
from qtomo_jax.numerics.arrays import Numeric, broadcast_batches, numeric
from qtomo_jax.numerics.bipartite import by_factors
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.precision import epsilon, full_precision
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.convert import Rho, State, as_matrix


def to_choi(channel: Channel, *, input_dim: int | None = None) -> ChoiMatrix:
    """The Choi matrix J = Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|), as Qiskit and QuTiP define it.

    Args:
        channel: A fit, a unitary, a Choi matrix, or a channel or circuit of Qiskit or QuTiP. A
            traced 4 × 4 or 16 × 16 matrix is taken for a Choi matrix, and a unitary then gives
            NaN; pass it through `from_unitary`.
        input_dim: The dimension of the input, for a bare Choi matrix whose output has another.

    Returns:
        J, of shape (..., d_in·d_out, d_in·d_out). Its trace is d_in unless the system may be lost.

    >>> to_choi([[1, 0], [0, 1]]).real[0].tolist()
    [1.0, 0.0, 0.0, 1.0]
    """
    return jnp.asarray(as_choi(channel, input_dim=input_dim).matrix)


def from_unitary(unitary: ArrayLike | list) -> ChoiMatrix:
    """The channel ρ → UρU†.

    Args:
        unitary: Shape (..., d_out, d_in). An isometry, or one Kraus operator with loss, will do.

    Returns:
        Its Choi matrix.

    >>> from_unitary([[0, 1], [1, 0]]).real[1].tolist()
    [0.0, 1.0, 1.0, 0.0]
    """
    return _from_operators(_shaped("unitary", unitary, 2)[..., None, :, :], "unitary")


def from_kraus(operators: ArrayLike | list) -> ChoiMatrix:
    """The channel ρ → Σ KρK†.

    Args:
        operators: Shape (..., count, d_out, d_in), with Σ K†K at most the identity.

    Returns:
        Its Choi matrix.

    >>> reset = from_kraus([[[1, 0], [0, 0]], [[0, 1], [0, 0]]])
    >>> reset.real.diagonal().tolist()
    [1.0, 0.0, 1.0, 0.0]
    """
    return _from_operators(_shaped("operators", operators, 3), "operators")


def to_kraus(
    channel: Channel, *, input_dim: int | None = None
) -> Complex[Array, "*batch count d_out d_in"]:
    """The canonical Kraus operators, which are the Choi matrix's eigenvectors.

    Args:
        channel: A completely positive channel, or a batch.
        input_dim: The dimension of the input, for a bare Choi matrix whose output has another.

    Returns:
        Shape (..., count, d_out, d_in), the largest first. Those that vanish are left out, except
        under `jit`. Each has an arbitrary phase, so differentiate the Choi matrix instead.

    >>> from qtomo_jax.channels import amplitude_damping
    >>> to_kraus(amplitude_damping(0.1)).shape
    (2, 2, 2)
    """
    check_completely_positive(choi := as_choi(channel, input_dim=input_dim), "channel")
    values, vectors = (eigh if is_traced(choi) else np.linalg.eigh)(choi.matrix)
    kets = (vectors * values.clip(0)[..., None, :] ** 0.5).swapaxes(-1, -2)[..., ::-1, :]
    if not is_traced(choi):
        kets = kets[..., : (values > 16 * values.shape[-1] * epsilon()).sum(-1).max(), :]
    return jnp.asarray(kets.reshape(*kets.shape[:-1], *choi.sizes).swapaxes(-1, -2))


@full_precision
def to_ptm(channel: Channel, *, input_dim: int | None = None) -> Float[Array, "*batch out in"]:
    """The Pauli transfer matrix Rᵢⱼ = tr(Pᵢ Λ(Pⱼ))/d_in, of a channel between qubits.

    Args:
        channel: A channel or a batch.
        input_dim: The dimension of the input, for a bare Choi matrix whose output has another.

    Returns:
        Shape (..., d_out², d_in²), with the strings in `itertools.product("IXYZ")` order. It takes
        the Pauli expectation values of an input to those of its output.

    >>> to_ptm([[0, 1], [1, 0]]).diagonal().tolist()
    [1.0, 1.0, -1.0, -1.0]
    """
    return jnp.asarray(ptm_of_choi(*as_choi(channel, input_dim=input_dim)))


def from_ptm(matrix: ArrayLike | list) -> ChoiMatrix:
    """The channel with a given Pauli transfer matrix.

    Args:
        matrix: Shape (..., 4ᵐ, 4ⁿ) for n qubits in and m out, as `to_ptm` gives it.

    Returns:
        Its Choi matrix, which is not checked to be positive.

    >>> from_ptm(np.eye(4)).real[0].tolist()
    [1.0, 0.0, 0.0, 1.0]
    """
    array = numeric("matrix", matrix, real=True)
    _qubit_sizes(array)
    return jnp.asarray(choi_of_ptm(array))


@full_precision
def to_chi(channel: Channel) -> Complex[Array, "*batch strings strings"]:
    """The process matrix χ, with Λ(ρ) = Σ χₘₙ Pₘ ρ Pₙ, of a channel on qubits.

    Args:
        channel: A channel or a batch, with as many qubits out as in.

    Returns:
        Shape (..., d², d²), in the order of `to_ptm`. Its trace is one, where Qiskit's has d.

    >>> to_chi([[0, 1], [1, 0]]).real.diagonal().tolist()
    [0.0, 1.0, 0.0, 0.0]
    """
    choi = as_choi(channel)
    if choi.inputs != choi.outputs:
        raise InputError(f"channel: χ needs as many qubits out as in, got dimensions {choi.sizes}")
    basis = pauli_columns(choi.inputs)
    return jnp.asarray(dagger(basis) @ choi.matrix @ basis / len(basis))


def from_chi(matrix: ArrayLike | list) -> ChoiMatrix:
    """The channel with a given process matrix χ.

    Args:
        matrix: Shape (..., 4ⁿ, 4ⁿ), as `to_chi` gives it.

    Returns:
        Its Choi matrix.

    >>> from_chi(np.diag([1, 0, 0, 0])).real[0].tolist()
    [1.0, 0.0, 0.0, 1.0]
    """
    array = numeric("matrix", matrix)
    rows, columns = _qubit_sizes(array)
    if rows != columns:
        raise InputError(f"matrix: expected a square matrix, got shape {array.shape}")
    advice = f"The trace of χ is at most one here; divide that of Qiskit by {rows}"
    return jnp.asarray(check_is_channel(Choi(choi_of_chi(array), rows), "matrix", advice).matrix)


@full_precision
def apply(channel: Channel, rho: State) -> Rho:
    """Λ(ρ).

    Args:
        channel: A channel or a batch.
        rho: A state or a batch. The two batches broadcast.

    Returns:
        Shape (..., d_out, d_out). Its trace is the probability that the system survives.

    >>> apply([[0, 1], [1, 0]], [1, 0]).real.diagonal().tolist()
    [0.0, 1.0]
    """
    state = as_matrix(rho, "rho")
    choi = as_choi(channel, input_dim=state.shape[-1])
    broadcast_batches(channel=choi.matrix.shape[:-2], rho=state.shape[:-2])
    tensor = by_factors(choi.matrix, choi.inputs)
    return jnp.asarray(namespace(choi, state).einsum("...ab,...aibj->...ij", state, tensor))


def _shaped(name: str, value: ArrayLike | list, axes: int) -> Numeric:
    array = numeric(name, value) + 0j
    if array.ndim < axes or not array.size:
        wanted = "count, " * (axes - 2)
        raise InputError(f"{name}: expected shape (..., {wanted}d_out, d_in), got {array.shape}")
    return array


def _from_operators(operators: Numeric, name: str) -> ChoiMatrix:
    return jnp.asarray(check_is_channel(choi_of_operators(operators), name).matrix)


def _qubit_sizes(array: Numeric) -> list[int]:
    sizes = array.shape[-2:]
    if len(sizes) < 2 or any(x < 4 or x != 4 ** (x.bit_length() // 2) for x in sizes):
        raise InputError(f"matrix: expected 4ⁿ rows and columns, got shape {array.shape}")
    check_channel(*map(math.isqrt, sizes[::-1]))
    return list(map(math.isqrt, sizes))
