"""`read`: from a file or another library's object to `Data`."""

import dataclasses
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from qtomo_jax.adaptive.record import Record
from qtomo_jax.errors import InputError, one_of
from qtomo_jax.io.arrays import counts as arrays
from qtomo_jax.io.dictionaries import read_dictionary
from qtomo_jax.io.kwiat import matrix as kwiat
from qtomo_jax.io.kwiat.assignments import has_assignments, parse_assignments
from qtomo_jax.io.kwiat.bare_table import bare_matrix
from qtomo_jax.io.kwiat.json_files import read_kwiat_json
from qtomo_jax.io.options import ReadOptions, Selection
from qtomo_jax.io.qiskit.circuits import find_circuits, read_circuits
from qtomo_jax.io.readout.files import add_readout
from qtomo_jax.io.sources import Text, named_errors, opened
from qtomo_jax.io.tables.columns import Columns
from qtomo_jax.io.tables.counts import read_counts, read_selected
from qtomo_jax.io.tables.expectations import read_expectations
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.io.tables.plans import check_plan_format
from qtomo_jax.io.tables.settings import rewrite_polarisations
from qtomo_jax.model.data import Data, noted, replace, sources, with_sources
from qtomo_jax.storage.files import FilePath, recorded_reads

EXAMPLES = ("james2001",)


def read(
    source: Any,
    *,
    right: str = "-i",
    bit_order: str = "big",
    qubits: Sequence[int] | None = None,
    postselect: Mapping[int, int] | None = None,
    readout: Any = None,
    conf: FilePath | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Data:
    """Read counts in any format of docs/inputs.md, which is told from the content.

    Whatever the reader decided or left out is listed in the result's `notes`.

    Args:
        source: A path; or a count dictionary, an array, Qiskit's `ExperimentData`, PennyLane's
            `ClassicalShadow`, or `Data` to select from.
        right: The phase of V in right-circular light, "-i" or "+i".
        bit_order: For count dictionaries: "big" if an outcome's leftmost bit is that of the first
            letter, and "little" if its rightmost is.
        qubits: Those to keep, numbered from 0. The others are summed over.
        postselect: The value that other bits must have, such as `{2: 0}`.
        readout: Calibration counts or confusion matrices, as a path or an object.
        conf: The configuration file that goes with a Kwiat data file.
        sheet: The sheet of a workbook; by default the first that holds a table.
        decimal: The decimal mark, "." or ",", for a file that leaves it open.
        encoding: The text encoding, where the guess is wrong.

    >>> read({"X": {"0": 50, "1": 50}, "Y": {"0": 50, "1": 50}, "Z": {"0": 100}})
    Data(Pauli(dims=(2,), settings=3, outcomes=2), 300 counts, multinomial)
    """
    selection = Selection.checked(qubits, postselect)
    options = ReadOptions(right, decimal, encoding, bit_order, selection, conf, sheet)
    with recorded_reads() as checksums:
        name, content, notes = opened(source, encoding, sheet)
        with named_errors(name):
            data = _interpret(content, options, name)
        # A guessed encoding can only have changed names.
        data = noted(data, *notes) if data.names or isinstance(content, Grid) else data
        if readout is not None:
            order = "qiskit" if find_circuits(content) else bit_order
            data = add_readout(data, readout, options, order)
    earlier = sources(source) if isinstance(source, Data) else {}
    return with_sources(data, earlier | checksums)


def example(name: str = "james2001") -> Data:
    """Measured counts that ship with the package: the photon pairs of James et al. 2001.

    >>> example().counts.shape
    (16, 1)
    """
    source = resources.files("qtomo_jax") / "examples" / f"{one_of('example', name, EXAMPLES)}.csv"
    with resources.as_file(source) as path:
        return with_sources(replace(read(path), names=(name,)), {})


def _conf_beside(name: str) -> Path | None:
    """The Kwiat library pairs NAME_data.txt with NAME_conf.txt."""
    path = Path(name).expanduser()
    beside = path.with_name(path.name.replace("data", "conf"))
    return beside if beside != path and beside.is_file() else None


def _interpret(content: Any, options: ReadOptions, name: str) -> Data:
    if isinstance(content, Text):
        if has_assignments(content.text):
            return _kwiat_text(content, options)
        check_plan_format(content.text, name)
        content = content.grid()
    if isinstance(content, Grid):
        return _table(content, options)
    if isinstance(content, Data):
        return arrays.select_from(content, options)
    if isinstance(content, Mapping) and "measurement_states" in content:
        return read_kwiat_json(content, options)
    if circuits := find_circuits(content):
        return read_circuits(circuits, options)
    if not isinstance(content, Mapping):
        return arrays.read_array(content, options)
    if not content or "results" in content:
        raise InputError(
            "these are results, which qtomo.load reads" if content else "there are no counts"
        )
    if "description" in content and "anchor" in content:
        options.refuse("an adaptive loop")
        return Record.from_arrays(dict(content), name).data
    if isinstance(content.get("counts"), list | np.ndarray) or {"bits", "recipes"} <= set(content):
        return arrays.read_named_arrays(content, options)
    if len(content) == 1 and not isinstance(
        only := next(iter(content.values())), Mapping | int | float
    ):
        return arrays.read_array(only, options)
    return read_dictionary(content, options)


def _kwiat_text(content: Text, options: ReadOptions) -> Data:
    values, notes = parse_assignments(*content), []
    if "tomo_input" not in values:
        raise InputError("this is a configuration; give it with its data file")
    matrix, intensity = values.pop("tomo_input"), values.pop("intensity", None)
    if not values and options.conf is None and (beside := _conf_beside(content.name)):
        options = dataclasses.replace(options, conf=beside)
        notes.append(f"The configuration was read from {beside.name}, beside the data.")
    configuration = kwiat.Configuration.given(options, values)
    return noted(kwiat.read_matrix(matrix, intensity, configuration), *notes)


def _table(grid: Grid, options: ReadOptions) -> Data:
    if (matrix := bare_matrix(grid)) is not None:
        data = kwiat.read_matrix(matrix, None, kwiat.Configuration.given(options))
        return noted(data, "The table has no header, and was read in the Kwiat library's layout.")
    columns = Columns(grid, options.decimal)
    if "expectation" in columns:
        options.refuse("expectation values")
        return read_expectations(columns)
    options.refuse("tables", "selection")
    columns.notes += rewrite_polarisations(columns, options.right)
    return (
        read_selected(columns, options.selection)
        if options.selection
        else read_counts(columns, options.right)
    )
