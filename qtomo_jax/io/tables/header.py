"""A grid of cells as the labelled form: where its header is, and which rows hold data."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import shortened
from qtomo_jax.io.interpreter.labels import kind_of
from qtomo_jax.io.interpreter.modes import are_titles_of_mode
from qtomo_jax.io.interpreter.titles import (
    PAULI,
    PROJECTOR,
    UNIT,
    outcome_of,
    rate_unit,
    role_of,
    vague_roles,
)
from qtomo_jax.io.labelled import ROW, Labelled, Variable
from qtomo_jax.io.numbers import parse_number
from qtomo_jax.io.options import plain_title
from qtomo_jax.io.tables.grid import Grid

_HEADER_ROWS, _SMALLEST_PLANE = 100, 6
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:e[-+]?\d+)?%?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_Row = Sequence[str]


def from_grid(grid: Grid, chosen: Collection[str] = (), needs_counts: bool = True) -> Labelled:
    """`chosen` holds the titles that the caller named. A cell that a short row lacks is None."""
    is_titled = (
        not needs_counts and any(map(role_of, grid.rows[0])) and not kind_of(grid.rows[0][:1])
    )
    header, start = (grid.rows[0], 1) if is_titled else _header(grid, chosen)
    _check_above(
        grid,
        start - bool(header and header in grid.rows[:start]),
        len(grid.rows[min(start, len(grid.rows) - 1)]),
    )
    titles, notes, kept = list(header), [], []
    if start < len(grid.rows) and header and all(map(UNIT.fullmatch, below := grid.rows[start])):
        units = zip(titles, [*below, *[""] * len(titles)], strict=False)
        is_across = _has_labels(header) and not any(map(rate_unit, below))
        titles, start = (
            [x if is_across or y == "-" else f"{x} {y}".strip() for x, y in units],
            start + 1,
        )
    is_named = "dataset" in map(role_of, titles)
    for index in range(start, len(grid.rows)):
        row = grid.rows[index]
        if (
            (_TOTAL.fullmatch(row[0]) or _TOTAL.fullmatch(row[-1]))
            and not (is_named and all(row))
            and row != header
        ):
            notes.append(f"The totals on line {grid.lines[index]} were left out.")
        elif row != header:  # of files that are joined end to end
            kept.append(index)
    if not kept:
        grid.fail(start - 1, "there is no row of data below the header")
    first = grid.rows[kept[0]]
    if (
        _has_labels(header)
        and len(first) == len(titles) + 1
        and first[-1]
        and not NUMBER.fullmatch(first[0])
    ):
        titles.insert(0, "")  # the corner of a grid
    width = len(titles) or len(first)
    rows: list[Any] = [grid.rows[index] for index in kept]
    for place in [i for i, row in enumerate(rows) if len(row) != width]:
        if any((row := rows[place])[width:]):
            advice = "; a number with a comma in it needs quotes" * (grid.delimiter == ",")
            grid.fail(kept[place], f"expected {width} cells, got {len(row)}{advice}")
        rows[place] = (*row, *[None] * width)[:width]
    cells = np.array(rows, object)
    variables = [
        Variable(title, cells[:, place], (ROW,), f"column {place + 1}")
        for place, title in enumerate(titles or [""] * width)
    ]
    lines = [grid.lines[index] for index in kept]
    return Labelled(grid.name, variables, notes, [], lines, grid.delimiter, grid.remarks)


def as_plane(grid: Grid, decimal: str | None) -> Labelled | None:
    """A Wigner function, if the top row and the first column run evenly through zero."""
    mark = decimal or ("," if "," in "".join(grid.rows[-1]) else ".")
    width = len(grid.rows[-1])
    if min(len(grid.rows), width) < _SMALLEST_PLANE:
        return None

    def numbers(cells: _Row) -> np.ndarray:
        return np.array([parse_number(x, mark) for x in cells], float)

    def is_axis(values: np.ndarray) -> bool:
        steps = np.diff(values := values[np.isfinite(values)])
        is_through_zero = len(values) >= _SMALLEST_PLANE - 1 and values[0] * values[-1] < 0
        return bool(is_through_zero and np.allclose(steps, np.median(steps), rtol=0.1))

    start = next((i for i, row in enumerate(grid.rows) if len(row) == width and any(row[1:])), 0)
    if not is_axis(numbers(grid.rows[start][1:])):
        return None
    for index in range(start, len(grid.rows)):
        if len(grid.rows[index]) != width:
            grid.fail(index, f"expected {width} cells, got {len(grid.rows[index])}")
    cells = np.array(grid.rows[start:], object)
    cells = cells[:, (cells != "").any(0)]
    if len(wrong := np.flatnonzero(~np.isfinite(side := numbers(cells[1:, 0].tolist())))) == 1:
        grid.fail(start + 1 + wrong[0], f"expected Im α, got {shortened(cells[1 + wrong[0], 0])}")
    if not is_axis(side):
        return None
    title = "parity" if "parit" in cells[0, 0].lower() else "wigner"
    variables = [
        Variable("re", cells[0, 1:], ("columns",), "columns", True),
        Variable("im", cells[1:, 0], ("rows",), "rows", True),
        Variable(title, cells[1:, 1:], ("rows", "columns"), "cells"),
    ]
    note = (
        f"The table is taken as a mode's {title} grid, with Re α along the top and Im α down the "
        "side. If the axes are x and p, give --column x=columns --column p=rows."
    )
    return Labelled(grid.name, variables, [note], delimiter=grid.delimiter)


def has_header(grid: Grid, chosen: Collection[str] = ()) -> bool:
    return _known_header(grid, chosen) is not None


def has_plain_labels(grid: Grid) -> bool:
    """Whether it ends in a row such as HV,324."""
    last = [x for x in grid.rows[-1] if x]
    return len(last) > 1 and bool(
        kind_of(last[:1]) not in (None, "bits") and NUMBER.fullmatch(last[-1])
    )


def _header(grid: Grid, chosen: Collection[str]) -> tuple[_Row, int]:
    """The titles, if there are any, and the first row below them."""
    if known := _known_header(grid, chosen):
        return known
    rows = grid.rows[: 2 * _HEADER_ROWS]
    last = max(rows[:-4:-1], key=lambda row: sum(map(bool, row)))
    start = next(i for i, row in enumerate(rows) if _is_like(row, last))
    above = rows[start - 1] if start else ()
    is_full = len(above) >= len(last) and 3 * sum(map(bool, above)) >= 2 * sum(map(bool, last)) > 2
    if is_full and not _is_mistyped(above):
        return above, start
    if start == 0 and any(len(x) > 2 and role_of(x) for x in rows[0]):
        return rows[0], 1
    comments = [
        row
        for row in grid.comments
        if len(row) == len(last) > 1 and not any(map(NUMBER.fullmatch, row))
    ]
    return comments[0] if comments and chosen else (), start


def _known_header(grid: Grid, chosen: Collection[str]) -> tuple[_Row, int] | None:
    rows = [*enumerate(grid.rows[:_HEADER_ROWS], 1), *((0, x) for x in grid.comments)]
    if words := {plain_title(x) for x in chosen if not x.isdecimal()} - {"titles"}:
        for start, row in rows:
            if words <= set(map(plain_title, row)):
                return row, start
    for start, row in rows:
        roles = {y for x in row for y in (role_of(x), *vague_roles(x))}
        has_labels = bool(roles & {"setting", "input", "probe"}) or {"h1", "q1"} <= roles
        has_values = roles & {"counts", "expectation"} or any(map(outcome_of, row))
        has_values = has_values or "outcome" in map(role_of, row)
        below = grid.rows[start : start + 2]
        is_across = _has_labels(row) and any(NUMBER.fullmatch(x) for y in below for x in y)
        if (has_labels and has_values) or is_across or are_titles_of_mode(row):
            return row, start
    return None


def _has_labels(row: _Row) -> bool:
    """Whether it could be a row of titles that are projectors or Pauli settings."""
    if any(map(NUMBER.fullmatch, row)):
        return False
    return (
        sum(map(bool, map(PROJECTOR.fullmatch, set(row)))) >= 4
        or len(set(filter(PAULI.fullmatch, row))) >= 3
    )


def _is_like(row: _Row, last: _Row) -> bool:
    """Whether it has a number and a label wherever the last row has one."""
    if 3 * sum(map(bool, row)) < 2 * sum(map(bool, last)):
        return False
    for cell, below in zip(row, last, strict=False):
        is_ket = not below.strip("01") and kind_of([cell]) in ("bits", "states")
        if cell and NUMBER.fullmatch(below) and not (NUMBER.fullmatch(cell) or is_ket):
            return False
        if cell and not NUMBER.fullmatch(below) and kind_of([below]) and not kind_of([cell]):
            return False
    return len(row) >= len(last) - 1 and (bool(row[0]) or not last[0])


def _is_mistyped(row: _Row) -> bool:
    """Whether it is a row of data with a slip in it, which must not pass for a title."""
    if (PROJECTOR.fullmatch(row[0]) or PAULI.fullmatch(row[0])) and not any(map(role_of, row[1:])):
        return True
    return len(row[0]) <= 12 and row[0].isupper() and NUMBER.fullmatch(row[-1]) is not None


def _check_above(grid: Grid, end: int, width: int) -> None:
    for index, row in enumerate(grid.rows[:end]):
        if len(row) == width and _is_mistyped(row):
            grid.fail(index, f"cannot read the row {shortened(', '.join(row))}")
