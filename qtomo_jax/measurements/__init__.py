"""Measurements: linear maps from a state to the probabilities of outcomes."""

from qtomo_jax.measurements.after_channel import with_channel
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.measurements.dense import from_effects, from_kets
from qtomo_jax.measurements.detectors import accidentals, with_crosstalk, with_readout
from qtomo_jax.measurements.efficiency import with_efficiency
from qtomo_jax.measurements.modes import displaced_parity
from qtomo_jax.measurements.mub import mub
from qtomo_jax.measurements.optics import polarisation, waveplates
from qtomo_jax.measurements.processes import detector, pauli_process, process
from qtomo_jax.measurements.qubits import pauli, tetrahedral
from qtomo_jax.measurements.tensor import tensor_product

__all__ = [
    "Measurement",
    "accidentals",
    "detector",
    "displaced_parity",
    "from_effects",
    "from_kets",
    "mub",
    "pauli",
    "pauli_process",
    "polarisation",
    "process",
    "tensor_product",
    "tetrahedral",
    "waveplates",
    "with_channel",
    "with_crosstalk",
    "with_efficiency",
    "with_readout",
]
