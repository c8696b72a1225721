"""Loops that run in Python on concrete arrays, and become one compiled loop when traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from qtomo_jax.numerics.arrays import is_staged, is_traced

C = TypeVar("C")


def on_host(tree: Any) -> Any:
    """In NumPy, whose small operations need no compiling. Traced arrays stay as they are."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def scan(step: Callable[[C, Any], tuple[C, Any]], carry: C, items: Any) -> tuple[C, Any]:
    """As `jax.lax.scan`, over the leading axis of one array."""
    if is_staged():
        return jax.lax.scan(step, carry, items)
    results = []
    for item in items:
        carry, result = step(carry, item)
        results.append(result)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *results)


def array_module() -> Any:
    """`jax.numpy` under a caller's transformation, and otherwise NumPy."""
    return jax.numpy if is_staged() else np


def any_lane(flag: jax.Array) -> jax.Array:
    """The flag; under `vmap`, whether any member's is set, as one value that they all share.

    A loop with such a condition keeps one counter for the batch, and JAX then need not copy its
    whole state at each turn. Its body must leave the members that have finished as they are.
    """
    return _any_lane_p.bind(flag)


_any_lane_p = Primitive("any_lane")
_any_lane_p.def_impl(lambda flag: flag)
_any_lane_p.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_any_lane_p, lambda _, flag: [flag])
batching.primitive_batchers[_any_lane_p] = lambda flags, axes: (
    any_lane(flags[0].any(axes[0])),
    None,
)
