"""Bisection to the last digit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def bisect(is_below: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The place where `is_below` turns false."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = is_below(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 6, halve, (low, high))[1]
