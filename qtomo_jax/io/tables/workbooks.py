"""Excel workbooks as rows of cells."""

import decimal
import io
import zipfile
import zlib
from typing import Any
from xml.parsers import expat

from qtomo_jax.errors import InputError
from qtomo_jax.io.labelled import cell_text
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.tables.grid import MOST_CELLS, Grid, split_text
from qtomo_jax.io.tables.header import has_header, has_plain_labels
from qtomo_jax.io.tables.sheet_xml import SheetFacts, percent_styles, sheet_facts, sheet_members

_DAMAGE = (zipfile.BadZipFile, zlib.error, expat.ExpatError, RuntimeError, EOFError, LookupError)


def read_workbook(
    content: bytes, archive: zipfile.ZipFile, name: str, options: ReadOptions
) -> tuple[Grid, list[str]]:
    """The chosen sheet, or else the first visible one that holds a table; and notes."""
    from python_calamine import CalamineError

    try:
        return _read(content, archive, name, options)
    except InputError as error:
        raise InputError(str(error) if name in str(error) else f"{name}: {error}") from None
    except (CalamineError, ValueError, OSError, *_DAMAGE) as error:
        raise InputError(f"{name}: cannot read this workbook: {error}") from None


def _read(
    content: bytes, archive: zipfile.ZipFile, name: str, options: ReadOptions
) -> tuple[Grid, list[str]]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    members, percent = sheet_members(archive), percent_styles(archive)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    hidden = [x.name for x in book.sheets_metadata if x.visible != SheetVisibleEnum.Visible]
    titles = sorted(book.sheet_names, key=hidden.__contains__)
    if options.sheet is not None and options.sheet not in titles:
        raise InputError(f"no sheet is named {options.sheet!r}; it has {book.sheet_names}")
    found: dict[str, tuple[Grid, SheetFacts]] = {}
    empty = []
    for title in titles if options.sheet is None else [options.sheet]:
        # A hidden sheet is often an old copy, so it is read only where nothing else holds anything.
        if found and title in hidden:
            break
        facts = sheet_facts(archive, members[title], percent, MOST_CELLS)
        if not facts.rows or not (grid := _grid(book.get_sheet_by_name(title), facts, name)).rows:
            empty.append(title)
        elif has_header(grid, options.titles()) or has_plain_labels(grid):
            found = {title: (grid, facts)}
            break
        else:
            found[title] = grid, facts
    if not found:
        raise InputError("the workbook holds no table")
    chosen, (grid, facts) = next(iter(found.items()))
    others = [
        f"{x!r}{' (hidden)' * (x in hidden)}"
        for x in titles
        if options.sheet is None and x not in (chosen, *empty)
    ]
    notes = [f"Sheet {chosen!r} was read, and not {', '.join(others)} (see --sheet)."] * bool(
        others
    )
    return grid, notes + ["The sheet's hidden rows were read too."] * facts.has_hidden_rows


def _grid(sheet: Any, facts: SheetFacts, name: str) -> Grid:
    values = sheet.to_python(skip_empty_area=False)
    cells = [[*map(cell_text, row), *[""] * (facts.columns - len(row))] for row in values]
    cells += [[""] * facts.columns for _ in range(facts.rows - len(cells))]
    for row, column in facts.percent:
        if cells[row][column] and type(value := values[row][column]) in (int, float):
            cells[row][column] = f"{decimal.Decimal(repr(value)).scaleb(2):f}%"
    for (row, column), fault in facts.broken.items():
        cells[row][column] = fault
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in cells[top + 1 : bottom + 1]:
            row[left : left + 1] = cells[top][left : left + 1]
    first = min((next(i for i, x in enumerate(row) if x) for row in cells if any(row)), default=0)
    rows = [tuple(row[first:]) for row in cells]
    is_text = rows and len(rows[0]) == 1 and any(row[0][:1] not in "#%" for row in rows)
    if is_text:  # pasted into one column
        return split_text("\n".join(row[0] for row in rows), name)
    kept = [i for i, row in enumerate(rows) if any(row) and not row[0].startswith("# ")]
    remarks = [row[0][2:] for row in rows if row and row[0].startswith("# ")]
    return Grid(name, [rows[i] for i in kept], [i + 1 for i in kept], remarks=remarks)
