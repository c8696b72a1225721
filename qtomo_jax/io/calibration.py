"""Readout calibration: what was read when each basis state was prepared."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.options import Selection
from qtomo_jax.io.registers import count_of, register_bits
from qtomo_jax.limits import MAX_KET_QUBITS, MAX_QUBITS, check_qubits


class UncalibratedError(InputError):
    """A calibration is of other qubits than the data."""


class Register(NamedTuple):
    """How the data's qubits lie in an outcome's bits. A calibration is written in the same way."""

    qubits: int
    selection: Selection
    order: str  # "big", "little" or "qiskit"
    physical: list[int] | None = None  # each tensor factor's qubit on the device, if that is known
    wiring: list[int] | None = None  # all the experiment's qubits, in its order
    measured: int = 0  # how many of them it measured

    def places(self, width: int, calibrated: Sequence[int] | None = None) -> list[int]:
        """Each tensor factor's place, from the left, in a calibration of this many qubits.

        `calibrated` lists the physical qubits of the calibration's bits, from the right.
        """
        if self.physical is not None and calibrated is None and width > self.measured:
            calibrated = self.wiring if len(self.wiring or ()) == width else range(width)
        if self.physical is not None and calibrated is not None:
            if len(calibrated) != width or not set(self.physical) <= set(calibrated):
                raise UncalibratedError(
                    f"the calibration is of the qubits {list(calibrated)}, and the data of "
                    f"{self.physical[::-1]}"
                )
            return [width - 1 - calibrated.index(qubit) for qubit in self.physical]
        chosen = self.selection.qubits
        if chosen is None or max(chosen) >= width:
            # Qiskit's post-selection names classical bits, which say nothing of the qubits.
            skipped = (
                () if width == self.qubits or self.order == "qiskit" else self.selection.postselect
            )
            chosen = [place for place in range(width) if place not in skipped]
        if len(chosen) != self.qubits:
            raise InputError(
                f"the calibration is of {width} qubits and the data of {self.qubits}; if it covers "
                "the whole register, name the data's with --qubits"
            )
        mirrored = [width - 1 - place for place in chosen]
        return {"big": list(chosen), "little": mirrored, "qiskit": mirrored[::-1]}[self.order]


def calibration_counts(
    entries: Sequence[tuple[Any, Any, Any]],
    register: Register,
    calibrated: Sequence[int] | None = None,
) -> np.ndarray:
    """Counts [observed, prepared]: over all outcomes if all were prepared, else for each qubit."""
    width = max((len(register_bits(entry[0], 0)) for entry in entries), default=0)
    places = register.places(width, calibrated)
    size = check_qubits(len(places), "the calibration", most=MAX_KET_QUBITS)

    def bits(key: Any) -> list[int]:
        text = register_bits(key, width)
        if len(text) > width and register.order != "qiskit":
            raise InputError(f"the outcome {text} has more bits than the prepared states")
        return [int(text[place - width]) for place in places]

    prepared, observed = (np.array([bits(entry[side]) for entry in entries]) for side in (0, 1))
    counts = np.array([count_of(entry[2], entry[1]) for entry in entries])
    if size <= MAX_QUBITS and len(np.unique(prepared, axis=0)) == 2**size:
        table, values = np.zeros((2**size, 2**size)), 1 << np.arange(size)[::-1]
        np.add.at(table, (observed @ values, prepared @ values), counts)
    else:
        table = np.zeros((size, 2, 2))
        np.add.at(table, (np.arange(size), observed, prepared), counts[:, None])
    return table
