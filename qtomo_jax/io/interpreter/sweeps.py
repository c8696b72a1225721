"""Which rows are repeats that add up, and which belong to other experiments of a batch."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from qtomo_jax.errors import shortened
from qtomo_jax.io.interpreter.columns import Column, Columns, Rows
from qtomo_jax.io.interpreter.titles import NAMES, is_counter, is_plate, role_of, word_of
from qtomo_jax.io.labelled import combined, firsts_of, is_text, listed

_INVISIBLE: dict[int, str | None] = dict.fromkeys(
    map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060")
)
_INVISIBLE |= {0xFF10 + digit: str(digit) for digit in range(10)}  # and digits of full width
_OF_EXPOSURES = re.compile("expos|integ|count|dwell|acq|live|intensity")


class Batch(NamedTuple):
    """`members` numbers each row's data set in row-major order, and `labels` go to `Data`."""

    members: Rows
    shape: tuple[int, ...]
    labels: dict[str, Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def split(columns: Columns) -> Batch:
    """Any column but a counter that splits the rows into whole experiments is a batch axis."""
    free = [
        x
        for x in columns.each(None, "qubit", "time", "intensity")
        if not x.is_chosen and len(x.cells) > 1 + ("" in x.cells)
    ]
    for column in sorted(free, key=lambda x: (x.is_index, len(x.cells), None in columns.parsed(x))):
        members = _combined(columns, columns.each("dataset"))
        same = [
            x
            for x in columns.each("dataset")
            if _is_nameless(x) and np.array_equal(x.codes, column.codes)
        ]
        if not (same or _splits(columns, column, members)) or _is_exposure(
            columns, column, members
        ):
            continue

        column.role = "dataset"
        if same:
            columns.all.remove(column)
            columns.all[columns.all.index(same[0])] = column
        columns.notes += [
            f"Each value of {shortened(column.shown)} is a data set (see --pool)."
        ] * (not same and not column.is_index)
    for column in columns.each("dataset"):
        columns.replace([column], [_tidied(columns, column)])
    sweeps = columns.each("dataset")
    members = _combined(columns, sweeps)
    firsts, shape = firsts_of(members), tuple(len(x.cells) for x in sweeps)
    if len(sweeps) > 1 and math.prod(shape) == len(firsts):
        members = np.ravel_multi_index([x.codes for x in sweeps], shape)
        firsts = firsts[np.argsort(members[firsts])]
    else:
        shape = (len(firsts),) * (len(firsts) > 1 or any(x.is_index for x in sweeps))
    cells = [np.array(x.cells, object)[x.codes[firsts]] for x in sweeps]
    labels: dict[str, Any] = {}
    if not all(x.is_index for x in sweeps):
        labels["names"] = list(map(" ".join, zip(*cells, strict=True)))
    if not all(map(_is_only_a_name, sweeps)):
        labels["coordinates"] = {
            x.shown: _coordinate(columns, x)[x.codes[firsts]].reshape(shape) for x in sweeps
        }
    return Batch(members, shape, labels)


def _tidied(columns: Columns, column: Column) -> Column:
    """Spaces, marks that cannot be seen and the spelling of a number must not split a data set."""
    if not is_text(column.values):
        return column
    names = [" ".join(x.translate(_INVISIBLE).split()) for x in column.cells]
    cause = f"expected a name or a number under {column.shown!r}, got nothing"
    columns.each_cell(column, [x or None for x in names], lambda _: cause)
    if not _is_only_a_name(column) and None not in (numbers := columns.parsed(column)):
        firsts = dict(zip(numbers[::-1], names[::-1], strict=True))
        names = [firsts[x] for x in numbers]
    return column.with_cells(names)


def note_repeats(columns: Columns, batch: Batch, has_repeats: bool) -> None:
    """Say what was added up, and what the container holds besides."""
    others = columns.each(None, "ignored", "counter", "qubit")
    if has_repeats:
        effects = combined(
            batch.members, _settings(columns), *(x.codes for x in columns.each("outcome"))
        )
        differ = [x for x in others if not x.is_index or x.title]
        differ = [
            shortened(x.shown) for x in differ if combined(effects, x.codes).max() > effects.max()
        ]
        columns.notes.append(
            "Rows that repeat a setting were added "
            f"up{f', whatever their {listed(differ)}' * bool(differ)}. "
            "If they are of different states, name these in a column titled dataset, or with "
            "--column dataset=TITLE."
        )
    unused = columns.unused + [
        x.shown for x in others if not (x.is_index or x.is_chosen) and (x.title or any(x.cells))
    ]
    if unused:
        opening = "Columns not used" if columns.is_table else "Not used"
        columns.notes.append(f"{opening}: {listed(list(map(shortened, unused)))}.")


def _combined(columns: Columns, parts: list[Column]) -> Rows:
    return combined(*(x.codes for x in parts)) if parts else np.zeros(len(columns), np.int8)


def _settings(columns: Columns) -> Rows:
    roles = ("setting", "input", "probe", "x", "y", "z")
    parts = [x for x in columns.all if x.role in roles or is_plate(x.role)]
    # Angles that were read back never repeat exactly, but the labels beside them do.
    return _combined(columns, [x for x in parts if not (is_plate(x.role) and "setting" in columns)])


def _splits(columns: Columns, column: Column, members: Rows) -> bool:
    settings = _settings(columns)
    effects = combined(members, settings, *(x.codes for x in columns.each("outcome")))
    if combined(effects, column.codes).max() == effects.max():
        return False
    parts, groups = settings if settings.any() else effects, combined(members, column.codes)

    def covered(codes: Rows) -> np.ndarray:
        return np.bincount(codes[firsts_of(combined(codes, parts))])

    shares = covered(groups) / covered(members)[members[firsts_of(groups)]]
    is_cut_short = shares[:-1].min() == 1 and None not in columns.parsed(column)
    return bool(is_cut_short or (shares.mean() > 0.5 and (shares > 0.5).sum() > members.max() + 1))


def _is_exposure(columns: Columns, column: Column, members: Rows) -> bool:
    """Whether a column of times scales the counts, and is not the delay of a scan."""
    if column.role not in ("time", "intensity") or "counts" not in columns:
        return False
    if _OF_EXPOSURES.search(column.title.lower()) or None in (parsed := columns.parsed(column)):
        return True
    if column.role == "intensity" or (times := np.array(parsed, float)).min() <= 0:
        return False
    rates = np.bincount(column.codes, columns.numbers("counts", blank=0)) / np.bincount(
        column.codes
    )
    plain, scaled = (x.std() / max(x.mean(), 1e-300) for x in (rates, rates / times))
    return bool(
        plain > 0 and scaled < plain + 2 * (rates.sum() * len(columns) / len(rates) ** 2) ** -0.5
    )


def _is_nameless(column: Column) -> bool:
    return (
        column.is_index
        or column.name == "line"
        or (is_counter(column.title) and len(column.title) > 1 and not column.is_chosen)
    )


def _is_only_a_name(column: Column) -> bool:
    is_named = role_of(column.title) == "dataset" or word_of(column.title) in NAMES
    is_key = not column.title and not any("." in x and x[-1].isdigit() for x in column.cells)
    return is_named or is_key or _is_nameless(column) or bool(column.parts)


def _coordinate(columns: Columns, column: Column) -> np.ndarray:
    numbers = columns.parsed(column)
    is_numeric = None not in numbers and column.role != "qubit" and word_of(column.title) != "qubit"
    return (
        np.array(numbers, float)
        if is_numeric and not _is_only_a_name(column)
        else np.array(column.cells)
    )
