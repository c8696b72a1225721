"""The one place where a function of one data set becomes a function of many."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from qtomo_jax.numerics.arrays import is_traced, namespace
from qtomo_jax.numerics.progress import progress

R = TypeVar("R")

# Numbers that the lanes of one chunk may hold: a CPU wants its cache, an accelerator wants width.
_CPU_CHUNK_ENTRIES = 2**10
_ACCELERATOR_CHUNK_ENTRIES = 2**22


def chunk_size(entries: int) -> int:
    """How many members to vectorise at once, if each works on `entries` numbers."""
    on_cpu = jax.default_backend() == "cpu"
    return max(1, (_CPU_CHUNK_ENTRIES if on_cpu else _ACCELERATOR_CHUNK_ENTRIES) // entries)


def block_size(share: float) -> int:
    """How many members make a block, if each is this share of a CPU's fraction of a second."""
    widening = 1 if jax.default_backend() == "cpu" else 256
    return max(1, int(widening / share))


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


def map_blocks(function: Callable[[Any], R], members: Any, block: int, label: str) -> R:
    """Call a compiled batch function on blocks of members, with a progress bar.

    One compiled loop keeps to one core of a CPU, so the blocks run on a pool of threads.
    """
    length = _length(members)
    if length <= block or is_traced(members) or isinstance(jnp.zeros(()), Tracer):
        return function(members)
    size = even_size(length, block)

    def run(start: int) -> R:
        part = jax.tree.map(lambda x: x[start : start + size], members)
        return jax.block_until_ready(function(_padded(part, size)))

    first = run(0)  # alone, so that it compiles once
    if is_traced(first):  # the function closes over something being differentiated
        return function(members)
    parts = [first, *map_threads(run, range(size, length, size), label)]
    return jax.tree.map(lambda *x: jax.device_put(np.concatenate(x)[:length]), *parts)


def map_threads(function: Callable[[Any], R], items: Sequence[Any], label: str) -> list[R]:
    """Call a function on every item, one at a time for each core, with a progress bar."""
    double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def run(item: Any) -> R:
        with jax.enable_x64(double):  # JAX's contexts are local to a thread
            return function(item)

    results = []
    pool = ThreadPoolExecutor(_cores() if jax.default_backend() == "cpu" else 1)
    try:
        with progress(label, len(items)) as advance:
            for result in pool.map(run, items):
                results.append(result)
                advance(1)
    finally:
        pool.shutdown(cancel_futures=True)
    return results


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
