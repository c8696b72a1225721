"""Tables that are held as columns or as records, and not as text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.tables.grid import Grid

MOST_CELLS = 20_000_000


def grid_of_columns(
    titles: Sequence[str] | None, columns: Sequence[Sequence[Any]], name: str
) -> Grid:
    """Lines are numbered as if the titles were on the first."""
    _check_size(name, sum(map(len, columns)))
    rows = [tuple(map(cell_text, row)) for row in zip(*columns, strict=True)]
    rows = rows if titles is None else [tuple(titles), *rows]
    kept = [place for place, row in enumerate(rows) if any(row)]
    if not kept:
        raise InputError(f"{name}: there is no table")
    return Grid(name, [rows[place] for place in kept], [place + 1 for place in kept])


def grid_of_records(records: Sequence[Mapping[Any, Any]], name: str) -> Grid:
    keys = list(dict.fromkeys(key for record in records for key in record))
    _check_size(name, len(keys) * len(records))
    return grid_of_columns(
        list(map(str, keys)), [[x.get(key) for x in records] for key in keys], name
    )


def grid_of_array(array: np.ndarray, name: str) -> Grid:
    fields = array.dtype.names
    _check_size(name, array.size * len(fields or "1"))
    if fields and all(array[field].size == array.size for field in fields):
        return grid_of_columns(fields, [array[field].ravel().tolist() for field in fields], name)
    if array.ndim != 2:
        raise InputError(f"{name}: expected a table of rows and columns, got shape {array.shape}")
    return grid_of_columns(None, array.T.tolist(), name)


def cell_text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and cell != cell):
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    if isinstance(cell, list | tuple) and not any(isinstance(x, list | tuple | dict) for x in cell):
        return " ".join(map(cell_text, cell))
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def _check_size(name: str, cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{name}: the table has more than the limit of {MOST_CELLS:,} cells")
