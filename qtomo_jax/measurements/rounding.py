"""Effects that miss the identity only because their digits were rounded.

Kets typed as 0.7071 are meant to be a basis. Taken as they are they would be lossy detectors, and
their counts Poisson, which gives quite another fit when the settings' totals differ.
"""

import numpy as np

from qtomo_jax.limits import MAX_INSPECTED_ENTRIES
from qtomo_jax.measurements.base import (
    NORMALISATION_TOLERANCE,
    BuiltInMeasurement,
    UsersMeasurement,
    Wrapper,
)
from qtomo_jax.measurements.maps import LinearMap, MatrixMap
from qtomo_jax.numerics.arrays import Flag, Numeric, as_flag
from qtomo_jax.numerics.packed import pack
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.staging import is_traced, namespace

# Numbers copied to three decimals miss by less than this.
MOST_ROUNDING = 5e-3


def identity_error(sums: Numeric) -> Numeric:
    """The largest entry by which any setting's summed effects miss the identity."""
    return abs(sums - np.eye(sums.shape[-1], dtype=np.int8)).max()


def is_rounding(error: Numeric) -> Flag:
    return as_flag((error >= NORMALISATION_TOLERANCE) & (error < MOST_ROUNDING))


@full_precision
def balancing(sums: Numeric, wanted: Flag = True) -> Numeric:
    """S^(−1/2) for sums S near the identity, by Newton's iteration; I if not `wanted`."""
    root = identity = np.eye(sums.shape[-1], dtype=np.int8)
    sums = namespace(sums, wanted).where(wanted, sums, identity)
    for _ in range(4):
        root = root @ (3 * identity - sums @ root @ root) / 2
    return root


def rounding_notes(error: Numeric) -> tuple[str, ...]:
    if is_traced(error) or not is_rounding(error):
        return ()
    return (
        f"The effects of a setting missed the identity by up to {float(error):.1g}. This was taken "
        "for rounding, and they were normalised. If it is a real loss, give it as exposure=.",
    )


def without_rounding(measurement: BuiltInMeasurement) -> BuiltInMeasurement:
    """A user's own measurement, normalised if need be. The library's are as they are built."""
    if type(measurement) is not UsersMeasurement:
        return measurement
    probed = measurement.identity_error()
    entries = np.prod(measurement.shape) * measurement.dim**2
    if is_traced(probed) or not NORMALISATION_TOLERANCE <= probed < 4 * MOST_ROUNDING:
        return measurement
    if entries > MAX_INSPECTED_ENTRIES or is_traced(effects := measurement.dense_effects()):
        return measurement
    error = identity_error(np.asarray(effects).sum(1))
    return Normalised(measurement, np.asarray(error)) if error < MOST_ROUNDING else measurement


class Normalised(Wrapper):
    """Another measurement, with each setting's effects scaled to sum to the identity."""

    identity_error: Numeric

    def dense_effects(self) -> Numeric:
        effects = self.ideal.dense_effects()
        root = balancing(effects.sum(1))[:, None]
        return root @ effects @ root

    def to_linear_map(self) -> LinearMap:
        return MatrixMap(self.dim, self.shape, pack(self.dense_effects()).reshape(-1, self.dim**2))

    def is_normalised(self) -> Flag:
        return True

    def notes(self) -> tuple[str, ...]:
        return rounding_notes(self.identity_error)
