"""Whole adaptive experiments, simulated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from qtomo_jax.adaptive.protocols import Protocol
from qtomo_jax.adaptive.schedule import DEFAULT_SCHEDULE, Schedule
from qtomo_jax.adaptive.step import (
    Buffers,
    Refitting,
    Setup,
    as_data,
    checked_setup,
    next_anchor,
    propose,
    refit,
    with_room,
)
from qtomo_jax.errors import InputError, warn, whole_number
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.limits import check_entries
from qtomo_jax.model.data import Data
from qtomo_jax.model.status import Status
from qtomo_jax.noise.multinomial import Multinomial
from qtomo_jax.numerics.arrays import Numeric, batch_shape, check_key
from qtomo_jax.runtime import batching
from qtomo_jax.runtime.devices import Spread, current_spread
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_staged, is_traced, namespace
from qtomo_jax.states.convert import Rho, State, as_matrix, check_dim
from qtomo_jax.states.subsystems import default_dims, dims_of


class Runs(eqx.Module):
    """Simulated experiments, with batch axes first.

    Attributes:
        shots: The total after each step, which all runs share.
        estimates: The estimate after each step.
        status: Of each of those fits. The first few are "not unique".
        found: Whether the protocol found the basis that it looked for.
        kets: Each step's basis.
        counts: Each step's counts.
        dims: The dimension of each subsystem.

    >>> import jax, qtomo_jax as qtomo
    >>> protocol = qtomo.adaptive.Eigenbasis()
    >>> runs = qtomo.adaptive.simulate(jax.random.key(0), [1, 0], protocol, total=500)
    >>> runs.shots.tolist(), runs.estimates.shape
    ([100, 200, 300, 400, 500], (5, 2, 2))
    """

    shots: Int[np.ndarray, " steps"]
    estimates: Complex[Array, "*batch steps d d"]
    status: Status
    found: Bool[Array, "*batch steps"]
    kets: Complex[Array, "*batch steps d d"]
    counts: Float[Array, "*batch steps d"]
    dims: tuple[int, ...] = eqx.field(static=True)

    @property
    def data(self) -> Data:
        """All that one run collected."""
        if self.counts.ndim > 2:
            raise InputError("each run has its own bases; take runs[i].data")
        return as_data(Buffers(self.kets, self.counts), self.dims)

    def __getitem__(self, index: Any) -> "Runs":
        if self.counts.ndim == 2:
            raise InputError("this is one run, not a batch")
        fields: Any = self.estimates, self.status, self.found, self.kets, self.counts
        return Runs(self.shots, *(x[index] for x in fields), dims=self.dims)

    def __repr__(self) -> str:
        size = "" if is_traced(self) else f" to {self.shots[-1]:,} counts"
        return (
            f"Runs(batch {self.counts.shape[:-2]}, dims {self.dims}, {len(self.shots)} bases{size})"
        )


@follows_placement
def simulate(
    key: PRNGKeyArray,
    rho: State,
    protocol: Protocol,
    dims: Sequence[int] | None = None,
    *,
    total: int,
    estimator: Estimator | None = None,
    schedule: Schedule = DEFAULT_SCHEDULE,
    batch: int | tuple[int, ...] | None = None,
) -> Runs:
    """Simulate an adaptive experiment, which refits the state after every basis.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        rho: The true state, or a batch of them.
        protocol: The rule for the next basis.
        dims: The dimension of each subsystem. By default they are qubits, or those of a QuTiP or
            Qiskit object.
        total: The number of counts at which to stop.
        estimator: `MLE()` by default.
        schedule: The block sizes.
        batch: How many runs to make of each state. These axes come before the batch axes of `rho`.

    Returns:
        `Runs`, with the estimate, the basis and the counts of every step.

    >>> import jax, qtomo_jax as qtomo
    >>> protocol = qtomo.adaptive.Eigenbasis()
    >>> runs = qtomo.adaptive.simulate(jax.random.key(0), [0.6, 0.8], protocol, total=500)
    >>> bool(qtomo.fidelity(runs.estimates[-1], [0.6, 0.8]) > 0.9)
    True
    """
    states, dims = as_matrix(rho, "rho", positive=True), dims_of(rho, dims)
    setup = checked_setup(
        protocol, estimator, default_dims(states.shape[-1]) if dims is None else dims, schedule
    )
    check_dim(states, dim := math.prod(setup.dims), "rho", "the product of dims")
    shape, blocks, left = (
        (*batch_shape(batch), *states.shape[:-2]),
        [],
        whole_number("total", total),
    )
    while left:
        blocks.append(min(schedule.block(blocks, dim), left))
        check_entries("the estimates and bases", *shape, 4 * len(blocks), dim, dim)
        left -= blocks[-1]
    key = check_key(key)
    members = np.arange(math.prod(shape), dtype=np.uint32), batching.flatten_batch(states, shape, 2)
    found = batching.map_blocks(
        lambda part: _run(setup, key, blocks, *part), members, batching.block_size(1), "Runs"
    )
    runs = Runs(np.cumsum(blocks), *batching.restore_batch(found, shape), dims=setup.dims)
    if not is_traced(runs) and (failures := int(np.sum(~np.asarray(runs.found)))):
        warn(f"the protocol fell short at {failures:,} steps")
    return runs


class _Progress(NamedTuple):
    buffers: Buffers
    rho: Rho
    anchor: Rho
    complete: Array


def _run(
    setup: Setup, key: PRNGKeyArray, blocks: list[int], indices: Numeric, states: Numeric
) -> tuple[Any, ...]:
    (runs, dim), spread = states.shape[:2], current_spread(setup)
    mixed: Any = np.broadcast_to(np.eye(dim, dtype=complex) / dim, states.shape)
    empty: Any = np.zeros((runs, 0, dim, dim), complex), np.zeros((runs, 0, dim))
    now, records = _Progress(Buffers(*empty), mixed, mixed, jnp.zeros(runs, bool)), []
    refitting = Refitting.of(setup)
    for index, block in enumerate(blocks):
        # Refitting is compiled on its own, so that all protocols share that larger program.
        step, buffers = np.int32(index), with_room(now.buffers, index + 1)
        buffers, anchor, found, keys = _measure(
            setup._replace(estimator=None),
            key,
            step,
            np.asarray(block, float),
            indices,
            states,
            now._replace(buffers=buffers),  # pyright: ignore[reportArgumentType]
        )
        rho, status, complete = _refit(refitting, (keys, buffers, now.rho, now.complete), spread)  # pyright: ignore[reportArgumentType]
        if spread is not None and not is_staged():
            rho, status, complete = batching.gathered((rho, status, complete))
        now = _Progress(buffers, rho, anchor, complete)
        records.append((rho, status, found))
    xp = namespace(records)
    kets, counts = (xp.asarray(x)[:, : len(blocks)] for x in now.buffers[:2])
    return *jax.tree.map(lambda *x: xp.stack(x, 1), *records), kets, counts


@compiled
def _measure(
    setup: Setup,
    key: PRNGKeyArray,
    step: Any,
    block: Any,
    indices: Any,
    states: Any,
    now: _Progress,
) -> tuple[Any, ...]:
    def one(member: tuple[PRNGKeyArray, Rho, _Progress]) -> tuple[Any, ...]:
        stream, state, (buffers, rho, anchor, _) = member
        stream, anchor = jax.random.fold_in(stream, step), next_anchor(step, rho, anchor)
        basis = propose(setup, stream, step, rho, anchor)
        probabilities = ((basis.kets.conj() @ state) * basis.kets).real.sum(1).clip(0)
        counts = Multinomial().draw(
            jax.random.fold_in(stream, 2), probabilities[None], block[None]
        )[0]
        filled = Buffers(buffers.kets.at[step].set(basis.kets), buffers.counts.at[step].set(counts))
        return filled, anchor, basis.found, stream

    return batching.chunked_map(one, (batching.member_keys(key, indices), states, now), len(states))


@compiled
def _refit(
    setup: Refitting, members: tuple[Any, ...], spread: Spread | None
) -> tuple[Rho, Status, Array]:
    def one(member: tuple[Any, ...]) -> tuple[Rho, Status, Array]:
        fit, complete = refit(setup, *member)
        return fit.rho, fit.status, complete

    return batching.map_members(one, members, len(members[0]), spread)
