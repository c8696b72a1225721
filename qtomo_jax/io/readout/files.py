"""The file behind `--readout`: calibration counts, or confusion matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.numbers import parse_number
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.qiskit.calibrations import calibration_of, is_calibration
from qtomo_jax.io.qiskit.runs import as_run, parts_of
from qtomo_jax.io.readout.calibration import Register, calibration_counts
from qtomo_jax.io.registers import are_decimal
from qtomo_jax.io.sources import Text, named_errors, opened
from qtomo_jax.io.tables.columns import Columns
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.measurements.detectors import Readout, with_readout
from qtomo_jax.model.data import MOST_FREQUENCY, Data, noted, replace
from qtomo_jax.numerics.arrays import non_negative


def add_readout(data: Data, source: Any, options: ReadOptions, register: Register) -> Data:
    options = ReadOptions(
        decimal=options.decimal, encoding=options.encoding, prepared=options.prepared
    )
    name, content, _ = opened(source, options)
    with named_errors(name or "readout"):
        if run := as_run(content):
            array, notes = calibration_of(list(filter(is_calibration, parts_of(run))), register)
        else:
            content = content.grid() if isinstance(content, Text) else content
            array, notes = _matrices(content, options, register), []
        kind = "confusion" if array.sum(-2).max() < MOST_FREQUENCY else "calibration"
        measurement = with_readout(_without_readout(data.measurement), **{kind: array})
    scope = "correlated" if array.shape[-1] > 2 else "for each qubit"
    data = replace(data, measurement=measurement)
    return noted(data, f"Readout errors are modelled, {scope}.", *notes)


def _without_readout(measurement: Measurement) -> Measurement:
    return built_in(measurement).with_output(lambda x: x.ideal if isinstance(x, Readout) else x)


def _matrices(content: Any, options: ReadOptions, register: Register) -> np.ndarray:
    if isinstance(content, list | tuple) and content and isinstance(content[0], Mapping):
        if len(set(options.prepared or ())) != len(content):
            raise InputError(
                f"these are the counts of {len(content)} prepared states, but their names are "
                "missing. List them in order, as in --prepared 00,11 (prepared= in Python)"
            )
        content = dict(zip(options.prepared or (), content, strict=True))
    elif options.prepared:
        raise InputError("prepared: this names the states of a list of count dictionaries")
    if isinstance(content, Mapping) and len(content) == 1:
        (only,) = content.values()
        if getattr(content, "is_matlab", False) and only.ndim == 3:
            content = np.moveaxis(only, -1, 0)  # MATLAB lists matrices along the last axis
        elif isinstance(only, np.ndarray):
            content = only
    if isinstance(content, Grid):
        mark = options.decimal or ("," if content.delimiter == ";" else ".")
        cells = [[parse_number(cell, mark) for cell in row] for row in content.rows]
        if None in cells[0]:
            return calibration_counts(_table_entries(Columns(content, options)), register)
        content = cells
    if isinstance(content, Mapping):
        if not all(isinstance(counts, Mapping) for counts in content.values()):
            raise InputError(
                'expected the counts of each prepared state: {"00": {"00": 981, …}, …}'
            )
        entries = [(x, y, n) for x, counts in content.items() for y, n in counts.items()]
        if are_decimal(y for _, y, _ in entries if isinstance(y, str)):
            entries = [(x, int(float(y)), n) for x, y, n in entries]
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
