"""Readout calibrations that Qiskit ran, matched to the data by physical qubit."""

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.calibration import Register, UncalibratedError, calibration_counts
from qtomo_jax.io.options import Selection
from qtomo_jax.io.qiskit.runs import Part
from qtomo_jax.io.registers import register_bits


def is_calibration(part: Part) -> bool:
    return all("state_label" in x.metadata and "m_idx" not in x.metadata for x in part.circuits)


def calibration_of(parts: list[Part], register: Register) -> tuple[np.ndarray, list[str]]:
    """As `calibration_counts` gives it, and notes on how the qubits were matched."""
    if not parts:
        raise InputError("this run holds no readout calibration")
    physical = register.physical
    if physical is None or any(part.physical is None for part in parts):
        if len(parts) > 1:
            raise UncalibratedError(
                "there are several calibrations, and nothing says which qubits each is of. Pass "
                "the live results, or save them whole with Qiskit's ExperimentEncoder"
            )
        assumed = "The calibration was taken to list the experiment's qubits, in the same order."
        wiring = register.wiring if physical else None
        entries = _entries(parts[0])
        width = len(entries[0][0]) if entries else 0
        if physical and (parts[0].is_mitigated or wiring is None or len(wiring) == width):
            wiring = wiring or list(range(width))
        else:
            wiring = None
        return calibration_counts(entries, register, wiring), [assumed] * (
            not parts[0].is_mitigated
        )
    notes = ["The readout calibration was matched to the data by physical qubit."]
    if covering := [x for x in parts if set(physical) <= set(x.physical or ())]:
        return calibration_counts(_entries(covering[0]), register, covering[0].physical), notes
    matrices = []
    for qubit in physical:
        if (part := next((x for x in parts if qubit in (x.physical or ())), None)) is None:
            raise UncalibratedError(f"the calibration does not cover the physical qubit {qubit}")
        alone = Register(1, Selection(), "qiskit", [qubit])
        matrices.append(calibration_counts(_entries(part), alone, part.physical).reshape(2, 2))
    return np.array(matrices), notes


def _entries(part: Part) -> list[tuple[str, str, float]]:
    entries = []
    for circuit in part.circuits:
        prepared = register_bits(circuit.metadata["state_label"], 0)
        outcomes = circuit.outcomes(range(len(prepared))[::-1])
        entries += [(prepared, observed, count) for observed, count in outcomes]
    return entries
