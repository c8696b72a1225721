"""Working precision."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

P = ParamSpec("P")
R = TypeVar("R")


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


def is_single() -> bool:
    """Whether the caller's default precision is float32."""
    return epsilon() > 1e-10


def precision_name() -> str:
    return "single" if is_single() else "double"
