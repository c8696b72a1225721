"""Measurements as they are named on a command line or in a config."""

from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.measurements.mub import mub
from qtomo_jax.measurements.optics import polarisation, waveplates
from qtomo_jax.measurements.processes import pauli_process
from qtomo_jax.measurements.qubits import pauli, tetrahedral

NAMES = "pauli:QUBITS, tetrahedral:QUBITS, mub:DIMENSION, polarisation:H,V,D,R or "
NAMES += "waveplates:FROM:TO:STEP"
_MOST_ANGLES = 100
_COUNTED = {"pauli": pauli, "tetrahedral": tetrahedral, "mub": mub}


def parse_measurement(text: str, right: str = "-i", **convention: str) -> Measurement:
    name, _, argument = text.strip().lower().partition(":")
    if name in _COUNTED and argument.isdecimal():
        return _COUNTED[name](int(argument))
    if name in ("polarisation", "polarization") and argument:
        return polarisation([label.strip() for label in argument.split(",")], right=right)
    if name == "waveplates":
        return _grid(argument, convention)
    raise InputError(f"measurement: unknown measurement {text!r}. Expected {NAMES}")


def parse_experiment(text: str) -> Measurement:
    """As `parse_measurement`, for a study, whose subject may also be a gate."""
    name, _, argument = text.strip().lower().partition(":")
    if name == "process" and argument.isdecimal():
        return pauli_process(int(argument))
    try:
        return parse_measurement(text)
    except InputError as error:
        raise InputError(f"{error}. For a gate, give process:QUBITS") from None


def _grid(argument: str, convention: dict[str, Any]) -> Measurement:
    """Both plates of one photon over the same angles, before a beam splitter."""
    try:
        first, last, step = map(float, argument.split(":"))
        count = int((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        count = first = step = 0
    if not 1 < count <= _MOST_ANGLES:
        raise InputError(
            f"measurement: expected waveplates:FROM:TO:STEP in degrees, with 2 to {_MOST_ANGLES} "
            f"angles, such as waveplates:0:45:5; got {argument!r}"
        )
    angles = np.radians(first + step * np.arange(count))
    pairs = np.stack(np.meshgrid(angles, angles, indexing="ij"), -1).reshape(-1, 2)
    return waveplates(pairs, both_ports=True, **convention)
