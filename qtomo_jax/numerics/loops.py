"""Loops that run in Python on concrete arrays, and become one compiled loop when traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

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
