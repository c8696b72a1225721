"""Working precision, and compilation that keeps it."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.numerics.capacity import warn_if_crowded

P = ParamSpec("P")
R = TypeVar("R")

_ARRAYS = (np.ndarray, np.generic, jax.Array)


def epsilon(like: Any = float) -> float:
    """Machine epsilon of an array, or of the caller's default precision."""
    return float(jnp.finfo(jnp.result_type(like)).eps)


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Trace with exact matrix products; accelerators otherwise shorten float32 mantissas."""

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return traced


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """`jax.jit` at full precision, with every leaf that is not an array held static.

    This is `equinox.filter_jit` at a fraction of its dispatch time, which a small fit would feel.
    """

    def run(arrays: list[Any], others: tuple[Any, ...], structure: Any) -> R:
        warn_if_crowded()
        leaves = [a if b is None else b for a, b in zip(arrays, others, strict=True)]
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return full_precision(cast("Callable[..., R]", function))(*args, **kwargs)

    run.__name__ = run.__qualname__ = function.__name__
    jitted = jax.jit(run, static_argnums=(1, 2))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [x if isinstance(x, _ARRAYS) else None for x in leaves]
        others = tuple(x if a is None else None for x, a in zip(leaves, arrays, strict=True))
        return jitted(arrays, others, structure)

    return call
