"""The one place where a function of one data set becomes a function of many."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import find_top_trace

from qtomo_jax.numerics.arrays import is_traced, namespace
from qtomo_jax.numerics.progress import progress

R = TypeVar("R")

# Numbers that the lanes of one chunk may hold: a CPU wants its cache, an accelerator wants width.
_CPU_CHUNK_ENTRIES = 2**10
_ACCELERATOR_CHUNK_ENTRIES = 2**22
# A fit keeps some sixty arrays of that size, and should leave most of a device's memory free.
_BYTES_FOR_EACH_ENTRY = 2**11


with jax.ensure_compile_time_eval():
    _OUTSIDE_TRANSFORMATIONS = type(find_top_trace(()))


def chunk_size(entries: int) -> int:
    """How many members to vectorise at once, if each works on `entries` numbers."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return max(1, _CPU_CHUNK_ENTRIES // entries)
    memory = (device.memory_stats() or {}).get("bytes_limit")
    return max(
        1, (memory // _BYTES_FOR_EACH_ENTRY if memory else _ACCELERATOR_CHUNK_ENTRIES) // entries
    )


def block_size(share: float) -> int:
    """How many members make a block, if each is this share of a CPU's fraction of a second."""
    widening = 1 if jax.default_backend() == "cpu" else 256
    return max(1, int(widening / share)) * jax.local_device_count()


def _length(members: Any) -> int:
    return jax.tree.leaves(members)[0].shape[0]


def even_size(length: int, most: int) -> int:
    """The size that cuts `length` into equal parts of at most `most`, with the least padding."""
    return -(-length // -(-length // most))


def _padded(members: Any, size: int) -> Any:
    """Repeat the last member up to a multiple of `size`: a short remainder would compile again."""
    length = _length(members)
    if length % size == 0:
        return members
    indices = np.minimum(np.arange(length + -length % size), length - 1)
    return jax.tree.map(lambda x: x[indices], members)


def chunked_map(function: Callable[[Any], R], members: Any, chunk: int) -> R:
    """Map over the leading axis in compiled code, `chunk` members at a time."""
    length = _length(members)
    size = even_size(length, chunk)
    if size == 1:
        return jax.lax.map(function, members)
    mapped = jax.lax.map(function, _padded(members, size), batch_size=size)
    return jax.tree.map(lambda x: x[:length], mapped)


def sharded_map(function: Callable[[Any], R], members: Any, chunk: int, devices: int) -> R:
    """`chunked_map`, with the members shared among so many of this process's devices."""
    if devices == 1:
        return chunked_map(function, members, chunk)
    split = jax.sharding.PartitionSpec("members")
    mapped = jax.shard_map(
        lambda part: chunked_map(function, part, chunk),
        mesh=jax.sharding.Mesh(jax.local_devices()[:devices], ("members",)),
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )(_padded(members, devices))
    return jax.tree.map(lambda x: x[: _length(members)], mapped)


def usable_devices(*inputs: Any) -> int:
    """Under a caller's transformation, or for arrays that they placed, the placing is theirs."""
    if jax.local_device_count() == 1:
        return 1
    placed = any(
        getattr(x, "committed", False) for x in jax.tree.leaves(inputs) if not is_traced(x)
    )
    return 1 if placed or is_staged() else jax.local_device_count()


def gathered(tree: R) -> R:
    """On the default device and free to move, as the results of one device are."""
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x)), tree)


def is_staged() -> bool:
    """Whether this code runs under a caller's `jit`, `vmap` or `grad`."""
    return type(find_top_trace(())) is not _OUTSIDE_TRANSFORMATIONS


def map_blocks(function: Callable[[Any], R], members: Any, block: int, label: str) -> R:
    """Call a compiled batch function on blocks of members, with a progress bar.

    One compiled loop keeps to one core of a CPU, so the blocks run on a pool of threads.
    """
    length = _length(members)
    if length <= block or is_staged():
        return function(members)
    size = even_size(length, block)

    def launch(start: int) -> R:
        return function(_padded(jax.tree.map(lambda x: x[start : start + size], members), size))

    def finish(start: int) -> R:
        return jax.block_until_ready(launch(start) if start else first)

    first = launch(0)  # compiles once, then runs in the background beside the next blocks
    parts = map_threads(finish, range(0, length, size), label)
    return jax.tree.map(lambda *x: jax.device_put(np.concatenate(x)[:length]), *parts)


def map_threads(function: Callable[[Any], R], items: Sequence[Any], label: str) -> list[R]:
    """Call a function on every item, one at a time for each core, with a progress bar."""
    results = []
    with progress(label, len(items)) as advance:
        for result in each_in_threads(function, items):
            results.append(result)
            advance(1)
    return results


def each_in_threads(function: Callable[[Any], R], items: Sequence[Any]) -> Iterator[R]:
    double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def run(item: Any) -> R:
        with jax.enable_x64(double):  # JAX's contexts are local to a thread
            return function(item)

    one_cpu = jax.default_backend() == "cpu" and jax.local_device_count() == 1
    pool = ThreadPoolExecutor(_cores() if one_cpu else 1)
    try:
        yield from pool.map(run, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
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
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), tree)


def member_keys(key: jax.Array, indices: Any) -> jax.Array:
    """A stream for each member, fixed by its place in the batch and not by the chunking."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
