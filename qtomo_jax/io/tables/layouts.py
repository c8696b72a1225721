"""Tables as people lay them out by hand, rewritten with one label and one count in each row."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

from qtomo_jax.errors import InputError
from qtomo_jax.io.labels import diagonal_spelling, with_diagonals
from qtomo_jax.io.tables.across import labels_across, settings_across
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.io.tables.header import (
    HEADER_ROWS,
    NUMBER,
    PAULI,
    PROJECTOR,
    TOTAL,
    UNIT,
    Titled,
    cell_role,
    find_header,
)

_LETTER = re.compile("[HVDARLXYZ]", re.IGNORECASE)
_SIGNED = re.compile("[HVDARL+−-]+", re.IGNORECASE)
_LETTERED = re.compile("[HVDARLPM]+", re.IGNORECASE)
BLANK_LABELS = "A blank label repeats the one above."


def in_rows(grid: Grid) -> tuple[Grid, list[str]]:
    """The table, and notes on how its layout was understood."""
    chosen = {x.role for row in grid.rows[:HEADER_ROWS] for x in row if isinstance(x, Titled)}
    steps = [_diagonals_as_letters]
    if not chosen & {"setting", "counts"}:
        steps += [_ports_as_bits, labels_across, settings_across]
    if "setting" not in chosen:
        steps.append(_joined_letters)
    notes = []
    for step in steps:
        grid, more = step(grid)
        notes += more
    return grid, notes


def has_header(grid: Grid) -> bool:
    """Whether the columns can be told, from a header or from a plain shape."""
    try:
        find_header(in_rows(grid)[0])
    except InputError:
        return False
    return True


def _diagonals_as_letters(grid: Grid) -> tuple[Grid, list[str]]:
    sample = [x for row in grid.rows[:HEADER_ROWS] for x in row if not isinstance(x, Titled)]
    if any(cell_role(x) == "outcome" for row in grid.rows[:HEADER_ROWS] for x in row):
        return grid, []  # a sign is then a bit
    for pattern in _SIGNED, _LETTERED:
        if spelling := diagonal_spelling(list(filter(pattern.fullmatch, sample))):
            break
    else:
        return grid, []

    def respelt(cell: str) -> str:
        is_label = pattern.fullmatch(cell) and not isinstance(cell, Titled)
        return with_diagonals(cell, spelling) if is_label else cell

    rows = [tuple(map(respelt, row)) for row in grid.rows]
    return dataclasses.replace(grid, rows=rows), [f"The labels {spelling} were read as D and A."]


def _ports_as_bits(grid: Grid) -> tuple[Grid, list[str]]:
    """If the rows are Pauli settings, the titles HH, HV, VH, VV are the outcomes 00 to 11."""
    for index, (header, below) in enumerate(itertools.pairwise(grid.rows[:HEADER_ROWS])):
        ports = [x for x in header if re.fullmatch("[HV]+", x)]
        projectors = list(filter(PROJECTOR.fullmatch, header))
        if ports and len(set(ports)) == 2 ** len(ports[0]) == len(projectors):
            if not any(PAULI.fullmatch(x) and len(x) == len(ports[0]) for x in below):
                break
            rows, bits = list(grid.rows), str.maketrans("HV", "01")
            rows[index] = tuple(x.translate(bits) if x in ports else x for x in header)
            return dataclasses.replace(grid, rows=rows), [
                "In the titles, H is bit 0 and V is bit 1."
            ]
    return grid, []


def _joined_letters(grid: Grid) -> tuple[Grid, list[str]]:
    """A table with a column of letters for each qubit, as one with a column of labels."""
    tail = [row for row in grid.rows[-HEADER_ROWS:] if not TOTAL.fullmatch(row[0])]
    # A row that starts a group has all its letters, where the others may leave some blank.
    last = max(
        tail[::-1],
        key=lambda row: _letter_run(row)[1] * any(map(NUMBER.fullmatch, row)),
        default=(),
    )
    start, length = _letter_run(last)
    if length < 2:
        return grid, []
    rows, letters, end = list(grid.rows), (), start + length
    notes = {"The leftmost column of letters is the first qubit's.": None}
    for index, row in enumerate(rows):
        if len(row) < end or len(row) == length:
            continue
        cells = row[start:end]
        if letters and any(cells) and all(_LETTER.fullmatch(x) or not x for x in cells):
            notes |= dict.fromkeys([BLANK_LABELS] * ("" in cells))
            cells = tuple(x or above for x, above in zip(cells, letters, strict=True))
        if all(map(_LETTER.fullmatch, cells)) and any(map(NUMBER.fullmatch, row)):
            letters = cells
        if not letters and any(role not in (None, "setting") for role in map(cell_role, cells)):
            return grid, []
        is_blank = not letters and all(map(UNIT.fullmatch, row))
        label = "".join(cells) if letters or is_blank else "setting"
        rows[index] = (*row[:start], label, *row[end:])
    return dataclasses.replace(grid, rows=rows), list(notes)


def _letter_run(row: Sequence[str]) -> tuple[int, int]:
    """Where a row's first single letters start, and how many there are."""
    start = next((i for i, x in enumerate(row) if _LETTER.fullmatch(x)), 0)
    return start, len(list(itertools.takewhile(_LETTER.fullmatch, row[start:])))
