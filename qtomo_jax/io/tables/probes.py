"""Tables with a column of probes, which hold the tomography of a detector."""

import dataclasses
import re

import numpy as np
from jaxtyping import Int

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.labels import eigenstate_label
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.tables.choices import with_choices
from qtomo_jax.io.tables.columns import Columns
from qtomo_jax.io.tables.counts import dataset_names
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.io.tables.header import HEADER_ROWS, PROJECTOR, Titled, cell_role, is_plate
from qtomo_jax.io.tables.processes import read_inputs
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.inputs import GivenInputs, Inputs
from qtomo_jax.measurements.processes import detector
from qtomo_jax.model.data import Data
from qtomo_jax.states.bloch import from_ball

_AXIS = re.compile(r"(?:bloch|probe|[rs])?[ _]?([xyz])", re.IGNORECASE)
_OUTCOME = re.compile(
    r"(?:counts?|outcome|detector|port|[ncd])?[ _]?\d+|transmitted|reflected|(no[ _-]?)?clicks?|"
    "lost|bright|dark",
    re.IGNORECASE,
)
_OF_SETTING = re.compile("analy[sz]er|angle|deg", re.IGNORECASE)
_INTENSITIES = (
    "The values are not whole numbers. They were taken for intensities, and each probe's were "
    "divided by their sum."
)


def as_probe_table(grid: Grid, options: ReadOptions) -> Grid | None:
    """The table with every column's role stated, if it is a detector's.

    The probes are then under "probes" or under "x", "y" and "z", which no title means by itself.
    """
    grid = with_choices(grid, options)[0]
    for index, header in enumerate(grid.rows[:HEADER_ROWS]):
        roles = _roles(header, grid.rows[index + 1 : index + HEADER_ROWS], options.right)
        if roles is not None:
            titled = tuple(map(Titled, header, roles))
            rows = [titled if row == header else row for row in grid.rows]
            return dataclasses.replace(grid, rows=rows)
    return None


def _roles(header: tuple[str, ...], body: list[tuple[str, ...]], right: str) -> list | None:
    known = [cell_role(x) for x in header]
    axes = [None if isinstance(x, Titled) else _AXIS.fullmatch(x) for x in header]
    is_named = "probe" in known or "input" in known
    has_vectors = sorted(x[1].lower() for x in axes if x) == list("xyz")
    has_settings = "setting" in known or any(map(is_plate, known))
    if not (is_named or (has_vectors and "outcome" in known and "counts" in known)):
        return None
    # Inputs beside settings are those of a channel, and so are inputs beside projectors.
    is_of_channel = has_settings or sum(map(bool, map(PROJECTOR.fullmatch, header))) >= 4
    if "probe" not in known and (is_of_channel or ("outcome" in known and "counts" not in known)):
        return None
    is_long, roles = "outcome" in known, []
    for place, (title, role, axis) in enumerate(zip(header, known, axes, strict=True)):
        if has_vectors and axis:
            role = axis[1].lower()
        elif role in ("probe", "input"):
            cells = {row[place] for row in body if len(row) > place}
            role = "probes" if has_vectors or any(eigenstate_label(x, right) for x in cells) else ""
        elif isinstance(title, Titled) and role != "setting" and not is_plate(role):
            pass
        elif not is_long and (_OUTCOME.fullmatch(title) or (role or " ")[0] == "="):
            role = f"={title}"
        elif role == "setting" or is_plate(role) or _OF_SETTING.search(title):
            role = f"setting {place}"
        elif role not in ("outcome", "counts", "dataset", "background"):
            role = None
        roles.append(role)
    has_outcomes = {"outcome", "counts"} <= set(roles) or sum(x[0] == "=" for x in roles if x) > 1
    return roles if has_outcomes and "" not in roles else None


def read_detector(grid: Grid, options: ReadOptions) -> Data:
    """Each setting of the detector, and each data set, is one member of a batch."""
    options.refuse("a table of probes", "columns", "time")
    columns = Columns(grid, options.without("columns"))
    if "background" in columns:
        raise InputError(
            "a detector's fit includes its dark counts, so it takes no background; give --column "
            "background=none"
        )
    probes, places = _vectors(columns) if "x" in columns else read_inputs(columns, "probes")
    names, members = _members(columns)
    titles, outcomes, counts = _entries(columns)
    measurement = detector(probes, len(titles))
    check_entries("the counts", *(shape := (len(names or "1"), *measurement.shape)))
    table, listed = np.zeros(shape), np.zeros(shape)
    np.add.at(table, index := (members[:, None], places[:, None], outcomes), counts)
    np.add.at(listed, index, 1)
    numbered = ", ".join(f"{k} is {shortened(x)}" for k, x in enumerate(titles))
    notes = [f"Outcome {numbered}."] * (titles != list(map(str, range(len(titles)))))
    notes += ["Rows that repeat a probe were added up."] * bool(listed.max() > 1)
    if (table % 1).any():
        table /= np.where((sums := table.sum(-1, keepdims=True)) > 0, sums, 1)
        notes.append(_INTENSITIES)
    data = Data(measurement, table, names=names, notes=[*notes, *columns.notes])
    return data[0] if len(table) == 1 else data


def _vectors(columns: Columns) -> tuple[Inputs, Int[np.ndarray, " rows"]]:
    vectors = np.stack([columns.numbers(axis) for axis in "xyz"], 1)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if (wrong := lengths[:, 0] > 1.01).any():
        columns.fail(int(wrong.argmax()), "the Bloch vector (x, y, z) is longer than one")
    distinct = {row: place for place, row in enumerate(dict.fromkeys(map(tuple, vectors)))}
    places = np.array([distinct[tuple(row)] for row in vectors])
    firsts = np.unique(places, return_index=True)[1]
    labels = tuple(columns.cells["probes"][x] if "probes" in columns else f"#{x}" for x in firsts)
    columns.notes.append("Each probe is the qubit with the Bloch vector (x, y, z).")
    return GivenInputs((2,), labels, from_ball((vectors / lengths.clip(1))[firsts])), places


def _members(columns: Columns) -> tuple[list[str] | None, Int[np.ndarray, " rows"]]:
    roles = [x for x in columns.cells if x == "dataset" or x.startswith("setting")]
    if roles:
        rows = zip(*(columns.cells[role] for role in roles), strict=True)
        columns.cells["dataset"] = [" ".join(row).strip() for row in rows]
        titles = ", ".join(shortened(columns.titles[role]) for role in roles)
        columns.titles["dataset"] = columns.titles[roles[0]]
        columns.notes.append(f"A detector is fitted for each value of {titles}.")
    return dataset_names(columns)


def _entries(columns: Columns) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The outcomes' names, and the outcome and the count of every entry.

    Numbers go in order. Names go as they appear, except that the transmitted port is first.
    """
    if "outcome" in columns:
        titles, outcomes = columns.distinct("outcome", _outcome_name)
        outcomes, counts = outcomes[:, None], columns.numbers("counts", signed=False)[:, None]
    else:
        wide = [role for role in columns.cells if role[0] == "="]
        titles, outcomes = [role[1:] for role in wide], np.arange(len(wide))[None]
        counts = np.stack([columns.numbers(role, signed=False) for role in wide], 1)
    if len(titles) < 2:
        raise InputError("a detector needs two outcomes or more; count the runs with no click too")
    is_numbered = all(x.isdecimal() and len(x) < 10 for x in titles)
    ordered = sorted(titles, key=int if is_numbered else lambda x: x.lower() != "transmitted")
    return ordered, np.array([ordered.index(x) for x in titles])[outcomes], counts


def _outcome_name(cell: str) -> str:
    if not cell:
        raise InputError("the outcome is empty")
    return cell.removesuffix(".0").lower()
