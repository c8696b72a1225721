"""Excel workbooks as rows of cells."""

import io
import re
import zipfile
import zlib
from typing import Any

from qtomo_jax.errors import InputError
from qtomo_jax.io.tables.grid import Grid, split_text
from qtomo_jax.io.tables.layouts import has_header

_MOST_CELLS = 20_000_000
_PLACE = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})([0-9]{1,9})"[^>]*(?<!/)>')
# The reader shows an error, or a formula with no stored result, as a blank, and a blank may mean 0.
_BROKEN = re.compile(
    rb'<c [^>]*?\br="(\w+)"(?:[^>]*\bt="e"|[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>)'
)


def read_workbook(
    content: bytes, archive: zipfile.ZipFile, name: str, sheet: str | None
) -> tuple[Grid, list[str]]:
    """The chosen sheet, or else the first that holds a table; and a note on the others."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        for member in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", member):
                _check_sheet(archive.read(member), name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{name}: no sheet is named {sheet!r}; it has {book.sheet_names}")
        titles = book.sheet_names if sheet is None else [sheet]
        grids = {title: _grid(book.get_sheet_by_name(title), name) for title in titles}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(f"{name}: cannot read this workbook: {error}") from None
    filled = [title for title, grid in grids.items() if grid.rows]
    if not filled:
        raise InputError(f"{name}: the workbook holds no table")
    chosen = next((title for title in filled if has_header(grids[title])), filled[0])
    others = ", ".join(repr(title) for title in filled if title != chosen)
    return grids[chosen], [f"Sheet {chosen!r} was read, and not {others} (see --sheet)."] * bool(
        others
    )


def _check_sheet(xml: bytes, name: str) -> None:
    rows = columns = 0
    for letters, digits in map(re.Match.groups, _PLACE.finditer(xml)):
        column = sum(26**i * (letter - 64) for i, letter in enumerate(letters[::-1]))
        rows, columns = max(rows, int(digits)), max(columns, column)
    if rows * columns > _MOST_CELLS:
        raise InputError(f"{name}: a sheet spans more than the limit of {_MOST_CELLS:,} cells")
    if broken := _BROKEN.search(xml):
        raise InputError(
            f"{name}: cell {broken[1].decode()} holds an error, or a formula with no stored value"
        )


def _grid(sheet: Any, name: str) -> Grid:
    cells = [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in cells[top + 1 : bottom + 1]:
            row[left : left + 1] = cells[top][left : left + 1]
    first = min((next(i for i, x in enumerate(row) if x) for row in cells if any(row)), default=0)
    rows = [tuple(row[first:]) for row in cells]
    if (
        rows and len(rows[0]) == 1 and any(row[0] for row in rows)
    ):  # a text file pasted into one column
        return split_text("\n".join(row[0] for row in rows), name)
    kept = [i for i, row in enumerate(rows) if any(row) and not row[0].startswith("# ")]
    return Grid(name, [rows[i] for i in kept], [i + 1 for i in kept])


def _text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
