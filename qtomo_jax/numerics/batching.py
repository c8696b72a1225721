"""The one place where a function of one data set becomes a function of many."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from qtomo_jax.numerics import devices, memory
from qtomo_jax.numerics.arrays import is_staged, is_traced, namespace
from qtomo_jax.numerics.devices import Spread
from qtomo_jax.numerics.loops import on_host
from qtomo_jax.numerics.progress import progress

R = TypeVar("R")

# Numbers in the lanes of one chunk: a CPU wants its cache, and an accelerator wants width.
_CPU_CHUNK_ENTRIES = 2**11
_ACCELERATOR_CHUNK_ENTRIES = 2**22

_cancelled: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "cancelled", default=None
)


def chunk_size(entries: int) -> int:
    """How many members it pays to vectorise, if each works on `entries` numbers."""
    is_cpu = devices.accelerator_memory() is None
    return max(1, (_CPU_CHUNK_ENTRIES if is_cpu else _ACCELERATOR_CHUNK_ENTRIES) // entries)


def block_size(share: float) -> int:
    """How many members make a block, if each is this share of a CPU's fraction of a second."""
    widening = 1 if devices.accelerator_memory() is None else 256
    return max(1, int(widening / share)) * _device_count()


def _device_count() -> int:
    return spread.size if (spread := devices.current_spread()) else 1


def batch_length(members: Any) -> int:
    return jax.tree.leaves(members)[0].shape[0]


def even_size(length: int, most: int) -> int:
    """The size that cuts `length` into equal parts of at most `most`, with the least padding."""
    return -(-length // -(-length // most))


def _padded(members: Any, size: int) -> Any:
    """Repeat the last member up to a multiple of `size`: a short remainder would compile again."""
    length = batch_length(members)
    if length % size == 0:
        return members
    indices = np.minimum(np.arange(length + -length % size), length - 1)
    return jax.tree.map(lambda x: x[indices], members)


def chunked_map(function: Callable[[Any], R], members: Any, chunk: int) -> R:
    """Map over the leading axis in compiled code, `chunk` members at a time."""
    length = batch_length(members)
    size = even_size(length, chunk)
    if length == 1:
        found = function(jax.tree.map(lambda x: x[0], members))
        return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], found)
    if size == 1:
        return jax.lax.map(function, members)
    mapped = jax.lax.map(function, _padded(members, size), batch_size=size)
    return jax.tree.map(lambda x: x[:length], mapped)


def map_members(
    function: Callable[[Any], R], members: Any, chunk: int, spread: Spread | None = None
) -> R:
    """`chunked_map`, in chunks that fit a device's memory, and shared among `spread`'s devices."""

    def on_one_device(part: Any) -> R:
        lanes = memory.affordable_lanes(function, part, min(chunk, batch_length(part)))
        return chunked_map(function, part, lanes)

    if spread is None:
        return on_one_device(members)
    split = jax.sharding.PartitionSpec(spread.axes)
    mapped = jax.shard_map(
        on_one_device, mesh=spread.mesh, in_specs=split, out_specs=split, check_vma=False
    )(_padded(members, spread.size))
    return jax.tree.map(lambda x: x[: batch_length(members)], mapped)


def gathered(tree: R) -> R:
    """On the current device and free to move. What is too large for it stays on the host."""
    arrays = jax.tree.map(np.asarray, tree)
    return jax.device_put(arrays) if memory.fits_on_device(arrays) else arrays


def map_blocks(function: Callable[[Any], R], members: Any, block: int, label: str) -> R:
    """Call a compiled batch function on blocks of members, with a progress bar.

    One compiled loop keeps to one core of a CPU, so the blocks run on a pool of threads. If a block
    runs out of memory, it and all later ones are halved.
    """
    if is_staged():
        return function(members)
    length, parts = batch_length(members), _device_count()
    size = most = even_size(
        length, memory.affordable_block(function, members, min(block, length), parts)
    )
    compiled = threading.Event()

    def run(start: int, count: int) -> R:
        nonlocal most
        if count > most:
            half = -(-count // 2)
            return _joined([run(start, half), run(min(start + half, length - 1), half)], count)
        try:
            part = jax.tree.map(lambda x: x[start : start + count], members)
            result = function(members if count == length else _padded(part, count))
            compiled.set()
            # Results wait on the host, or a long batch would fill the device with them.
            return jax.block_until_ready(result) if count == length else jax.device_get(result)
        except (RuntimeError, ValueError) as error:
            if count == 1 or not memory.is_out_of_memory(error):
                raise
            most = min(most, count - 1)
        return run(start, count)

    def in_turn(start: int) -> R:
        if start:
            compiled.wait()
        try:
            return run(start, size)
        finally:
            compiled.set()

    if size < length:
        return gathered(_joined(map_threads(in_turn, range(0, length, size), label), length))
    result = run(0, length)
    return result if most == length and parts == 1 else gathered(result)


def _joined(parts: list[R], length: int) -> R:
    return jax.tree.map(lambda *x: np.concatenate(x)[:length], *parts)


def map_threads(function: Callable[[Any], R], items: Sequence[Any], label: str) -> list[R]:
    """Call a function on every item, one at a time for each core, with a progress bar."""
    results = []
    with progress(label, len(items)) as advance:
        for result in each_in_threads(function, items):
            results.append(result)
            advance(1)
    return results


def each_in_threads(function: Callable[[Any], R], items: Sequence[Any]) -> Iterator[R]:
    cancelled = threading.Event()

    def run(item: Any) -> R:
        _cancelled.set(cancelled)
        return function(item)

    pool = ThreadPoolExecutor(cores() if is_one_cpu() else 1)
    try:
        yield from pool.map(devices.for_other_threads(run), items)
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def check_cancelled() -> None:
    """In a thread of `each_in_threads`, stop if nobody waits for the result any more."""
    if (cancelled := _cancelled.get()) is not None and cancelled.is_set():
        raise CancelledError


def is_one_cpu() -> bool:
    return devices.accelerator_memory() is None and _device_count() == 1


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def flatten_batch(array: Any, batch: tuple[int, ...], core_axes: int) -> Any:
    """Broadcast to `batch` and merge its axes into one."""
    core = array.shape[array.ndim - core_axes :]
    return namespace(array).broadcast_to(array, batch + core).reshape(-1, *core)


def restore_batch(tree: R, batch: tuple[int, ...]) -> R:
    """Undo `flatten_batch` on every leaf."""
    if len(batch) == 1:
        return tree
    shaped = jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), on_host(tree))
    return shaped if is_traced(shaped) else gathered(shaped)


def member_keys(key: jax.Array, indices: Any) -> jax.Array:
    """A stream for each member, fixed by its place in the batch and not by the chunking."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
