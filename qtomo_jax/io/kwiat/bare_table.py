"""The Kwiat library's matrix as a table with no header."""

from collections.abc import Sequence

import numpy as np

from qtomo_jax.io.kwiat.matrix import fits_layout
from qtomo_jax.io.numbers import parse_complex
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.io.tables.header import has_header

_NARROWEST = 5


def bare_matrix(grid: Grid) -> np.ndarray | None:
    """The table below any title, if it is nothing but numbers in that layout."""
    sample = [_numbers(grid, row) for row in grid.rows[:8]]
    if has_header(grid) or not any(len(row) >= _NARROWEST and None not in row for row in sample):
        return None
    rows = [_numbers(grid, row) for row in grid.rows]
    start = next(i for i, row in enumerate(rows) if len(row) >= _NARROWEST and set(row) != {None})
    width = len(next(row for row in rows[start:] if None not in row))
    if start and len(rows[start - 1]) == width:
        return None  # a header
    sound = [len(row) == width and None not in row for row in rows[start:]]
    matrix = np.array([row for row, is_sound in zip(rows[start:], sound, strict=True) if is_sound])
    if not len(matrix) or not fits_layout(matrix):
        return None
    if not all(sound):
        grid.fail(start + sound.index(False), f"expected {width} numbers, as on the other lines")
    return matrix


def _numbers(grid: Grid, row: Sequence[str]) -> list[complex | None]:
    cells = row[: max(i for i, cell in enumerate(row) if cell) + 1]
    return [parse_complex(x if grid.delimiter == "," else x.replace(",", ".")) for x in cells]
