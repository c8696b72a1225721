"""The one test for a qubit counted along x, y and z, which has methods of its own."""

from qtomo_jax.measurements.efficiency import Depolarised
from qtomo_jax.measurements.frame import Frame
from qtomo_jax.measurements.qubits import Pauli
from qtomo_jax.model.data import Data
from qtomo_jax.numerics.arrays import Numeric


def cartesian_radius(data: Data) -> Numeric | None:
    """The factor by which the detectors shrink the Bloch vector, or None for any other data."""
    measurement, radius = data.measurement, 1.0
    if measurement.shape != (3, 2) or not data.noise.has_shots or data.background is not None:
        return None
    while isinstance(measurement, Frame | Depolarised):
        if isinstance(measurement, Depolarised):
            radius = radius * measurement.efficiency.reshape(())
        measurement = measurement.ideal
    return radius if type(measurement) is Pauli else None
