"""Arrays of counts that do not say what was measured."""

from typing import Any

import numpy as np

from qtomo_jax.errors import Doubt, InputError
from qtomo_jax.io.arrays.shadows import read_shadow
from qtomo_jax.io.kwiat.matrix import Configuration, fits_layout, read_matrix
from qtomo_jax.io.labels import expanded, handedness_notes
from qtomo_jax.io.options import ReadOptions, Selection
from qtomo_jax.io.registers import Tally
from qtomo_jax.io.tables.header import PAULI
from qtomo_jax.limits import MAX_QUBITS
from qtomo_jax.measurements import Measurement, pauli, polarisation
from qtomo_jax.measurements.qubits import Pauli
from qtomo_jax.model.data import Data
from qtomo_jax.numerics.arrays import numeric

_QUBITS_OF_SIZE = {6**qubits: qubits for qubits in range(1, MAX_QUBITS + 1)}
_NAME_THEM = "--settings names another order, as in ZXY, XX,XY,… or HVDARL."


def read_array(value: Any, options: ReadOptions) -> Data:
    array = numeric("the array", value)
    if options.settings is None and _pauli_qubits(array.shape) is None:
        if array.ndim == 3 and len(array) == 2:
            return read_shadow(array[0], array[1], options)
        if array.ndim == 2 and fits_layout(array):
            return read_matrix(array, None, Configuration.given(options))
    measurement, counts, notes = labelled(array, options)
    return select_from(Data(measurement, counts, notes=notes), options.without("settings"))


def labelled(counts: np.ndarray, options: ReadOptions) -> tuple[Measurement, np.ndarray, list[str]]:
    """The measurement behind bare counts, the counts in its shape, and what was assumed."""
    is_flat = counts.size == max(counts.shape, default=0)
    if (labels := options.settings) is not None and not PAULI.fullmatch(labels[0]):
        # A grid of one data set has the first photon's letters down its side.
        whole = is_flat or counts.size == len(labels) or counts.shape == (len(labels[0]),) * 2
        counts = counts.ravel() if whole or not counts.ndim else counts
        labels = expanded(labels, counts.shape[-1])
        measurement = polarisation(labels, right=options.right)
        return measurement, counts[..., None], handedness_notes(labels, options.right)
    if is_flat and labels is not None and len(labels) > 1 and counts.size % len(labels) == 0:
        counts = counts.reshape(len(labels), -1)
    elif is_flat and (qubits := _QUBITS_OF_SIZE.get(counts.size)):
        counts = counts.reshape(3**qubits, 2**qubits)
    if labels is not None and counts.ndim > 1:
        labels = expanded(labels, counts.shape[-2])
        return pauli(len(labels[0]), labels), counts, []
    if (qubits := _pauli_qubits(counts.shape)) is None:
        raise InputError(
            "expected Pauli counts of shape (..., 3ⁿ, 2ⁿ), a shadow's bits and recipes, or a "
            f"matrix in the Kwiat layout; got shape {counts.shape}. Other counts need their "
            "settings' names (--settings), or their effects beside them in the file"
        )
    measurement = pauli(qubits)
    order = (
        "X, Y, Z" if qubits == 1 else f"{', '.join(map(measurement.setting_label, range(3)))}, …"
    )
    notes = [
        f"The array names no settings. They were taken to be in the order {order}, with the "
        f"outcome +1 first and the first qubit as the highest bit. {_NAME_THEM}"
    ]
    totals = np.real(counts).sum(-1)
    if is_flat and np.ptp(totals) > 8 * abs(totals.mean()) ** 0.5:
        doubt = "The counts were cut into Pauli settings, but these have very different totals"
        notes.append(Doubt(f"{doubt}, so the order may be another. {_NAME_THEM}"))
    return measurement, counts, notes


def _pauli_qubits(shape: tuple[int, ...]) -> int | None:
    qubits = shape[-1].bit_length() - 1 if shape else 0
    return qubits if qubits > 0 and shape[-2:] == (3**qubits, 2**qubits) else None


def select_from(data: Data, options: ReadOptions) -> Data:
    """The chosen qubits of plain Pauli counts."""
    options.refuse("arrays", "selection")
    selection: Selection = options.selection
    if not selection:
        return data
    whole = getattr(data.measurement, "whole", data.measurement)
    plain = data.noise.has_shots and data.background is None
    if not (isinstance(whole, Pauli) and plain and len(data.batch_shape) < 2):
        raise InputError(
            "qubits and postselect need plain Pauli counts, with at most one batch axis"
        )
    tally, width = Tally(selection), whole.qubits
    tables = np.asarray(data.counts).reshape(-1, *data.measurement.shape)
    for member, setting in np.argwhere(tables.any(-1)):
        row = tables[member, setting]
        outcomes = ((f"{outcome:0{width}b}", row[outcome]) for outcome in np.flatnonzero(row))
        tally.add(data.measurement.setting_label(setting), outcomes, member)
    names = data.names or ([str(i) for i in range(len(tables))] if data.batch_shape else None)
    return tally.data(names, data.notes)
