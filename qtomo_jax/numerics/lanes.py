"""Batches on a CPU: one program for every length, whose lanes do not wait for the slowest.

A block has a fixed size, and the program is told how many of its members are real. Before each turn
of a long loop, the members that have not finished are moved together, and only they take the turn.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Int

from qtomo_jax.numerics import batching
from qtomo_jax.numerics.stages import Loop, Straight, look_up, stages

R = TypeVar("R")
Count = Int[Array, ""]


def map_fixed_blocks(
    function: Callable[[Any, np.int32], R], members: Any, size: int, label: str
) -> R:
    """Call `function(block, count)` on blocks of `size`, of which the first `count` are real."""
    members = jax.tree.map(np.asarray, members)
    length, cores = batching.batch_length(members), batching.cores()
    blocks = -(-length // size)
    if 2 * length > size:  # enough to occupy every core
        blocks = min(length, blocks + -blocks % cores)

    def run(places: np.ndarray) -> R:
        rows = np.minimum(places[0] + np.arange(size), places[-1])
        found = function(jax.tree.map(lambda x: x[rows], members), np.int32(len(places)))
        return jax.tree.map(lambda x: np.asarray(x)[: len(places)], found)

    parts = np.array_split(np.arange(length), blocks)
    found = batching.map_threads(run, parts, label) if blocks > 1 else [run(parts[0])]
    return batching.gathered(jax.tree.map(lambda *x: np.concatenate(x), *found))


def map_first(function: Callable[[Any], R], members: Any, count: Count, lanes: int) -> R:
    """Map over the first `count` members in compiled code. The results of the others mean nothing.

    The block's size must be a multiple of `lanes`.
    """
    size = batching.batch_length(members)
    example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), members)
    closed, result = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr = closed.jaxpr
    common, varying = stages(jaxpr, cut_even_loops=False)
    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    values |= zip(common.outputs, common(look_up(values, common.inputs)), strict=True)
    values |= zip(jaxpr.invars, jax.tree.leaves(members), strict=True)
    own = set(jaxpr.invars)

    def columns(atoms: Any) -> list[_Column]:
        pairs = zip(look_up(values, atoms), atoms, strict=True)
        return [_Column(x, not isinstance(atom, Literal) and atom in own) for x, atom in pairs]

    for stage in varying:
        inputs = columns(stage.inputs)
        if isinstance(stage, Straight):
            found = _in_chunks(stage, inputs, stage, jnp.arange(size), count, lanes)
        else:
            found = _looped(stage, inputs, size, count, lanes)
        values |= zip(stage.outputs, found, strict=True)
        own.update(stage.outputs)
    return jax.tree.structure(result).unflatten([x.whole(size) for x in columns(jaxpr.outvars)])


class _Column:
    """A value that each member has of its own, on a leading axis, or that all share."""

    def __init__(self, value: Any, is_own: bool = True) -> None:
        self.value, self.is_own = value, is_own

    def whole(self, size: int) -> Array:
        shape = (size, *np.shape(self.value))
        return self.value if self.is_own else jnp.broadcast_to(self.value, shape)


def _looped(loop: Loop, inputs: list[_Column], size: int, count: Count, lanes: int) -> list[Array]:
    fixed, first = loop.split(inputs)
    places = jnp.arange(size)

    def going(state: list[Array]) -> Array:
        axes = [0 if x.is_own else None for x in fixed]
        return jax.vmap(loop.going, (axes, 0))([x.value for x in fixed], state) & (places < count)

    def step(inputs: list[Any]) -> list[Array]:
        return loop.step(*loop.split(inputs))

    def turn(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        active, state = carry
        order, rank = jnp.argsort(~active, stable=True), jnp.cumsum(active) - 1
        moved = _in_chunks(step, [*fixed, *map(_Column, state)], loop, order, active.sum(), lanes)
        state = [
            jax.vmap(jax.lax.select)(active, new.at[rank].get(mode="clip"), old)
            for new, old in zip(moved, state, strict=True)
        ]
        return going(state), state

    state = [x.whole(size) for x in first]
    return jax.lax.while_loop(lambda carry: carry[0].any(), turn, (going(state), state))[1]


def _in_chunks(
    function: Callable[[list[Any]], list[Array]],
    inputs: list[_Column],
    stage: Straight | Loop,
    order: Int[Array, " size"],
    count: Count,
    lanes: int,
) -> list[Array]:
    """Row i of each result belongs to the member `order[i]`."""
    own = [x for x in inputs if x.is_own]

    def one(rows: list[Array]) -> list[Array]:
        remaining = iter(rows)
        return function([next(remaining) if x.is_own else x.value for x in inputs])

    def chunk(number: Array, results: list[Array]) -> list[Array]:
        # Spare lanes repeat the last member, so that they take no longer than it does.
        members = order[jnp.minimum(number * lanes + jnp.arange(lanes), count - 1)]
        rows = [x.value.at[members].get(mode="promise_in_bounds") for x in own]
        if lanes == 1:  # `vmap` would run both branches of every `cond`
            found = [x[None] for x in one([x[0] for x in rows])]
        else:
            found = jax.vmap(one, axis_size=lanes)(rows)
        return [
            jax.lax.dynamic_update_slice_in_dim(whole, part, number * lanes, 0)
            for whole, part in zip(results, found, strict=True)
        ]

    empty = [jax.lax.empty((len(order), *x.aval.shape), x.aval.dtype) for x in stage.outputs]
    return jax.lax.fori_loop(0, -(-count // lanes), chunk, empty)
