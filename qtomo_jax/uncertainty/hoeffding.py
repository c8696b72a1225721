"""One operator's expectation as a sum over the counts, and Hoeffding's bound on that sum."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.measurements.frame import Frame, as_frame
from qtomo_jax.measurements.maps import Table
from qtomo_jax.model.data import Data
from qtomo_jax.noise.base import LinearEstimate
from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_part


@compiled_part
def linear_estimate(log_odds: Scalar, data: Data, operator: Array) -> LinearEstimate:
    """The lower bound fails with a probability of at most exp(−log_odds)."""
    frame = as_frame(data.measurement)
    exposure = jnp.broadcast_to(data.noise.exposure(data), frame.shape)
    possible = (frame.linear_map.tabulate(frame.uniform) > 0) & (exposure > 0)
    expand = functools.partial(_slopes, frame, exposure)
    *found, bound, determined = data.noise.linear_estimate(
        data, operator, expand, possible, log_odds
    )
    value, error = (jnp.where(determined, x, jnp.nan) for x in found)
    bound = jnp.where(determined, bound, eigvalsh(operator)[0])
    return LinearEstimate(value, error, bound, determined)


def _slopes(frame: Frame, exposure: Table, operator: Packed) -> tuple[Table, Array]:
    """The c with Σ c · exposure · E = operator that linear inversion uses, and if any exist."""
    linear_map, spans = frame.linear_map, frame.spans(exposure > 0)
    weights = linear_map.arrange(exposure)

    def expectation(values: Array) -> Array:
        return jnp.vdot(operator, frame.inverse(values, weights, 0.0, spans).solution)

    coefficients = jax.grad(expectation)(jnp.zeros_like(weights))
    missed = jnp.linalg.norm(linear_map.adjoint(coefficients) - operator)
    slopes = linear_map.tabulate(coefficients) / jnp.where(exposure > 0, exposure, 1)
    return slopes, missed <= epsilon() ** 0.4 * jnp.linalg.norm(operator)
