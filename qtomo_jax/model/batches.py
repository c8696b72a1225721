"""Applying a function of one data set to a batch."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.data import TABLES, Data, replace
from qtomo_jax.numerics import batching
from qtomo_jax.numerics.devices import Spread, current_spread
from qtomo_jax.numerics.programs import compiled

R = TypeVar("R")

# Counts × passes in one block of a long batch: a fraction of a second.
_BLOCK_WORK = 2**23
_OVERHEAD_ENTRIES = 64
_REDONE_AT_ONCE = 8


def effort(data: Data) -> int:
    """The cost of one pass over one data set, in counts."""
    return math.prod(data.measurement.shape) + _OVERHEAD_ENTRIES


def work(data: Data, passes: float) -> float:
    """The effort of so many passes over one data set, in blocks."""
    return effort(data) * passes / _BLOCK_WORK


def map_data_sets(
    function: Callable[..., R],
    method: Any,
    data: Data,
    *,
    passes: float,
    label: str,
    lanes: int | None = None,
    first: int = 0,
    **inputs: Any,
) -> R:
    """`function(method, one data set, **inputs)`, compiled, with the batch axes on every result.

    An input is None, a matrix, or a batch of matrices. One named `key` is split among the members,
    which are numbered from `first`.
    """
    batch = data.batch_shape
    inputs |= {name: getattr(data, name) for name in TABLES}
    shell = replace(data, counts=None, exposure=None, background=None, names=None, notes=())
    if not batch:
        return _single(function, method, shell, inputs)
    members = {
        name: batching.flatten_batch(inputs.pop(name), batch, 2)
        for name, array in list(inputs.items())
        if array is not None and array.ndim > 2
    }
    if inputs.get("key") is not None:
        members["index"] = np.arange(first, first + math.prod(batch), dtype=np.uint32)
    lanes = lanes or batching.chunk_size(math.prod(data.measurement.shape))
    spread = current_spread(method)

    def block(part: dict[str, Any]) -> R:
        return _members(function, method, shell, inputs, part, lanes, spread)

    results = batching.map_blocks(block, members, batching.block_size(work(data, passes)), label)
    return batching.restore_batch(results, batch)


def redo_members(
    function: Callable[[Data, Any], R], results: R, chosen: np.ndarray, data: Data, matrices: Any
) -> R:
    """`results`, with the chosen data sets' replaced by `function(those, their matrices)`."""
    batch = data.batch_shape
    if not batch:
        return function(data, matrices)
    places = np.flatnonzero(chosen)
    # Groups of one size share one compiled program, however many there are.
    size = min(chosen.size, _REDONE_AT_ONCE)
    groups = [
        np.unravel_index(x, batch) for x in np.resize(places, (-(-len(places) // size), size))
    ]

    def redo(group: tuple[np.ndarray, ...]) -> R:
        if matrices is None or matrices.ndim == 2:
            return function(data[group], matrices)
        return function(data[group], np.broadcast_to(matrices, batch + matrices.shape[-2:])[group])

    def merged(old: Any, *new: Any) -> Any:
        whole = np.array(old)
        for group, part in zip(groups, new, strict=True):
            whole[group] = part
        return whole

    first = redo(groups[0])  # compiles once, before the threads start
    others = batching.map_threads(redo, groups[1:], "Hard fits")
    return batching.gathered(jax.tree.map(merged, results, first, *others))


def framed(data: Data) -> Data:
    return replace(data, measurement=as_frame(data.measurement))


def _call(function: Callable[..., R], method: Any, shell: Data, inputs: dict[str, Any]) -> R:
    tables = {name: inputs.pop(name) for name in TABLES}
    arrays = {name: x if x is None else jnp.asarray(x, float) for name, x in tables.items()}
    return function(method, replace(shell, **arrays), **inputs)


@compiled
def _single(function: Callable[..., R], method: Any, shell: Data, inputs: dict[str, Any]) -> R:
    return _call(function, method, framed(shell), inputs)


@compiled
def _members(
    function: Callable[..., R],
    method: Any,
    shell: Data,
    shared: dict[str, Any],
    members: dict[str, Any],
    lanes: int,
    spread: Spread | None,
) -> R:
    shell = framed(shell)
    if "index" in members:
        members["key"] = batching.member_keys(shared.pop("key"), members.pop("index"))
    return batching.map_members(
        lambda member: _call(function, method, shell, shared | member), members, lanes, spread
    )
