"""A table as named columns, each cell traceable to its line."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
from jaxtyping import Float, Int

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.numbers import decimal_mark, parse_number
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.io.tables.header import TOTAL, find_header
from qtomo_jax.io.tables.layouts import in_rows

T = TypeVar("T")

_TEXT_ROLES = ("setting", "outcome", "dataset")
_RATE = re.compile(r"\b([km]?)(?:hz|cps)\b|/ ?s(?:ec)?\b|per sec")


class Columns:
    """The columns that have a role. `notes` tell of whatever was left out or decided."""

    def __init__(self, grid: Grid, decimal: str | None = None, needs_counts: bool = True) -> None:
        grid, self.notes = in_rows(grid)
        header, roles, start = find_header(grid, needs_counts)
        self.name, self._grid = grid.name, grid
        self.titles = {role: title for role, title in zip(roles, header, strict=True) if role}
        self._rows = self._data_rows(header, start, "dataset" in roles)
        width = len(roles)
        rows = [grid.rows[index] for index in self._rows]
        for index, row in enumerate(rows):
            if len(row) != width:
                if any(row[width:]) or any(roles[len(row) :]):
                    self.fail(index, self._wrong_width(row, width))
                rows[index] = (row + ("",) * width)[:width]
        self.cells = {role: [row[i] for row in rows] for i, role in enumerate(roles) if role}
        self.unused = [name for role, name in zip(roles, header, strict=True) if name and not role]
        untitled = [i for i, name in enumerate(header) if not name and not roles[i]]
        self.has_untitled = any(row[i] for i in untitled for row in rows)
        if self.has_untitled:
            self.notes.append("A column with no title was not used.")
        if self.unused:
            self.notes.append(f"Columns not used: {', '.join(map(shortened, self.unused))}.")
        self._decimal = decimal or self._decimal_mark()

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, role: str) -> bool:
        return role in self.cells

    def fail(self, row: int, cause: str) -> NoReturn:
        self._grid.fail(self._rows[row], cause)

    def distinct(
        self, role: str, convert: Callable[[str], T]
    ) -> tuple[list[T], Int[np.ndarray, " rows"]]:
        """A column's distinct values in order of appearance, and each row's place among them.

        `convert` sees each distinct cell once. Its `InputError` gains the file and the line.
        """
        cells, values, places = self.cells[role], {}, {}
        for cell in dict.fromkeys(cells):
            try:
                places[cell] = values.setdefault(convert(cell), len(values))
            except InputError as error:
                self.fail(cells.index(cell), str(error))
        return list(values), np.fromiter(map(places.__getitem__, cells), int, len(cells))

    def numbers(
        self, role: str, *, blank: float | None = None, signed: bool = True
    ) -> Float[np.ndarray, " rows"]:
        def convert(cell: str) -> float:
            value = parse_number(cell, self._decimal) if cell else blank
            if value is None or (value < 0 and not signed):
                kind = "a number" if value is None else "a number that is not negative"
                got = shortened(cell) if cell else "nothing"
                raise InputError(f"expected {kind} under {self.titles[role]!r}, got {got}")
            return value

        values, places = self.distinct(role, convert)
        return np.array(values)[places] * self._unit(role)

    def _unit(self, role: str) -> Any:
        """What turns a column in percent into shares, and one of rates into counts."""
        title = self.titles[role].lower()
        if role in ("expectation", "error") and "%" in title:
            return 0.01
        if not (rate := _RATE.search(title)) or not (
            role in ("counts", "background") or role[0] == "="
        ):
            return 1
        if "time" not in self or re.search(
            r"\b(ms|min|[uµn]s)\b", self.titles["time"].replace("_", " ")
        ):
            raise InputError(
                f"{self.name}: {self.titles[role]!r} holds rates, whose noise depends on the "
                "counting time. Add a column of times in seconds, or give counts"
            )
        return self.numbers("time", signed=False) * {"k": 1e3, "m": 1e6}.get(rate[1], 1)

    def _data_rows(self, header: Sequence[str], start: int, named: bool) -> list[int]:
        rows, kept = self._grid.rows, []
        for index in range(start, len(rows)):
            row = rows[index]
            if row == header:  # files joined end to end
                continue
            if TOTAL.fullmatch(row[0]) and not (named and all(row)):
                self.notes.append(f"The totals on line {self._grid.lines[index]} were left out.")
            else:
                kept.append(index)
        if not kept:
            self._grid.fail(start - 1, "there is no row of data below the header")
        return kept

    def _wrong_width(self, row: Sequence[str], width: int) -> str:
        cause = f"expected {width} cells, got {len(row)}"
        if self._grid.delimiter == "," and len(row) > width:
            return f"{cause}; a number with a comma in it needs quotes"
        return cause

    def _decimal_mark(self) -> str:
        counts, others = set(), set()
        for role, cells in self.cells.items():
            if role not in _TEXT_ROLES:
                (counts if role in ("counts", "shots") or role[0] == "=" else others).update(cells)
        mark, cell = decimal_mark(counts, others, self._grid.delimiter)
        if cell is None:
            return mark or "."
        if mark is None:
            row = min(cells.index(cell) for cells in self.cells.values() if cell in cells)
            low, high = sorted(parse_number(cell, either) or 0 for either in ".,")
            self.fail(
                row,
                f"{cell!r} could be {low:g} or {high:g}. Name the decimal mark: --decimal . or "
                "--decimal , (decimal= in Python)",
            )
        self.notes.append(f"{cell!r} was read as {parse_number(cell, mark):.10g}.")
        return mark
