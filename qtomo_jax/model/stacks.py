"""Batches whose members have measurements of their own, as stacking or `vmap` makes them.

Such a `Data` has leading axes on every array, and only a member of it is a measurement that the
rest of the library can use. So each function is mapped over the members here, at its entrance.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from qtomo_jax.errors import InputError, held_warnings, warn
from qtomo_jax.model.batches import work
from qtomo_jax.model.data import Data, member_of, replace, stack_shape, unlabelled
from qtomo_jax.numerics.arrays import check_key
from qtomo_jax.runtime import batching
from qtomo_jax.runtime.progress import progress
from qtomo_jax.runtime.staging import is_staged, namespace, on_host

P = ParamSpec("P")
R = TypeVar("R")


def for_checks(data: Any) -> Data:
    """All the counts, with the first member's measurement. It has their sizes and their kind."""
    if not stack_shape(data):
        return data
    return replace(member_of(data, 0), counts=data.counts, exposure=None, background=None)


def map_stack(
    function: Callable[..., R],
    shared: Any,
    data: Data,
    *,
    passes: float,
    lanes: int,
    key: Any = None,
    **matrices: Any,
) -> R:
    """`function(shared, member, **inputs)` in one program. The matrices broadcast to the batch."""
    stack, batch = stack_shape(data), data.batch_shape
    each = math.prod(batch[len(stack) :])
    inputs = jax.tree.map(lambda x: _broadcast(x, batch), matrices)
    members = _flattened((unlabelled(data), inputs), stack), np.arange(math.prod(stack))
    block = batching.block_size(each * work(for_checks(data), passes))
    sizes: Any = {"lanes": max(1, lanes // each), "block": block, "label": "Data sets"}
    found = batching.map_batch(_on_member, (function, shared, key), members, **sizes)
    return batching.restore_batch(found, stack)


def _broadcast(matrix: Any, batch: tuple[int, ...]) -> Any:
    return namespace(matrix).broadcast_to(matrix, batch + matrix.shape[-2:])


def _flattened(tree: Any, stack: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(stack) :]), on_host(tree))


def _on_member(job: tuple[Any, ...], member: tuple[Any, ...]) -> Any:
    (function, shared, key), ((data, inputs), number) = job, member
    keys = {} if key is None else {"key": jax.random.fold_in(key, number)}
    return function(shared, data, **inputs, **keys)


def member_by_member(function: Callable[P, R]) -> Callable[P, R]:
    """The decorator of a public function of `data`, whose work on one member is a batch already.

    Outside `jit` the members are taken in turn, so that each is checked, and they share programs.
    """
    signature = inspect.signature(function)
    place = list(signature.parameters).index("data")

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        data: Any = args[place] if len(args) > place else kwargs.get("data")
        if not (stack := stack_shape(data)):
            return function(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments

        def one(member: Data, number: Any) -> R:
            key = given.get("key")
            keys = {} if key is None else {"key": jax.random.fold_in(check_key(key), number)}
            return function(**given | {"data": member} | keys)  # pyright: ignore[reportCallIssue]

        if is_staged():
            members = _flattened(unlabelled(data), stack), np.arange(math.prod(stack))
            return batching.restore_batch(jax.lax.map(lambda x: one(*x), members), stack)
        return batching.restore_batch(_in_turn(one, data), stack)

    return call


def _in_turn(function: Callable[[Data, int], R], data: Data) -> R:
    count, results, warned = math.prod(stack_shape(data)), [], {}
    with progress("Data sets", count) as advance:
        for number in range(count):
            with held_warnings() as causes:
                results.append(on_host(function(member_of(data, number), number)))
            warned |= {number: ". ".join(causes)} if causes else {}
            advance(1)
    if warned:
        warn(f"{len(warned):,} of the stacked members, first {min(warned)}: {warned[min(warned)]}")
    try:
        return batching.gathered(jax.tree.map(lambda *x: np.stack(x), *results))
    except ValueError:
        raise InputError(
            "data: its members' results differ in size or in noise model, and cannot be stacked. "
            "Give resamples=, or take the members one at a time as data[i]"
        ) from None
