"""Tables as people lay them out by hand, rewritten with one label and one count in each row."""

import dataclasses
import re
from collections.abc import Sequence

from qtomo_jax.errors import InputError
from qtomo_jax.io.grid import Grid
from qtomo_jax.io.header import HEADER_ROWS, NUMBER, PROJECTOR, cell_role, find_header

_LETTER = re.compile("[HVDARLXYZ]", re.IGNORECASE)
_SIGNED = re.compile("[HVDARL+−-]+", re.IGNORECASE)
_SIGNS = str.maketrans("+−-", "DAA")


def in_rows(grid: Grid) -> tuple[Grid, list[str]]:
    """The table, and notes on how its layout was understood."""
    grid, sign_notes = _signs_as_letters(grid)
    grid, notes = _labels_across(grid)
    return _joined_letters(grid), sign_notes + notes


def has_header(grid: Grid) -> bool:
    """Whether the columns can be told, from a header or from a plain shape."""
    try:
        find_header(in_rows(grid)[0])
    except InputError:
        return False
    return True


def _signs_as_letters(grid: Grid) -> tuple[Grid, list[str]]:
    """Without a plus somewhere, a minus only separates letters; without letters, it is a bit."""
    cells = [x for row in grid.rows[:HEADER_ROWS] for x in row if _SIGNED.fullmatch(x)]
    text = "".join(cells).upper()
    if "+" not in text or not {"H", "V"} <= set(text) or {"D", "A"} & set(text):
        return grid, []
    if any(cell_role(x) == "outcome" for row in grid.rows[:HEADER_ROWS] for x in row):
        return grid, []
    rows = [
        tuple(x.translate(_SIGNS) if _SIGNED.fullmatch(x) else x for x in row) for row in grid.rows
    ]
    return dataclasses.replace(grid, rows=rows), ["The labels + and − were read as D and A."]


def _labels_across(grid: Grid) -> tuple[Grid, list[str]]:
    """Projectors as column titles. A row then holds one data set, or one of the first photon's."""
    rows = grid.rows
    start = next((i for i, x in enumerate(rows[:HEADER_ROWS]) if len(_titles(x)) > 3), len(rows))
    if start + 1 >= len(rows) or not NUMBER.fullmatch(_filled(rows[start + 1])[-1]):
        return grid, []
    if any(NUMBER.fullmatch(_filled(row)[-1]) and len(_filled(row)) > 3 for row in rows[:start]):
        return grid, []  # counts above the titles must not be lost
    titles, body = _titles(rows[start]), [_filled(row) for row in rows[start + 1 :]]
    named = len(body[0]) > len(titles) or not NUMBER.fullmatch(body[0][0])
    crossed = named and len(body) > 1 and PROJECTOR.fullmatch(body[0][0]) is not None
    corner = _filled(rows[start])[: -len(titles)]
    first = cell_role(corner[0]) if corner and named and not crossed else None
    header = ("time" if first == "time" else "dataset", "setting", "counts")
    keep = slice(crossed or (not named and len(body) == 1), None)
    cells: list[tuple[str, ...]] = [header[keep]]
    lines = [grid.lines[start]]
    for index, row in enumerate(body, start + 1):
        if len(row) != named + len(titles) or (crossed and not PROJECTOR.fullmatch(row[0])):
            grid.fail(index, f"expected {'a label and ' * named}{len(titles)} counts")
        name = row[0] if named else f"line {grid.lines[index]}"
        for title, count in zip(titles, row[named:], strict=True):
            cells.append((name, name * crossed + title, count)[keep])
            lines.append(grid.lines[index])
    notes = ["A row's letter is the first photon's, and a column's the second's."] * crossed
    return dataclasses.replace(grid, rows=cells, lines=lines, comments=[]), notes


def _filled(row: Sequence[str]) -> Sequence[str]:
    return row[: max(i for i, cell in enumerate(row) if cell) + 1]


def _titles(row: Sequence[str]) -> Sequence[str]:
    """The projectors that a row consists of, after at most one other cell."""
    cells = _filled(row)
    cells = cells if PROJECTOR.fullmatch(cells[0]) else cells[1:]
    alike = all(PROJECTOR.fullmatch(x) and len(x) == len(cells[0]) for x in cells)
    return cells if alike else ()


def _joined_letters(grid: Grid) -> Grid:
    """A table with a column of letters for each qubit, as one with a column of labels."""
    last = grid.rows[-1]
    start = next((i for i, x in enumerate(last) if _LETTER.fullmatch(x)), 0)
    end = next((i for i in range(start, len(last)) if not _LETTER.fullmatch(last[i])), start)
    if end - start < 2:
        return grid
    rows, begun = list(grid.rows), False
    for index, row in enumerate(rows):
        if len(row) <= end:
            continue
        cells = row[start:end]
        begun |= all(map(_LETTER.fullmatch, cells)) and any(map(NUMBER.fullmatch, row[end:]))
        if not begun and any(role not in (None, "setting") for role in map(cell_role, cells)):
            return grid
        rows[index] = (*row[:start], "".join(cells) if begun else "setting", *row[end:])
    return dataclasses.replace(grid, rows=rows)
