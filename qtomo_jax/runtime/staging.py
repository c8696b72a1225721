"""Code that runs in NumPy on concrete arrays, and in JAX under `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from qtomo_jax.runtime.jax_versions import find_top_trace

C = TypeVar("C")

# The library loads on first use, which may be under `vmap`. A new thread is under nothing.
with ThreadPoolExecutor(1) as _pool:
    _OUTSIDE_TRANSFORMATIONS = type(_pool.submit(find_top_trace, ()).result())


def is_traced(*trees: Any) -> bool:
    if len(trees) == 1 and type(trees[0]) is np.ndarray:
        return False
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_staged() -> bool:
    """Whether this code runs under a caller's `jit`, `vmap` or `grad`."""
    return type(find_top_trace(())) is not _OUTSIDE_TRANSFORMATIONS


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, so that they stay constants; `jax.numpy` for traced ones."""
    return jnp if is_traced(*trees) else np


def array_module() -> Any:
    """`jax.numpy` under a caller's transformation, and otherwise NumPy."""
    return jnp if is_staged() else np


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


def cond(condition: Any, step: Callable[[C], C], carry: C) -> C:
    """`step(carry)` if the condition holds, and otherwise `carry`."""
    if is_staged():
        return jax.lax.cond(condition, step, lambda same: same, carry)
    return step(carry) if condition else carry


def while_loop(going: Callable[[C], Any], step: Callable[[C], C], carry: C) -> C:
    """As `jax.lax.while_loop`."""
    if is_staged():
        return jax.lax.while_loop(going, step, carry)
    while going(carry):
        carry = step(carry)
    return carry
