"""Figures of merit of a channel."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from qtomo_jax.channels.convert import (
    Channel,
    Choi,
    as_choi,
    as_pair,
    is_trace_preserving,
)
from qtomo_jax.channels.phases import best_z_rotations
from qtomo_jax.errors import InputError, one_of, one_warning, warn
from qtomo_jax.metrics import fidelity
from qtomo_jax.metrics.guards import Metric, snap
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.bipartite import by_factors, traceless_output
from qtomo_jax.numerics.hermitian import inner
from qtomo_jax.numerics.packed import trace
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import STATE_TOLERANCE

_LEAST_LOSS = 0.01  # that a fidelity warns of


@follows_placement
def process_fidelity(channel: Channel, target: Channel, *, up_to: str | None = None) -> Metric:
    """The squared fidelity between two Choi matrices, each divided by its trace.

    For a unitary target it is linear in the channel, which then need not be positive. For a channel
    that loses the system, it is conditional on survival. A `FitWarning` says so and gives the loss,
    if that exceeds 1% and the target has none.

    Args:
        channel: A fit, a Choi matrix or a batch.
        target: A unitary, or any other channel. The two batches broadcast.
        up_to: "z" for the best fidelity over a Z rotation of each qubit after the gate. The target
            must then be a unitary on qubits. `error_budget` gives the angles.

    Returns:
        The fidelity, with the batch's shape.

    >>> from qtomo_jax.channels import depolarising, gate
    >>> round(float(process_fidelity(depolarising(0.1), gate("i"))), 6)
    0.925
    """
    pair = _compared(channel, target)
    if up_to is not None:
        check_is_gate(pair[1], f'up_to="{one_of("up_to", up_to, ["z"])}"')
        if pair[1].inputs.bit_count() != 1:
            raise InputError(f"up_to: Z rotations are for qubits, got dimension {pair[1].inputs}")
        return _up_to_z(pair[0].matrix, pair[1].matrix)
    left, right = map(_choi_state, pair)
    is_operator = getattr(target, "shape", ())[-2:] not in ((), right.shape[-2:])
    if is_operator or (not is_traced(right) and _is_pure(right, 64 * epsilon())):
        return _overlap(left, right)
    return fidelity(left, right)


@follows_placement
def average_gate_fidelity(channel: Channel, target: Channel) -> Metric:
    """The output's fidelity, averaged over pure inputs: (d·F + 1)/(d + 1) (Nielsen 2002).

    Like the process fidelity F, it is conditional on survival, and warns of a loss.

    Args:
        channel: A fit, a Choi matrix or a batch, whose process fidelity is F.
        target: A unitary of dimension d.

    Returns:
        The fidelity, with the batch's shape.

    >>> from qtomo_jax.channels import depolarising, gate
    >>> round(float(average_gate_fidelity(depolarising(0.1), gate("i"))), 6)
    0.95
    """
    with one_warning():
        left, right = _compared(channel, target)
        check_is_gate(right, "the average gate fidelity")
    overlap = _overlap(_choi_state(left), _choi_state(right))
    return (left.inputs * overlap + 1) / (left.inputs + 1)


@follows_placement
def unitarity(channel: Channel, *, input_dim: int | None = None) -> Metric:
    """How coherent a channel is (Wallman et al. 2015): one for any unitary, right or wrong.

    It is the sum of the squares of the transfer matrix without its first row and column, over
    d² − 1.

    Args:
        channel: A fit, a Choi matrix or a batch.
        input_dim: The dimension of the input, for a bare Choi matrix whose output has another.

    Returns:
        The unitarity, with the batch's shape.

    >>> from qtomo_jax.channels import depolarising
    >>> round(float(unitarity(depolarising(0.1))), 6)
    0.81
    """
    return _unitarity(*as_choi(channel, input_dim=input_dim))


@follows_placement
def survival(channel: Channel, *, input_dim: int | None = None) -> Metric:
    """The probability that the system is not lost, averaged over inputs: tr J/d_in.

    Args:
        channel: A fit, a Choi matrix or a batch.
        input_dim: The dimension of the input, for a bare Choi matrix whose output has another.

    Returns:
        The probability, with the batch's shape.

    >>> from qtomo_jax.channels import from_unitary
    >>> float(survival(from_unitary([[1, 0], [0, 0.5]])))
    0.625
    """
    choi = as_choi(channel, input_dim=input_dim)
    return jnp.asarray(trace(choi.matrix) / choi.inputs)


def is_gate(choi: Choi) -> bool:
    """Whether a concrete channel is unitary."""
    is_pure = _is_pure(_choi_state(choi), STATE_TOLERANCE)
    return choi.inputs == choi.outputs and is_pure and is_trace_preserving(choi)


def check_is_gate(target: Choi, what: str) -> None:
    if target.inputs != target.outputs or not (is_traced(target) or is_gate(target)):
        raise InputError(f"target: {what} needs a unitary; use process_fidelity")


def _compared(channel: Channel, target: Channel) -> tuple[Choi, Choi]:
    """The two sides of a fidelity, which does not see a loss."""
    with one_warning() as doubts:
        left, right = as_pair(channel, target, None)
        # Poisson counts do not measure the loss, as their notes say.
        is_known = not is_traced(left, right) and getattr(channel, "likelihood", "") != "poisson"
        if is_known and not doubts:
            _warn_of_losses(left, right)
    return left, right


def _warn_of_losses(channel: Choi, target: Choi) -> None:
    losses, of_target = (1 - trace(x.matrix) / x.inputs for x in (channel, target))
    if is_trace_preserving(target) and losses.max() > _LEAST_LOSS:
        warn(
            f"this fidelity is conditional on survival, and the channel loses "
            f"{'up to ' * (losses.size > 1)}{losses.max():.1%} of its input. To count a "
            "loss as a failure, multiply it by channels.survival(channel)"
        )
    if is_trace_preserving(channel) and of_target.max() > _LEAST_LOSS:
        warn(
            f"target: as a Choi matrix it loses {of_target.max():.1%} of its input, and the "
            "channel loses nothing. The fidelity does not see that. If the target is a χ matrix, "
            "pass channels.from_chi(matrix)"
        )


def _choi_state(choi: Choi) -> Numeric:
    return choi.matrix / trace(choi.matrix)[..., None, None]


def _is_pure(state: np.ndarray, tolerance: float) -> bool:
    return bool(abs(state @ state - state).max() <= tolerance)


@compiled_briefly
def _overlap(left: Numeric, right: Numeric) -> Metric:
    return snap(inner(left, right), 0, 1)


@compiled_briefly
def _up_to_z(choi: Numeric, gate: Numeric) -> Metric:
    return snap(jnp.vectorize(best_z_rotations, signature="(n,n),(n,n)->(),(q)")(choi, gate)[0], 1)


@compiled_briefly
def _unitarity(matrix: Numeric, inputs: int) -> Metric:
    tensor = by_factors(traceless_output(matrix, inputs), inputs)
    swapped = tensor.swapaxes(-4, -3).swapaxes(-2, -1).reshape(matrix.shape)
    block = traceless_output(swapped, matrix.shape[-1] // inputs)
    return snap(inner(block, block) / (inputs**2 - 1), 0, 1)
