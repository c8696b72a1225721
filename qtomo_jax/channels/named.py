"""Named gates and noise, random channels, and channels made from others."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Complex, PRNGKeyArray

from qtomo_jax.channels.convert import Channel, Choi, ChoiMatrix, as_choi
from qtomo_jax.errors import InputError, one_of, one_warning
from qtomo_jax.limits import check_channel, check_dimension, check_entries, check_rank
from qtomo_jax.numerics.arrays import Numeric, batch_shape, broadcast_batches, first, numeric
from qtomo_jax.numerics.bipartite import by_factors
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.sampling import Batch, random_isometry
from qtomo_jax.states.stokes import PAULIS

_I, _X, _Y, _Z = PAULIS
FIXED_GATES = {
    "i": _I,
    "x": _X,
    "y": _Y,
    "z": _Z,
    "h": (_X + _Z) / 2**0.5,
    "s": np.diag([1, 1j]),
    "sdg": np.diag([1, -1j]),
    "t": np.diag([1, 1j**0.5]),
    "tdg": np.diag([1, (-1j) ** 0.5]),
    "sx": ((1 + 1j) * _I + (1 - 1j) * _X) / 2,
    "cx": np.eye(4)[[0, 1, 3, 2]],
    "cnot": np.eye(4)[[0, 1, 3, 2]],
    "xc": np.eye(4)[[0, 3, 2, 1]],
    "cz": np.diag([1, 1, 1, -1]),
    "swap": np.eye(4)[[0, 2, 1, 3]],
    "iswap": np.diag([1, 1j, 1j, 1])[[0, 2, 1, 3]],
    "ecr": (np.kron(_X, _I) - np.kron(_Y, _X)) / 2**0.5,
    "ccx": np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]],
}
ROTATIONS = {"rx": _X, "ry": _Y, "rz": _Z}
ROTATIONS |= {name + name[1]: np.kron(axis, axis) for name, axis in ROTATIONS.items()}


def gate(name: str, angle: ArrayLike | None = None) -> Complex[Array | np.ndarray, "*batch d d"]:
    """A gate's unitary. The first tensor factor controls "cx", and the second controls "xc".

    Args:
        name: i, x, y, z, h, s, sdg, t, tdg, sx, cx (or cnot), xc, cz, swap, iswap, ecr or ccx; or
            one of the rotations rx, ry, rz, rxx, ryy and rzz, which are exp(−i·angle·P/2).
        angle: A rotation's angle in radians, or a batch of them.

    Returns:
        The unitary, of shape (..., d, d). If its angle is traced and it acts on two qubits, its
        size alone would suit one qubit's Choi matrix. Where nothing beside it settles that, pass
        it through `from_unitary`.

    >>> gate("cx").real.argmax(0).tolist()
    [0, 1, 3, 2]
    """
    name = one_of("gate", str(name).lower(), [*FIXED_GATES, *ROTATIONS])
    if (angle is None) != (name in FIXED_GATES):
        raise InputError(f"angle: the gate {name} takes {'one' if angle is None else 'none'}")
    if angle is None:
        return FIXED_GATES[name] + 0j
    half, axis = numeric("angle", angle, real=True)[..., None, None] / 2, ROTATIONS[name]
    xp = namespace(half)
    return xp.cos(half) * np.eye(len(axis)) - 1j * xp.sin(half) * axis


def depolarising(probability: ArrayLike | list, dim: int = 2) -> ChoiMatrix:
    """White noise: ρ → (1 − p)ρ + p·I/d.

    Args:
        probability: p, or a batch of values.
        dim: The dimension d.

    Returns:
        The Choi matrix.

    >>> depolarising(1).real.diagonal().tolist()
    [0.5, 0.5, 0.5, 0.5]
    """
    check_channel(dim := check_dimension(dim), dim)
    share, ket = _probability(probability), np.eye(dim).ravel() + 0j
    return jnp.asarray((1 - share) * np.outer(ket, ket) + share * np.eye(dim**2) / dim)


def dephasing(probability: ArrayLike | list) -> ChoiMatrix:
    """A qubit's loss of coherence: with probability p it is measured along Z.

    Args:
        probability: p, or a batch of values. The coherences shrink by the factor 1 − p.

    Returns:
        The Choi matrix.

    >>> dephasing(0.25).real[0].tolist()
    [1.0, 0.0, 0.0, 0.75]
    """
    share, ket = _probability(probability), _I.ravel()
    return jnp.asarray((1 - share) * np.outer(ket, ket) + share * np.diag(ket))


def amplitude_damping(probability: ArrayLike | list) -> ChoiMatrix:
    """A qubit's decay from |1⟩ to |0⟩.

    Args:
        probability: That of a decay, γ, or a batch of values.

    Returns:
        The Choi matrix.

    >>> amplitude_damping(0.25).real.diagonal().tolist()
    [1.0, 0.0, 0.25, 0.75]
    """
    share, corners = _probability(probability), np.diag([1, 0, 0, 1])[::-1] + 0j
    populations = np.diag([1, 0, 0, 1]) + share * np.diag([0, 0, 1, -1])
    return jnp.asarray(populations + (1 - share) ** 0.5 * corners)


def random(
    key: PRNGKeyArray, dim: int, *, rank: int | None = None, batch: Batch = None
) -> ChoiMatrix:
    """A random channel: a Haar-random interaction with an environment (Bruzda et al. 2009).

    At full rank the measure is flat in the Choi matrix, and is the prior of `BME()`.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        dim: The dimension d of the input and of the output.
        rank: The number of Kraus operators, from 1 for a Haar-random gate to the default, d².
        batch: How many to draw, or a shape. By default one, with no batch axis.

    Returns:
        Choi matrices of shape (*batch, d², d²).

    >>> import jax
    >>> random(jax.random.key(0), 2, batch=5).shape
    (5, 4, 4)
    """
    check_channel(dim := check_dimension(dim), dim)
    rank, shape = dim**2 if rank is None else check_rank(rank, dim**2), batch_shape(batch)
    check_entries("the random channels", *shape, dim**2, dim**2)
    return _choi_of_isometry(random_isometry(key, rank * dim, dim, batch))


@compiled
def _choi_of_isometry(isometry: Complex[Array, "*batch rank_d d"]) -> ChoiMatrix:
    *batch, _, dim = isometry.shape
    kets = isometry.reshape(*batch, -1, dim, dim).swapaxes(-1, -2).reshape(*batch, -1, dim**2)
    return kets.swapaxes(-1, -2) @ kets.conj()


@full_precision
def compose(*channels: Channel) -> ChoiMatrix:
    """Channels one after another.

    Args:
        *channels: In the order in which they act. Their batches broadcast. A traced 4 × 4 matrix
            may be a gate or a Choi matrix, and the others settle which. If all are such, they are
            taken for Choi matrices; pass gates through `from_unitary`.

    Returns:
        The Choi matrix of the sequence.

    >>> compose(gate("x"), amplitude_damping(0.25)).real.diagonal().tolist()
    [0.25, 0.75, 1.0, 0.0]
    """

    def then(earlier: Choi, channel: Channel) -> Choi:
        later = as_choi(channel, "channels", earlier.outputs)
        return _contracted(
            "...aibj,...ikjl->...akbl", earlier, later, earlier.inputs, later.outputs
        )

    with one_warning():
        first = _first(channels, _gate_dimension(channels))
        return jnp.asarray(functools.reduce(then, channels[1:], first).matrix)


def _gate_dimension(channels: tuple[Channel, ...]) -> int | None:
    """The first channel's dimension, if it is traced and the later ones show it to be a gate."""
    if not channels or not isinstance(channels[0], Tracer) or channels[0].ndim < 2:
        return None
    size = channels[0].shape[-2]
    for later in channels[1:]:
        if not isinstance(later, Tracer):
            return channels[0].shape[-1] if as_choi(later, "channels").inputs == size else None
        if later.shape[-2:] != (size, size):
            return channels[0].shape[-1] if later.shape[-1:] == (size**2,) else None
    return None


def tensor(*channels: Channel) -> ChoiMatrix:
    """Channels side by side.

    Args:
        *channels: One for each tensor factor, from the left. Their batches broadcast.

    Returns:
        The Choi matrix of the product, with all the inputs before all the outputs.

    >>> tensor(gate("h"), dephasing(0.1)).shape
    (16, 16)
    """

    def beside(left: Choi, channel: Channel) -> Choi:
        right = as_choi(channel, "channels")
        sizes = left.inputs * right.inputs, left.outputs * right.outputs
        return _contracted("...aibj,...ckdl->...acikbdjl", left, right, *sizes)

    with one_warning():
        return jnp.asarray(functools.reduce(beside, channels[1:], _first(channels)).matrix)


def _first(channels: tuple[Channel, ...], input_dim: int | None = None) -> Choi:
    if not channels:
        raise InputError("channels: expected at least one")
    return as_choi(channels[0], "channels", input_dim)


@full_precision
def _contracted(indices: str, left: Choi, right: Choi, inputs: int, outputs: int) -> Choi:
    check_channel(inputs, outputs)
    batch = broadcast_batches(one=left.matrix.shape[:-2], another=right.matrix.shape[:-2])
    product = namespace(left, right).einsum(indices, by_factors(*left), by_factors(*right))
    return Choi(product.reshape(*batch, inputs * outputs, -1), inputs)


def _probability(value: ArrayLike | list) -> Numeric:
    array = numeric("probability", value, real=True)
    if not is_traced(array) and (wrong := (array < 0) | (array > 1)).any():
        raise InputError(f"probability: expected from 0 to 1, got {first(array, wrong)}")
    return array[..., None, None]
