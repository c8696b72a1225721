"""The one place where a function of one data set becomes a function of many.

A batch is cut into blocks, each of which is one call of a program and takes a fraction of a second.
A program works through its block in chunks, whose members are vectorised as lanes.
"""

import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.runtime import devices
from qtomo_jax.runtime.devices import Spread
from qtomo_jax.runtime.programs import compiled, compiled_briefly
from qtomo_jax.runtime.progress import progress
from qtomo_jax.runtime.staging import is_staged, is_traced, namespace, on_host

P = ParamSpec("P")
R = TypeVar("R")

# Numbers in the lanes of one chunk: a CPU wants its cache, and an accelerator wants width.
_CPU_CHUNK_ENTRIES = 2**11
_ACCELERATOR_CHUNK_ENTRIES = 2**22
_CHUNKS_IN_BLOCK = 16
# Numbers in a chunk and in a block of light work, such as a figure of merit of many matrices.
_LIGHT_CHUNK_ENTRIES, _LIGHT_BLOCK_ENTRIES = 2**14, 2**20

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


def light_sizes(entries: int) -> dict[str, Any]:
    """The `lanes` and the `block` of `map_batch`, for a few passes over `entries` numbers."""
    lanes = max(chunk_size(entries), _LIGHT_CHUNK_ENTRIES // entries)
    return {"lanes": lanes, "block": block_size(entries / _LIGHT_BLOCK_ENTRIES)}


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
    if size == length:
        return jax.vmap(function)(members)
    if size == 1:  # `vmap` would run both branches of every `cond`
        return jax.lax.map(function, members)
    mapped = jax.lax.map(function, _padded(members, size), batch_size=size)
    return jax.tree.map(lambda x: x[:length], mapped)


def map_members(
    function: Callable[[Any], R], members: Any, chunk: int, spread: Spread | None = None
) -> R:
    """`chunked_map`, in chunks that fit a device's memory, and shared among `spread`'s devices."""

    def on_one_device(part: Any) -> R:
        lanes = devices.affordable_lanes(function, part, min(chunk, batch_length(part)))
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
    return jax.device_put(arrays) if devices.fits_on_device(arrays) else arrays


def map_batch(
    function: Callable[[Any, Any], R],
    shared: Any,
    members: Any,
    *,
    lanes: int,
    block: int,
    label: str,
    prepare: Callable[[Any], Any] | None = None,
    is_brief: bool = False,
) -> R:
    """`function(shared, member)` for each member on the leading axis, compiled.

    `prepare(shared)` is worked out once for each block, and then takes the place of `shared`.
    """
    program = functools.partial(_map_briefly if is_brief else _map, function, prepare, shared)
    if is_staged() or not is_one_cpu():
        spread = devices.current_spread(shared)
        return map_blocks(lambda part: program(part, None, lanes, spread), members, block, label)
    # The block has one size and is told how many members are real, so that one program serves
    # batches of every length. Only a short batch of costly members gets a program of its own.
    lanes, length = min(lanes, block), batch_length(members)
    chunks = min(block // lanes, _CHUNKS_IN_BLOCK)
    if length < lanes and chunks < _CHUNKS_IN_BLOCK:
        lanes, chunks = length, 1
    return _in_blocks(
        lambda part, count: program(part, count, lanes, None), members, lanes, chunks, label
    )


def _mapped(
    function: Callable[[Any, Any], R],
    prepare: Callable[[Any], Any] | None,
    shared: Any,
    members: Any,
    count: Any,
    lanes: int,
    spread: Spread | None,
) -> R:
    """With a `count`, the results of the members beyond it mean nothing."""
    one = functools.partial(function, shared if prepare is None else prepare(shared))
    if count is None:
        return map_members(one, members, lanes, spread)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def chunk(first: Any) -> R:
        # Spare lanes repeat the last member, so that they take no longer than it does.
        rows = jnp.minimum(first + jnp.arange(lanes), count - 1)
        return chunked_map(one, jax.tree.map(lambda x: x[rows], members), lanes)

    def fill(carry: tuple[Any, R]) -> tuple[Any, R]:
        first, results = carry
        insert = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return first + lanes, jax.tree.map(insert, results, chunk(first))

    first, size = jnp.int32(0), batch_length(members)
    shapes = chunk.eval_shape(first)
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.while_loop(lambda carry: carry[0] < count, fill, (first, empty))[1]


_map, _map_briefly = compiled(_mapped), compiled_briefly(_mapped)


def map_blocks(function: Callable[[Any], R], members: Any, block: int, label: str) -> R:
    """Call a function of a batch on equal blocks that fit in memory, with a progress bar."""
    if is_staged():
        return function(members)
    length, parts = batch_length(members), _device_count()
    most = devices.affordable_block(function, members, min(block, length), parts)
    return _in_blocks(lambda part, _: function(part), members, even_size(length, most), 1, label)


def _in_blocks(
    function: Callable[[Any, Any], R], members: Any, lanes: int, chunks: int, label: str
) -> R:
    """Call `function(block, count)` on blocks of one size, whose first `count` members are real.

    One program keeps to one core of a CPU, so the blocks run on a pool of threads. If a block
    runs out of memory, it and all later ones are halved.
    """
    members, length, most = on_host(members), batch_length(members), lanes * chunks

    def run_block(places: np.ndarray, size: int) -> R:
        rows = np.minimum(places[0] + np.arange(size), places[-1])
        found = function(jax.tree.map(lambda x: x[rows], members), np.int32(len(places)))
        # Results wait on the host, or a long batch would fill the device with them.
        return jax.tree.map(lambda x: np.asarray(x)[: len(places)], found)

    def run(places: np.ndarray) -> R:
        """A closure that called itself would keep `members` until the garbage collector ran."""
        nonlocal most
        done = []
        while len(places):
            size = most
            try:
                done.append(run_block(places[:size], size))
                places = places[size:]
            except (RuntimeError, ValueError) as error:
                if size == 1 or chunks > 1 or not devices.is_out_of_memory(error):
                    raise
                most = -(-size // 2)
        return _joined(done) if len(done) > 1 else done[0]

    blocks = -(-length // most)
    if chunks > 1 and length > 2 * lanes:  # enough to occupy every core
        blocks = min(length, blocks + -blocks % cores())
    parts = np.array_split(np.arange(length), blocks)
    return gathered(_joined(map_threads(run, parts, label)) if blocks > 1 else run(parts[0]))


def _joined(parts: list[R]) -> R:
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def compiled_in_blocks(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function whose arrays are matrices with batch axes that broadcast."""
    whole = compiled_briefly(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        batches: dict[int, Any] = {i: x for i, x in enumerate(args) if getattr(x, "ndim", 0) > 2}
        shape = np.broadcast_shapes(*(x.shape for x in batches.values()))
        if not batches or math.prod(shape) <= _LIGHT_BLOCK_ENTRIES:
            return whole(*args, **kwargs)
        members = {i: flatten_batch(x, shape[:-2], 2) for i, x in batches.items()}
        shared = function, [None if i in batches else x for i, x in enumerate(args)], kwargs
        sizes = light_sizes(math.prod(shape[-2:]))
        found = map_batch(_on_matrices, shared, members, label="Figures", **sizes)
        return restore_batch(found, shape[:-2])

    return call


def _on_matrices(shared: tuple[Any, ...], member: dict[int, Any]) -> Any:
    function, args, kwargs = shared
    return function(*(member.get(i, x) for i, x in enumerate(args)), **kwargs)


@jax.custom_batching.custom_vmap
def any_lane(flag: jax.Array) -> jax.Array:
    """The flag; under `vmap`, whether any member's is set, as one value that they all share.

    A loop with such a condition keeps one counter for the batch, and JAX then need not copy its
    whole state at each iteration. Its body must leave the members that have finished as they are.
    """
    return flag


any_lane.def_vmap(lambda size, is_batched, flags: (any_lane(flags.any()), False))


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
