"""The file behind `--readout`: calibration counts, or confusion matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.numbers import parse_number
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.qiskit.circuits import OWN_READOUT, find_circuits, prepared_counts
from qtomo_jax.io.readout.calibration import Register, calibration_counts
from qtomo_jax.io.sources import Text, named_errors, opened
from qtomo_jax.io.tables.columns import Columns
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.measurements.detectors import Readout, with_readout
from qtomo_jax.model.data import MOST_FREQUENCY, Data, replace
from qtomo_jax.numerics.arrays import non_negative


def add_readout(data: Data, source: Any, options: ReadOptions, order: str) -> Data:
    register = Register(len(data.measurement.dims), options.selection, order)
    name, content, _ = opened(source, options.encoding)
    with named_errors(name or "readout"):
        array = _matrices(
            content.grid() if isinstance(content, Text) else content, options, register
        )
        kind = "confusion" if array.sum(-2).max() < MOST_FREQUENCY else "calibration"
        ideal = (
            data.measurement.ideal if isinstance(data.measurement, Readout) else data.measurement
        )
        measurement = with_readout(ideal, **{kind: array})
    scope = "correlated" if array.shape[-1] > 2 else "for each qubit"
    notes = tuple(note for note in data.notes if note != OWN_READOUT)
    return replace(
        data, measurement=measurement, notes=(*notes, f"Readout errors are modelled, {scope}.")
    )


def _matrices(content: Any, options: ReadOptions, register: Register) -> np.ndarray:
    if circuits := find_circuits(content):
        return calibration_counts(prepared_counts(circuits), register)
    if isinstance(content, Grid):
        mark = options.decimal or ("," if content.delimiter == ";" else ".")
        cells = [[parse_number(cell, mark) for cell in row] for row in content.rows]
        if None in cells[0]:
            return calibration_counts(_table_entries(Columns(content, options.decimal)), register)
        content = cells
    if isinstance(content, Mapping):
        if not all(isinstance(counts, Mapping) for counts in content.values()):
            raise InputError(
                'expected the counts of each prepared state: {"00": {"00": 981, …}, …}'
            )
        entries = [(x, y, n) for x, counts in content.items() for y, n in counts.items()]
        return calibration_counts(entries, register)
    array = non_negative("the confusion matrix", content)
    if array.ndim not in (2, 3) or not array.size:
        raise InputError(f"expected a matrix, or one for each qubit; got shape {array.shape}")
    return array[register.places(len(array))] if array.ndim == 3 else array


def _table_entries(columns: Columns) -> list[tuple[Any, Any, Any]]:
    if "setting" not in columns or ("counts" in columns and "outcome" not in columns):
        raise InputError("expected the columns prepared,outcome,counts or prepared,00,01,…")
    prepared = columns.cells["setting"]
    if "outcome" in columns:
        return list(zip(prepared, columns.cells["outcome"], columns.numbers("counts"), strict=True))
    return [
        (state, role[1:], count)
        for role in columns.cells
        if role[0] == "="
        for state, count in zip(prepared, columns.numbers(role, blank=0), strict=True)
    ]
