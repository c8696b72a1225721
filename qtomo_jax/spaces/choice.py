"""The one place where a space is chosen."""

from qtomo_jax.measurements.base import Measurement, unknown_of
from qtomo_jax.spaces.channels import Channels
from qtomo_jax.spaces.states import States


def space_for(measurement: Measurement, rank: int | None = None) -> States:
    """What a measurement's counts are evidence about, within any limit on the rank."""
    unknown, shape = unknown_of(measurement), (tuple(measurement.dims), rank or measurement.dim)
    # With Poisson counts a Choi matrix may have any scale, and is searched just as a state is.
    return Channels(*shape, unknown=unknown) if unknown.fixes_marginal else States(*shape)
