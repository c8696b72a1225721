"""Where a container's content goes: to the interpreter, or to the reader of one tool's format."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from qtomo_jax.adaptive.record import Record
from qtomo_jax.errors import InputError
from qtomo_jax.io.batches import chosen_member
from qtomo_jax.io.calibration import Register
from qtomo_jax.io.interpreter.axes import assumed_order
from qtomo_jax.io.interpreter.interpret import Interpreted, interpret
from qtomo_jax.io.interpreter.modes import read_mode
from qtomo_jax.io.interpreter.titles import SWEPT
from qtomo_jax.io.kwiat.assignments import has_assignments
from qtomo_jax.io.kwiat.bare_table import bare_matrix
from qtomo_jax.io.kwiat.files import read_kwiat_text, read_kwiat_values
from qtomo_jax.io.kwiat.json_files import read_kwiat_json
from qtomo_jax.io.kwiat.matrix import Configuration, fits_layout, read_matrix
from qtomo_jax.io.labelled import Labelled, Variable, is_text
from qtomo_jax.io.numbers import parse_number
from qtomo_jax.io.objects import raw_result_error
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.qiskit.circuits import read_run
from qtomo_jax.io.qiskit.runs import as_run
from qtomo_jax.io.readout import ReadoutFile, with_calibration
from qtomo_jax.io.shadows import is_shadow_text, parse_shadow
from qtomo_jax.io.sources import Text
from qtomo_jax.io.tables.grid import Grid, check_format, grid_of_rows
from qtomo_jax.io.tables.header import as_plane, from_grid
from qtomo_jax.io.trees import from_tree, has_mappings
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.measurements.qubits import Pauli, pauli
from qtomo_jax.model.data import Data, noted
from qtomo_jax.numerics.arrays import numeric


def read_content(
    content: Any, options: ReadOptions, name: str, readout: ReadoutFile | None, dataset: Any
) -> list[Data]:
    """The data, in parts if their measurements differ."""
    if run := as_run(content):
        parts = read_run(run, options, readout is not None)
        if dataset is not None:
            place, data = chosen_member([x for x, _ in parts], dataset)
            parts = [(data, parts[place][1])]
        return [
            x
            for data, register in parts
            for x in with_calibration(Interpreted(data), readout, options, register)
        ]
    if isinstance(read := _read(content, options, name), Labelled):
        if (parts := read_mode(read, options)) is not None:
            if readout is not None and (
                parts[0].measurement.shape[1] > 2 or not parts[0].noise.has_shots
            ):
                raise InputError("readout: of a mode's data, only counts of even and odd take one")
            qubit = Register(1, options.selection, options.bit_order)
            parts = [
                y for x in parts for y in with_calibration(Interpreted(x), readout, options, qubit)
            ]
            return parts if dataset is None else [chosen_member(parts, dataset)[1]]
        options.refuse(
            "these data",
            "selection",
            "bit_order",
            "columns",
            "time",
            "plates",
            "settings",
            "inputs",
            "pool",
        )
        found = interpret(
            read,
            options,
            readout.content if readout and isinstance(readout.content, Labelled) else None,
        )
    else:
        found = Interpreted(read)
    register = Register(
        len(unknown_of(found.data.measurement).dims), options.selection, options.bit_order
    )
    members = with_calibration(found, readout, options, register)
    return members if dataset is None else [chosen_member(members, dataset)[1]]


def _read(content: Any, options: ReadOptions, name: str) -> Data | Labelled:
    if isinstance(content, Text):
        if has_assignments(content.text):
            return read_kwiat_text(*content, options)
        check_format(*content)
        is_shadow = not options.columns and is_shadow_text(content.text)
        content = parse_shadow(*content) if is_shadow else content.grid()
    if isinstance(content, Grid):
        if plane := as_plane(content, options.decimal):
            return plane
        if (
            not options.columns
            and not options.settings
            and (matrix := bare_matrix(content)) is not None
        ):
            data = read_matrix(matrix, None, Configuration.given(options))
            return noted(
                data, "The table has no header, and was read in the Kwiat library's layout."
            )
        cells = (
            [parse_number(x, options.decimal or ".") for x in row if x] for row in content.rows
        )
        if options.columns or not (options.settings or options.inputs):
            return from_grid(content, options.titles())
        rows = list(
            itertools.dropwhile(lambda x: None in x, cells)
        )  # bare numbers, below any title
        if not rows or any(None in x for x in rows):
            return from_grid(content, options.titles())
        content = rows
    if isinstance(content, Data):
        options.refuse("Data", "selection")
        return _as_labelled(content) if options.selection else content
    if isinstance(content, Mapping):
        return _read_mapping(content, options, name)
    if has_mappings(content) or getattr(getattr(content, "dtype", None), "names", None):
        return from_tree(content, name, options.titles())
    return _read_array(content, options, name)


def _read_mapping(content: Mapping[Any, Any], options: ReadOptions, name: str) -> Data | Labelled:
    if "measurement_states" in content:
        return read_kwiat_json(content, options)
    if "tomo_input" in content:
        return read_kwiat_values(dict(content), options)
    if "results" in content and "format" in content:
        raise InputError("these are results, which qtomo.load reads")
    if "results" in content and "backend_name" in content:
        raise raw_result_error("Result")
    if "description" in content and "anchor" in content:
        options.refuse("an adaptive loop")
        return Record.from_arrays(dict(content), name).data
    labelled = from_tree(content, name, options.titles())
    if not labelled.variables and not labelled.unread:
        raise InputError("there are no counts")
    first, *others = labelled.variables or [None]
    is_bare = first and not others and not any(first.axes) and first.title not in options.titles()
    if first and is_bare and 1 < len(first.shape) < 4 and first.size < 2**26:
        read = _read_array(np.asarray(first.values), options, name)
        return labelled if isinstance(read, Labelled) and len(read.variables) == 1 else read
    return labelled


def _read_array(value: Any, options: ReadOptions, name: str) -> Data | Labelled:
    """Bare counts; or a table, a shadow or the Kwiat library's matrix, if it can only be that."""
    is_numbered = any(x.isdecimal() for x in options.titles())
    if isinstance(value, np.ndarray) and value.ndim == 2 and (is_text(value) or is_numbered):
        return from_grid(
            grid_of_rows(value.tolist(), value.size, name or "the table"), options.titles()
        )
    array = numeric("the array", value)
    qubits = array.shape[-1].bit_length() - 1 if array.ndim else 0
    is_pauli = qubits > 0 and array.shape[-2:] == (3**qubits, 2**qubits)
    if is_pauli and options == ReadOptions():  # which may be far too large to spread over rows
        labels = [pauli(qubits).setting_label(x) for x in range(3)]
        return Data(pauli(qubits), array, notes=[assumed_order(labels, qubits > 1)])
    if not (options.settings or options.inputs or is_pauli):
        if array.ndim == 3 and len(array) == 2 and abs(array).max() <= 2:
            return from_tree({"bits": array[0], "recipes": array[1]}, name, set())
        if array.ndim == 2 and fits_layout(array):
            return read_matrix(array, None, Configuration.given(options))
    return from_tree(array, name, set())


def _as_labelled(data: Data) -> Labelled:
    """For choosing some of its qubits."""
    whole = getattr(data.measurement, "whole", data.measurement)
    if not (isinstance(whole, Pauli) and data.noise.has_shots and data.background is None):
        raise InputError("qubits and postselect need plain Pauli counts")
    counts = np.asarray(data.counts).reshape(-1, *data.measurement.shape)
    members, settings, outcomes = (places := np.nonzero(counts))
    labels = np.array([data.measurement.setting_label(x) for x in range(counts.shape[1])])
    names = np.array(data.names or list(map(str, range(len(counts)))))
    swept = {x: y.ravel() for x, y in data.coordinates.items()}
    swept = swept or ({"dataset": names} if data.names or data.batch_shape else {})
    columns = {"setting": labels[settings], "outcome": outcomes, "counts": counts[places]}
    variables = [Variable(x, y, ("entry",)) for x, y in columns.items()]
    variables += [Variable(SWEPT + x, y[members], ("entry",)) for x, y in swept.items()]
    return Labelled("", variables, list(data.notes))
