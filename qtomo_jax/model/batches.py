"""Applying a function of one data set to a batch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.measurements.rotations import Rotations
from qtomo_jax.model.data import TABLES, Data, assembled
from qtomo_jax.noise.base import NoiseModel
from qtomo_jax.runtime import batching
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.programs import compiled, compiled_briefly, compiled_part
from qtomo_jax.runtime.staging import is_staged, on_host

R = TypeVar("R")

# Counts × passes in one block of a long batch: a fraction of a second.
_BLOCK_WORK = 2**23
_OVERHEAD_ENTRIES = 64
_REDONE_AT_ONCE = 8
_LONG_WORK, _BRIEF_WORK = 2, 2**-3  # in blocks


def effort(data: Data) -> int:
    """The cost of one pass over one data set, in counts."""
    return math.prod(data.measurement.shape) + _OVERHEAD_ENTRIES


def work(data: Data, passes: float) -> float:
    """The effort of so many passes over one data set, in blocks."""
    return effort(data) * passes / _BLOCK_WORK


def is_long(data: Data, passes: float) -> bool:
    """Whether this work on one data set runs part by part, to show progress and to take Ctrl-C."""
    return work(data, passes) >= _LONG_WORK and not is_staged()


def is_short(data: Data, passes: float) -> bool:
    """Whether so many passes over one data set are too quick to repay optimised compilation."""
    return work(data, passes) <= _BRIEF_WORK


def map_data_sets(
    function: Callable[..., R],
    method: Any,
    data: Data,
    *,
    passes: float,
    label: str,
    lanes: int | None = None,
    first: int = 0,
    is_brief: bool = False,
    **inputs: Any,
) -> R:
    """`function(method, one data set, **inputs)`, compiled, with the batch axes on every result.

    An input is None, a matrix, or a batch of matrices. One named `key` is split among the members,
    which are numbered from `first`. If it `is_brief`, a small job is compiled without optimising.
    Long work is not compiled whole, so the function should consist of `compiled_part`s.
    """
    batch, each, in_parts = data.batch_shape, work(data, passes), is_long(data, passes)
    is_brief = is_brief and is_short(data, passes * math.prod(batch))
    inputs |= {name: getattr(data, name) for name in TABLES}
    job = _Job(function, method, data.measurement, data.noise, inputs)
    if not batch:
        return (_in_parts if in_parts else _briefly if is_brief else _whole)(job, {})
    members = {
        name: batching.flatten_batch(inputs.pop(name), batch, 2)
        for name, array in list(inputs.items())
        if array is not None and array.ndim > 2
    }
    if inputs.get("key") is not None:
        members["index"] = np.arange(first, first + math.prod(batch), dtype=np.uint32)
    if in_parts and batching.is_one_cpu():
        members = on_host(members)
        rows = [{name: x[i] for name, x in members.items()} for i in range(math.prod(batch))]
        found = batching.map_threads(lambda row: on_host(_in_parts(job, row)), rows, label)
        results = batching.gathered(jax.tree.map(lambda *x: np.stack(x), *found))
    else:
        lanes = lanes or batching.chunk_size(math.prod(data.measurement.shape))
        options = {"lanes": lanes, "block": batching.block_size(each), "is_brief": is_brief}
        results = batching.map_batch(
            _on_member, job, members, label=label, prepare=_framed, **options
        )
    return batching.restore_batch(results, batch)


class _Job(NamedTuple):
    """What all the data sets share."""

    function: Callable[..., Any]
    method: Any
    measurement: Any
    noise: NoiseModel
    inputs: dict[str, Any]


def _framed(job: _Job) -> _Job:
    return job._replace(measurement=_frame(job.measurement))


@compiled_part
def _frame(measurement: Any) -> Any:
    """`Rotations` in the place of the measurement are for work that needs no frame."""
    return measurement if isinstance(measurement, Rotations) else as_frame(measurement)


def _on_member(job: _Job, member: dict[str, Any]) -> Any:
    inputs = job.inputs | member
    if "index" in inputs:
        inputs["key"] = jax.random.fold_in(inputs["key"], inputs.pop("index"))
    tables = [inputs.pop(name) for name in TABLES]
    return job.function(job.method, assembled(job.measurement, job.noise, *tables), **inputs)


def _alone(job: _Job, member: dict[str, Any]) -> Any:
    return _on_member(_framed(job), member)


_whole, _briefly, _in_parts = compiled(_alone), compiled_briefly(_alone), full_precision(_alone)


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
