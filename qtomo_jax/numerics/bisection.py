"""Bisection to the last digit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def halvings(limit: Array | None = None) -> Array | int:
    """How many steps reach the last digit, or a caller's limit if that is fewer."""
    needed = jnp.finfo(jnp.result_type(float)).nmant + 6
    return needed if limit is None else jnp.minimum(limit, needed)


def bisect(
    is_below: Callable[[Array], Array], low: Array, high: Array, limit: Array | None = None
) -> Array:
    """The place where `is_below` turns false, in at most `limit` steps."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = is_below(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return jax.lax.fori_loop(0, halvings(limit), halve, (low, high))[1]
