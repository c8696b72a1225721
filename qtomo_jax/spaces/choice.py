"""The one place where a space is chosen."""

from qtomo_jax.measurements.base import Measurement
from qtomo_jax.spaces.states import States


def space_for(measurement: Measurement, rank: int | None = None) -> States:
    """What a measurement's counts are evidence about, within any limit on the rank."""
    return States(tuple(measurement.dims), rank or measurement.dim)
