"""The one form that every container is turned into: arrays with titles and named axes."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_entries

ROW = "row"  # the axis of a table's rows, and of a tree's entries
_MOST_LISTED = 30


@dataclasses.dataclass(eq=False)
class Variable:
    """A column of a table, an array of a file, or one level of a dictionary's keys.

    Attributes:
        title: What the file calls it, with any unit in brackets. It may be empty.
        values: An array, or a stored one that `np.asarray` reads whole and slices read in part.
        axes: The name of each axis, or None where the container gives none.
        name: Its path in the file, or its place if it has no title.
        is_coordinate: It labels an axis, and so cannot be what was measured.
        is_index: It only numbers the places of an axis.
    """

    title: str
    values: Any
    axes: tuple[str | None, ...]
    name: str = ""
    is_coordinate: bool = False
    is_index: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def shown(self) -> str:
        return self.title or self.name


@dataclasses.dataclass
class Labelled:
    """All that one container holds.

    Attributes:
        unread: The names of what is no array, such as a link or an object.
        lines: For a table, the line of each row.
        delimiter: That of a text table.
        remarks: The comments above a table.
        is_matlab: MATLAB lists matrices along the last axis, and runs down columns first.
    """

    name: str
    variables: list[Variable]
    notes: list[str] = dataclasses.field(default_factory=list)
    unread: list[str] = dataclasses.field(default_factory=list)
    lines: Sequence[int] | None = None
    delimiter: str | None = None
    remarks: Sequence[str] = ()
    is_matlab: bool = False


def listed(items: Sequence[str]) -> str:
    more = f" and {len(items) - _MOST_LISTED} more" * (len(items) > _MOST_LISTED)
    return ", ".join(items[:_MOST_LISTED]) + more


def is_text(values: Any) -> bool:
    return values.dtype.kind in "OUS"


def cell_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if cell is None or (isinstance(cell, float) and cell != cell):
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    if isinstance(cell, list | tuple) and not any(isinstance(x, list | tuple | dict) for x in cell):
        return " ".join(map(cell_text, cell))
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def factorised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order of appearance, and each entry's place among them."""
    flat = values.ravel()
    if flat.dtype.kind == "O":
        known = {x: place for place, x in enumerate(dict.fromkeys(flat))}
        codes = np.fromiter(map(known.__getitem__, flat), int, len(flat))
        return np.fromiter(known, object, len(known)), codes.reshape(values.shape)
    if flat.dtype.kind in "biu" and len(flat) and int(flat.max()) - int(flat.min()) <= len(flat):
        codes = flat.astype(int) - int(flat.min())  # which spares a sort
        firsts = np.full(codes.max() + 1, len(flat))
        np.minimum.at(firsts, codes, np.arange(len(flat)))
    else:
        _, firsts, codes = np.unique(flat, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    seen = firsts[order][firsts[order] < len(flat)]
    return flat[seen], np.argsort(order)[codes].reshape(values.shape)


def combined(*codes: np.ndarray) -> np.ndarray:
    """For each entry, the number of its combination of these codes, in order of appearance."""
    key, size = np.zeros((), int), 1
    for each in codes:
        if size * (count := int(each.max(initial=0)) + 1) >= 2**62:
            key = factorised(key)[1]
            size = int(key.max()) + 1
        key, size = key * count + each, size * count
    return factorised(np.asarray(key))[1]


def firsts_of(codes: np.ndarray) -> np.ndarray:
    """Where each of the codes, numbered in order of appearance, first appears."""
    highest = np.maximum.accumulate(codes.ravel())
    return np.searchsorted(highest, np.arange(highest[-1] + 1))


def blocks(
    shape: Sequence[int], most: int, unit: Sequence[int] | None = None
) -> Iterator[tuple[slice, ...]]:
    """Slices that cover an array, each of whole units and, if it can be, of `most` entries."""
    sizes = [min(x, n) for x, n in zip(unit or [1] * len(shape), shape, strict=True)]
    for axis in reversed(range(len(shape))):
        sizes[axis] = min(shape[axis], sizes[axis] * max(1, most // math.prod(sizes)))
    for starts in itertools.product(*(range(0, n, x) for n, x in zip(shape, sizes, strict=True))):
        yield tuple(slice(start, start + x) for start, x in zip(starts, sizes, strict=True))


class Places:
    """The numbers from 0, as an array that takes no memory until it is read."""

    def __init__(self, size: int) -> None:
        self.shape, self.dtype = (size,), np.dtype(int)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.arange(*self.shape)

    def __getitem__(self, index: tuple[slice]) -> np.ndarray:
        return np.arange(*index[0].indices(*self.shape))


def stacked(parts: Sequence[Any], axis: int = 0) -> Any:
    """Arrays along a new axis. Stored ones stay so, and short ones are filled up with NaN."""
    if len({len(x.shape) for x in parts}) > 1:
        raise InputError("the entries differ in their number of axes")
    if all(isinstance(x, np.ndarray) and x.shape == parts[0].shape for x in parts):
        return np.stack(parts, axis)
    return _Stacked(parts, axis)


class _Stacked:
    def __init__(self, parts: Sequence[Any], axis: int) -> None:
        self._parts, self._axis, self.dtype = list(parts), axis, parts[0].dtype
        inner, chunks = (
            np.max([x.shape for x in parts], 0).tolist(),
            getattr(parts[0], "chunks", None),
        )
        self.shape = (*inner[:axis], len(parts), *inner[axis:])
        self.chunks = chunks and (*chunks[:axis], 1, *chunks[axis:])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        check_entries("the arrays together", 8, *self.shape)
        return self[(slice(None),) * len(self.shape)]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        inner, shape = (
            list(index),
            [len(range(n)[x]) for x, n in zip(index, self.shape, strict=True)],
        )
        picked, _ = self._parts[inner.pop(self._axis)], shape.pop(self._axis)
        found = [np.asarray(part[tuple(inner)]) for part in picked]
        for place, block in enumerate(found):
            if list(block.shape) != shape:
                found[place] = np.full(
                    shape, np.nan, object if is_text(block) else np.result_type(block, 1.0)
                )
                found[place][tuple(map(slice, block.shape))] = block
        return np.stack(found, self._axis)
