"""The channel that a master equation makes in a given time."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from qtomo_jax.channels.convert import ChoiMatrix
from qtomo_jax.errors import InputError, warn
from qtomo_jax.limits import check_channel, check_entries
from qtomo_jax.numerics.arrays import Numeric, broadcast_batches, non_negative, numeric
from qtomo_jax.numerics.exponential import exponential
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.convert import STATE_TOLERANCE


@follows_placement
def lindblad(
    hamiltonian: ArrayLike | list, jumps: ArrayLike | list, time: ArrayLike | list
) -> ChoiMatrix:
    """The channel of dρ/dt = −i[H, ρ] + Σ LρL† − ½{L†L, ρ}, after a time.

    Args:
        hamiltonian: H, of shape (..., d, d), in radians for each unit of time.
        jumps: The operators L, of shape (..., count, d, d), each with the root of its rate in it.
            The list may be empty.
        time: One, or a batch. The three batches broadcast.

    Returns:
        The Choi matrix, of shape (..., d², d²).

    >>> decay = lindblad(np.zeros((2, 2)), [[[0, 1], [0, 0]]], np.log(4))
    >>> [round(x, 4) for x in decay.real.diagonal().tolist()]
    [1.0, 0.0, 0.75, 0.25]
    """
    matrix, operators = numeric("hamiltonian", hamiltonian) + 0j, numeric("jumps", jumps) + 0j
    if matrix.ndim < 2 or not 1 < matrix.shape[-2] == (dim := matrix.shape[-1]):
        raise InputError(f"hamiltonian: expected shape (..., d, d), got {matrix.shape}")
    if not is_traced(matrix) and (
        abs(matrix - dagger(matrix)).max() > STATE_TOLERANCE * abs(matrix).max()
    ):
        raise InputError("hamiltonian: expected a Hermitian matrix. A decay belongs in the jumps")
    if operators.shape in ((0,), (dim, dim)):
        operators = operators.reshape(operators.size // dim**2, dim, dim)
    if operators.shape[-2:] != (dim, dim):
        raise InputError(f"jumps: expected shape (..., count, {dim}, {dim}), got {operators.shape}")
    times = non_negative("time", time)
    check_channel(dim, dim)
    batches = {"hamiltonian": matrix.shape[:-2], "jumps": operators.shape[:-3], "time": times.shape}
    check_entries("the channels", *broadcast_batches(**batches), dim**2, dim**2)
    if (
        not is_traced(matrix, times)
        and (phase := abs(matrix).max() * times.max()) * epsilon() > 1e-3
    ):
        warn(
            f"a phase of about {phase:.2g} rad is beyond this precision. Work in a rotating frame, "
            'or call jax.config.update("jax_enable_x64", True)'
        )
    return _evolved(matrix, operators, times)


@compiled
def _evolved(hamiltonian: Numeric, jumps: Numeric, time: Numeric) -> ChoiMatrix:
    sandwiches = jnp.einsum("...kia,...kjb->...ijab", jumps, jnp.conj(jumps))
    return choi_of_superoperator(
        exponential(time[..., None, None] * generator(hamiltonian, sandwiches))
    )


def generator(
    hamiltonian: Numeric, sandwiches: Complex[Array, "*batch d d d d"]
) -> Complex[Array, "*batch d*d d*d"]:
    """It acts on ρ's entries, row by row. `sandwiches[i, j, a, b]` takes ρ[a, b] to ΣLρL†[i, j]."""
    identity = np.eye(dim := hamiltonian.shape[-1], dtype=np.int8)
    drift = -1j * hamiltonian - namespace(sandwiches).einsum("...iiab->...ba", sandwiches) / 2
    tensor = sandwiches + drift[..., :, None, :, None] * identity[:, None]
    tensor = tensor + identity[:, None, :, None] * drift.conj()[..., None, :, None, :]
    return tensor.reshape(*tensor.shape[:-4], dim**2, dim**2)


def choi_of_superoperator(matrix: Numeric) -> Numeric:
    tensor = matrix.reshape(*matrix.shape[:-2], *[round(matrix.shape[-1] ** 0.5)] * 4)
    return namespace(matrix).einsum("...ijab->...aibj", tensor).reshape(matrix.shape)
