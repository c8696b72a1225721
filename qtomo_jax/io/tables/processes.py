"""Tables with a column of inputs, which hold the tomography of a channel."""

import numpy as np
from jaxtyping import Bool, Int

from qtomo_jax.errors import InputError
from qtomo_jax.io.labels import checked_label, eigenstate_label, in_order, input_notes
from qtomo_jax.io.tables.columns import Columns
from qtomo_jax.io.tables.counts import dataset_names, tally_rows
from qtomo_jax.io.tables.header import LOST
from qtomo_jax.io.tables.settings import rewrite_polarisations
from qtomo_jax.limits import check_channel
from qtomo_jax.measurements.inputs import Eigenstates
from qtomo_jax.measurements.processes import process
from qtomo_jax.model.data import Data

_ONE_CHANNEL = (
    "The states under {!r} are the inputs of one channel. To fit each output as a state instead, "
    "give --column dataset={}."
)


def has_inputs(columns: Columns) -> bool:
    """A column with one input, or with nothing that names a state, is dropped with a note."""
    if "input" not in columns:
        return False
    cells = set(columns.cells["input"]) - {""}
    if len(cells) < 2:
        columns.drop("input", "one input gives one state")
    elif not any(eigenstate_label(cell, columns.options.right) for cell in cells):
        columns.drop("input", "it does not name states such as X+, 0 or H")
    return "input" in columns


def read_process(columns: Columns) -> Data:
    columns.options.refuse("a table with inputs", "columns", "time", "plates")
    if "expectation" in columns:
        raise InputError(
            "a channel is fitted to counts, and not to expectation values. To fit each output as "
            f"a state, give --column dataset={columns.titles['input']}"
        )
    inputs, places = read_inputs(columns, "input")
    names, members = dataset_names(columns)
    is_lost = _lost_rows(columns)
    columns.notes += rewrite_polarisations(columns, columns.options.right)
    sets, count = len(names or "1"), len(inputs.labels)
    found = tally_rows(columns, members * count + places, sets * count, is_lost)
    measurement = process(inputs, found.measurement, lost=is_lost is not None)

    def shaped(table: np.ndarray | None) -> np.ndarray | None:
        return None if table is None else table.reshape(sets, *measurement.shape)

    data = Data(
        measurement,
        found.counts.reshape(sets, *measurement.shape),
        exposure=shaped(found.exposure),
        background=shaped(found.background),
        names=names,
        notes=[*dict.fromkeys(found.notes), _ONE_CHANNEL.format(*[columns.titles["input"]] * 2)],
    )
    return data[0] if sets == 1 else data


def read_inputs(columns: Columns, role: str) -> tuple[Eigenstates, Int[np.ndarray, " rows"]]:
    """The distinct states in a column, and each row's place among them."""
    right = columns.options.right
    labels, places = columns.distinct(role, lambda cell: checked_label(cell, right))
    for index, label in enumerate(labels):
        if len(label) != len(labels[0]):
            row = int(np.argmax(places == index))
            first, other = (columns.cells[role][x] for x in (0, row))
            columns.fail(
                row,
                f"the inputs {first!r} and {other!r} differ in length. A spreadsheet drops leading "
                "zeros, unless the column is text",
            )
    check_channel(2 ** (len(labels[0]) // 2), 2)
    columns.notes += input_notes(columns.cells[role], right)
    ordered = in_order(labels)
    return Eigenstates(ordered), np.array([ordered.index(label) for label in labels])[places]


def _lost_rows(columns: Columns) -> Bool[np.ndarray, " rows"] | None:
    """None if no loss is counted. Those rows get an outcome that their setting's reader accepts."""
    cells = columns.cells.get("outcome", [])
    is_lost = np.array([LOST.fullmatch(cell) is not None for cell in cells], bool)
    if not is_lost.any():
        return np.zeros(len(columns), bool) if "lost" in columns else None
    if is_lost.all():
        raise InputError("every outcome is lost, so there is no channel to fit")
    settings = columns.cells.get("setting", [""] * len(cells))
    seen = {settings[row]: cells[row] for row in np.flatnonzero(~is_lost)}
    for row in np.flatnonzero(is_lost):
        cells[row] = seen.get(settings[row], cells[np.argmin(is_lost)])
    return is_lost
