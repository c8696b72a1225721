"""Readout errors as part of the data's measurement, from a calibration or from matrices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.calibration import Register
from qtomo_jax.io.interpreter.calibrations import calibration_tables
from qtomo_jax.io.interpreter.interpret import Interpreted, calibration_columns
from qtomo_jax.io.labelled import Labelled
from qtomo_jax.io.numbers import parse_number
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.qiskit.calibrations import calibration_of, is_calibration
from qtomo_jax.io.qiskit.runs import Run, as_run, parts_of
from qtomo_jax.io.sources import Text, named_errors, opened
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.io.tables.header import from_grid
from qtomo_jax.io.trees import from_tree
from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.measurements.detectors import Readout, with_readout
from qtomo_jax.model.data import MOST_FREQUENCY, Data, noted, replace
from qtomo_jax.numerics.arrays import non_negative


class ReadoutFile(NamedTuple):
    name: str
    content: Run | Labelled | np.ndarray


def opened_readout(source: Any, options: ReadOptions) -> ReadoutFile:
    name, content, _ = opened(
        source, ReadOptions(decimal=options.decimal, encoding=options.encoding)
    )
    with named_errors(name := name or "readout"):
        return ReadoutFile(name, as_run(content) or _content(content, name, options))


def _content(content: Any, name: str, options: ReadOptions) -> Labelled | np.ndarray:
    content = content.grid() if isinstance(content, Text) else content
    if isinstance(content, Grid):
        mark = options.decimal or ("," if content.delimiter == ";" else ".")
        cells = [[parse_number(cell, mark) for cell in row] for row in content.rows]
        if None in cells[0]:
            return from_grid(content, needs_counts=False)
        content = cells
    if (
        isinstance(content, Mapping)
        and len(content) == 1
        and hasattr(only := next(iter(content.values())), "shape")
    ):
        is_last = getattr(content, "is_matlab", False) and np.ndim(only) == 3
        content = np.moveaxis(only, -1, 0) if is_last else np.asarray(only)  # as MATLAB lists them
    if isinstance(content, Mapping) or (
        isinstance(content, list | tuple) and content and isinstance(content[0], Mapping)
    ):
        return from_tree(content, name, set())
    if options.prepared:
        raise InputError("prepared: this names the states of a list of count dictionaries")
    array = non_negative("the confusion matrix", content)
    if array.ndim not in (2, 3) or not array.size:
        raise InputError(f"expected a matrix, or one for each qubit; got shape {array.shape}")
    return array


def with_calibration(
    found: Interpreted, file: ReadoutFile | None, options: ReadOptions, register: Register
) -> list[Data]:
    """The data, or its members one by one if their calibrations differ."""
    data, own, keys = found
    content, notes = file and file.content, []
    with named_errors(file.name if file else ""):
        if isinstance(content, Run):
            array, notes = calibration_of(list(filter(is_calibration, parts_of(content))), register)
            arrays = [array]
        elif isinstance(content, np.ndarray):
            arrays = [content[register.places(len(content))] if content.ndim == 3 else content]
        elif (columns := own or (content and calibration_columns(content, options))) is None:
            return [data]
        else:
            arrays = calibration_tables(columns, keys or [()], register)
        members = [data[x] for x in np.ndindex(data.batch_shape)] if len(arrays) > 1 else [data]
        notes += ["The data sets' calibrations differ, so each has its own."] * (len(arrays) > 1)
        return [_misread(*x, notes) for x in zip(members, arrays, strict=True)]


def _misread(data: Data, array: np.ndarray, notes: list[str]) -> Data:
    kind = "confusion" if array.sum(-2).max() < MOST_FREQUENCY else "calibration"
    measurement = with_readout(_without_readout(data.measurement), **{kind: array})
    scope = "correlated" if array.shape[-1] > 2 else "for each qubit"
    return noted(
        replace(data, measurement=measurement), f"Readout errors are modelled, {scope}.", *notes
    )


def _without_readout(measurement: Measurement) -> Measurement:
    return built_in(measurement).with_output(lambda x: x.ideal if isinstance(x, Readout) else x)
