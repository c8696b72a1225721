"""The text files in which pyGSTi keeps a data set."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.gate_sets.counts import Counts, check_counts
from qtomo_jax.gate_sets.notation import parse
from qtomo_jax.storage.atomic import write_atomically
from qtomo_jax.storage.files import FilePath, decode, read_bytes, refused_kind

_DIRECTIVE = re.compile(r"##\s*(\w+)\s*=(.*)")
_COLUMN = re.compile(r"([01]{1,2}|plus|minus) (count|frequency)")
_NUMBER = re.compile(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_TOTAL = "count total"
_OLD_OUTCOMES = {"plus": "1", "minus": "0"}


def read(path: FilePath, *, encoding: str | None = None) -> Counts:
    """Read a data set of pyGSTi, in its present format or its old one.

    Args:
        path: A text file with a line such as `## Columns = 0 count, 1 count`, and then a circuit
            and its counts on each line. With no such line, counts are written as `0:46 1:54`.
        encoding: The text encoding, where the guess is wrong.

    Returns:
        `Counts`, whose `notes` list whatever the reader decided or left out.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "data.txt")
    ...     _ = path.write_text("## Columns = 0 count, 1 count\\n{} 99 1\\n(Gx)^2 3 97\\n")
    ...     read(path)
    Counts(2 circuits on 1 qubit, 200 counts)
    """
    if kind := refused_kind(content := read_bytes(path)):
        raise InputError(f"{path}: this file is {kind}")
    return from_text(decode(content, str(path), encoding)[0], str(path))


def write(path: FilePath, data: Counts) -> None:
    """Write counts as a data set that `read` and pyGSTi open.

    Args:
        path: The file to write.
        data: One data set. With counts of zero, it is a list of circuits to run and fill in.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(path := pathlib.Path(folder, "data.txt"), Counts(["Gx"], [[48, 52]]))
    ...     path.read_text().splitlines()
    ['## Columns = 0 count, 1 count', 'Gx  48  52']
    """
    check_counts(data)
    if data.counts.ndim > 2:
        raise InputError(f"data: expected one data set, got the batch {data.counts.shape[:-2]}")
    lines = ["## Columns = " + ", ".join(f"{x} count" for x in _outcomes(data.qubits))]
    for circuit, row in zip(data.circuits, np.asarray(data.counts).tolist(), strict=True):
        lines.append("  ".join([circuit, *(repr(x).removesuffix(".0") for x in row)]))
    write_atomically(path, "\n".join(lines) + "\n")


def from_text(text: str, name: str) -> Counts:
    columns: list[str] | None = None
    circuits, rows, remarks = [], [], set()
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        with _at_line(name, number):
            if directive := _DIRECTIVE.fullmatch(line.strip()):
                columns = _after_directive(directive[1], directive[2], columns)
            if not (cells := line.partition("#")[0].split()):
                continue
            parse(cells[0])
            row = (
                _by_label(cells[1:]) if columns is None else _by_column(cells[1:], columns, remarks)
            )
            if len(set(map(len, [*row, *(rows[0] if rows else ())]))) > 1:
                raise InputError("its outcomes have another number of bits than those before")
        if any(row.values()):
            circuits.append(cells[0])
            rows.append(row)
        else:
            remarks.add("Circuits with no counts were left out.")
    if not rows:
        raise InputError(f"{name}: no circuit has any counts")
    counts = [[row.get(x, 0) for x in _outcomes(len(next(iter(rows[0]))))] for row in rows]
    if any(x.startswith(tuple(_OLD_OUTCOMES)) for x in columns or ()):
        remarks.add("The outcome plus is read as |1⟩, as in old versions of pyGSTi.")
    return Counts(circuits, counts, notes=sorted(remarks))


@contextlib.contextmanager
def _at_line(name: str, number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}, line {number}: {error}") from None


def _outcomes(qubits: int) -> list[str]:
    return list(map("".join, itertools.product("01", repeat=qubits)))


def _after_directive(key: str, value: str, columns: list[str] | None) -> list[str] | None:
    if key.lower() == "lookup":
        raise InputError("circuits that are looked up in another file are not read. Write them out")
    if key.lower() != "columns":
        return columns
    titles = [" ".join(x.lower().split()) for x in value.split(",") if x.strip()]
    if wrong := [x for x in titles if x != _TOTAL and not _COLUMN.fullmatch(x)]:
        raise InputError(
            f"the column {shortened(wrong[0])} is not known. Expected those of one data set on one "
            "or two qubits, such as '0 count', '01 count', 'plus frequency' or 'count total'"
        )
    labels = [_OLD_OUTCOMES.get(y := x.split()[0], y) for x in titles if x != _TOTAL]
    every, has_total = _outcomes(len(labels[0]) if labels else 1), _TOTAL in titles
    needs_total = any(x.endswith("frequency") for x in titles)
    if (
        len(set(labels)) + has_total != len(titles)
        or not set(labels) <= set(every)
        or len(labels) < len(every) - has_total
        or needs_total > has_total
    ):
        raise InputError(
            f"expected one column for each of the outcomes {', '.join(every)}. With a column "
            "'count total', one may be left out, and they may be frequencies"
        )
    return titles


def _number(cell: str) -> float:
    if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell)):
        raise InputError(f"expected a count, got {shortened(cell)}")
    return float(cell)


def _by_label(cells: list[str]) -> dict[str, float]:
    row: dict[str, float] = {}
    for label, _, count in (x.partition(":") for x in cells):
        if not re.fullmatch("[01]{1,2}", label) or not count or label in row:
            raise InputError(
                "expected each outcome of one or two qubits once, with its count, as in 0:46 1:54; "
                "or a first line such as '## Columns = 0 count, 1 count'"
            )
        row[label] = _number(count)
    if not row:
        raise InputError("the circuit has no counts. Data with time stamps are not read")
    return row


def _by_column(cells: list[str], columns: list[str], remarks: set[str]) -> dict[str, float]:
    if cells == ["BAD"]:
        return {}
    values = [0.0 if x == "--" else _number(x) for x in cells]
    if len(values) < len(columns) or any(values[len(columns) :]):
        raise InputError(f"expected {len(columns)} numbers after the circuit, got {len(values)}")
    if len(values) > len(columns):
        remarks.add("Columns that have no title hold only zeros, and were not used.")
    named, row = dict(zip(columns, values, strict=False)), {}
    total = named.pop(_TOTAL, None)
    for (label, form), value in ((x.split(), y) for x, y in named.items()):
        count = value * total if total is not None and form == "frequency" else value
        row[_OLD_OUTCOMES.get(label, label)] = count
    if total is not None:
        rest = total - sum(row.values())
        missing = [x for x in _outcomes(len(next(iter(row)))) if x not in row]
        if rest < -1e-3 * total or (not missing and rest > 1e-3 * total):
            raise InputError(f"the counts add up to {total - rest:g}, and the total is {total:g}")
        row |= dict.fromkeys(missing, max(rest, 0))
    return row
