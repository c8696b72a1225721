"""Keeping a figure of merit inside its range, and honest outside its domain."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qtomo_jax.numerics.arrays import with_value
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.states.convert import STATE_TOLERANCE, Rho

Metric: TypeAlias = Float[Array, "*batch"]


def snap(value: Metric, *ends: float) -> Metric:
    """Move a value that is within rounding of an end of its range onto that end."""
    snapped = value
    for end in ends:
        snapped = jnp.where(jnp.abs(value - end) < 32 * epsilon(value), end, snapped)
    return with_value(value, snapped)


def is_positive(rho: Rho) -> Bool[Array, "*batch"]:
    return eigvalsh(jax.lax.stop_gradient(rho))[..., 0] >= -STATE_TOLERANCE


def if_positive(rho: Rho, value: Metric) -> Metric:
    return value * jnp.where(is_positive(rho), 1, jnp.nan)
