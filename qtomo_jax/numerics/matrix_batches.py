"""Functions of matrices, over batches of any length in bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from qtomo_jax.numerics import batching
from qtomo_jax.numerics.devices import Spread, current_spread
from qtomo_jax.numerics.programs import compiled, compiled_briefly

P = ParamSpec("P")
R = TypeVar("R")

# A batch with at most this many matrix elements is computed in one call.
_BLOCK_ENTRIES = 2**20
_CHUNK_ENTRIES = 2**14


def compiled_in_blocks(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function whose arrays are matrices with batch axes that broadcast."""
    whole = compiled_briefly(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        batches: dict[int, Any] = {i: x for i, x in enumerate(args) if getattr(x, "ndim", 0) > 2}
        shape = np.broadcast_shapes(*(x.shape for x in batches.values()))
        if not batches or math.prod(shape) <= _BLOCK_ENTRIES:
            return whole(*args, **kwargs)
        batch, entries, spread = shape[:-2], math.prod(shape[-2:]), current_spread(args)
        members = {i: batching.flatten_batch(x, batch, 2) for i, x in batches.items()}
        shared = [None if i in batches else x for i, x in enumerate(args)]
        lanes, block = light_sizes(entries)
        found = batching.map_blocks(
            lambda part: _each(function, shared, kwargs, part, lanes, spread),
            members,
            block,
            "Figures",
        )
        return batching.restore_batch(found, batch)

    return call


def light_sizes(entries: int) -> tuple[int, int]:
    """The lanes of a chunk and the members of a block, for a few passes over `entries` numbers."""
    lanes = max(batching.chunk_size(entries), _CHUNK_ENTRIES // entries)
    return lanes, batching.block_size(entries / _BLOCK_ENTRIES)


@compiled
def _each(
    function: Callable[..., R],
    shared: list[Any],
    options: dict[str, Any],
    members: dict[int, Any],
    lanes: int,
    spread: Spread | None,
) -> R:
    def one(member: dict[int, Any]) -> R:
        return function(*(member.get(i, x) for i, x in enumerate(shared)), **options)

    return batching.map_members(one, members, lanes, spread)
