"""Measurements as they are named on a command line or in a config."""

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.measurements.mub import mub
from qtomo_jax.measurements.optics import polarisation
from qtomo_jax.measurements.qubits import pauli, tetrahedral

NAMES = "pauli:QUBITS, tetrahedral:QUBITS, mub:DIMENSION or polarisation:H,V,D,R"
_COUNTED = {"pauli": pauli, "tetrahedral": tetrahedral, "mub": mub}


def parse_measurement(text: str) -> Measurement:
    name, _, argument = text.strip().lower().partition(":")
    if name in _COUNTED and argument.isdecimal():
        return _COUNTED[name](int(argument))
    if name in ("polarisation", "polarization") and argument:
        return polarisation([label.strip() for label in argument.split(",")])
    raise InputError(f"measurement: unknown measurement {text!r}. Expected {NAMES}")
