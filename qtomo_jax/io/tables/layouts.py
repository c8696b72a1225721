"""Tables as people lay them out by hand, rewritten with one label and one count in each row."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

from qtomo_jax.errors import InputError
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.io.tables.header import HEADER_ROWS, NUMBER, PROJECTOR, TOTAL, cell_role, find_header

_LETTER = re.compile("[HVDARLXYZ]", re.IGNORECASE)
_SIGNED = re.compile("[HVDARL+−-]+", re.IGNORECASE)
_SIGNS = str.maketrans("+−-", "DAA")


def in_rows(grid: Grid) -> tuple[Grid, list[str]]:
    """The table, and notes on how its layout was understood."""
    grid, sign_notes = _signs_as_letters(grid)
    grid, notes = _labels_across(grid)
    grid, order_notes = _joined_letters(grid)
    return grid, sign_notes + notes + order_notes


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
    found = ((i, parts) for i, x in enumerate(rows[:HEADER_ROWS]) if (parts := _titles(x)))
    start, (corner, titles, extras) = next(found, (len(rows), ((), (), ())))
    if start + 1 >= len(rows) or not any(map(NUMBER.fullmatch, rows[start + 1][1:])):
        return grid, []
    if any(NUMBER.fullmatch(_filled(row)[-1]) and len(_filled(row)) > 3 for row in rows[:start]):
        return grid, []  # counts above the titles must not be lost
    body, notes = [_filled(row) for row in rows[start + 1 :]], []
    if len(body) > 1 and TOTAL.fullmatch(body[-1][0]):
        body.pop()
        notes.append(f"The totals on line {grid.lines[-1]} were left out.")
    width = len(titles) + len(extras)
    named = len(body[0]) > width or not NUMBER.fullmatch(body[0][0]) or bool(corner and extras)
    crossed = named and len(body) > 1 and PROJECTOR.fullmatch(body[0][0]) is not None
    first = cell_role(corner[0]) if corner and named and not crossed else None
    header = ("time" if first == "time" else "dataset", "setting", "counts", *extras)
    needs_names = len(body) > 1 and "dataset" not in map(cell_role, extras)
    keep = slice(crossed or not (named or needs_names), None)
    cells: list[tuple[str, ...]] = [header[keep]]
    lines = [grid.lines[start]]
    for index, row in enumerate(body, start + 1):
        counts, rest = row[named:][: len(titles)], row[named + len(titles) :]
        misshapen = len(counts) < len(titles) or len(rest) > len(extras)
        if misshapen or (crossed and not PROJECTOR.fullmatch(row[0])):
            grid.fail(index, f"expected {'a label and ' * named}{len(titles)} counts")
        name = row[0] if named else f"line {grid.lines[index]}"
        for title, count in zip(titles, counts, strict=True):
            cells.append((name, name * crossed + title, count, *rest)[keep])
            lines.append(grid.lines[index])
    notes += ["A row's letter is the first photon's, and a column's the second's."] * crossed
    return dataclasses.replace(grid, rows=cells, lines=lines, comments=[]), notes


def _filled(row: Sequence[str]) -> Sequence[str]:
    return row[: max(i for i, cell in enumerate(row) if cell) + 1]


def _titles(row: Sequence[str]) -> tuple[Sequence[str], Sequence[str], Sequence[str]] | None:
    """A row as at most one cell, four or more projectors, and the titles of other columns."""
    cells = _filled(row)
    corner = () if PROJECTOR.fullmatch(cells[0]) else cells[:1]
    titles = tuple(itertools.takewhile(PROJECTOR.fullmatch, cells[len(corner) :]))
    extras = cells[len(corner) + len(titles) :]
    if len(titles) < 4 or len(set(map(len, titles))) > 1:
        return None
    # A word as long as the projectors may be a mistyped one, whose counts must not be lost.
    mistyped = any(len(x) == len(titles[0]) and not cell_role(x) for x in extras)
    return None if mistyped or any(map(NUMBER.match, extras)) else (corner, titles, extras)


def _joined_letters(grid: Grid) -> tuple[Grid, list[str]]:
    """A table with a column of letters for each qubit, as one with a column of labels."""
    last = next((row for row in reversed(grid.rows) if not TOTAL.fullmatch(row[0])), ())
    start = next((i for i, x in enumerate(last) if _LETTER.fullmatch(x)), 0)
    end = next((i for i in range(start, len(last)) if not _LETTER.fullmatch(last[i])), len(last))
    if end - start < 2:
        return grid, []
    rows, begun = list(grid.rows), False
    for index, row in enumerate(rows):
        if len(row) < end or len(row) == end - start:
            continue
        cells = row[start:end]
        begun |= all(map(_LETTER.fullmatch, cells)) and any(map(NUMBER.fullmatch, row))
        if not begun and any(role not in (None, "setting") for role in map(cell_role, cells)):
            return grid, []
        label = "".join(cells) if begun else "setting"
        rows[index] = (*row[:start], label, *row[end:])
    note = "The leftmost column of letters is the first qubit's."
    return dataclasses.replace(grid, rows=rows), [note]
