"""Plain text for a terminal. Nothing that a user wrote is taken as markup or as an escape code."""

import os
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from typing import TextIO

from qtomo_jax.errors import InputError


def show(text: str, end: str = "\n") -> None:
    """Print to the standard output, which may be a full disk. A reader may also stop listening."""
    error = _try_to_print(text + end, sys.stdout)
    if error is not None and not isinstance(error, BrokenPipeError):
        raise InputError(f"standard output: cannot write it: {error.strerror}")


class Instalments:
    """One text for the standard output, whose beginning may be printed while the rest is found."""

    def __init__(self) -> None:
        self._begun, self._error = "", None

    def begin(self, text: str) -> None:
        """A failure waits until the end, so that the work is done and its files are written."""
        self._begun = text
        try:
            show(text, end="")
        except InputError as error:
            self._error = error

    def finish(self, whole: str) -> None:
        if self._error is not None:
            raise self._error
        show(whole.removeprefix(self._begun))


def meanwhile(text: str) -> None:
    """For someone who waits at a terminal. Like a progress bar, it stays out of logs."""
    if sys.stderr is not None and sys.stderr.isatty():
        _try_to_print(f"{text}\n", sys.stderr)


def remark(text: str) -> None:
    """One line on the standard error. If that cannot be written, nobody can be told."""
    _try_to_print(f"qtomo: {printable(text)}\n", sys.stderr)


def _try_to_print(text: str, stream: TextIO | None) -> OSError | None:
    if stream is None:  # it was closed
        return None
    try:
        print(text, end="", file=stream, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # or Python tries again at exit
        return error
    return None


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def paragraph(label: str, text: str) -> str:
    return textwrap.fill(f"{label}{printable(text)}", min(_width(), 100), subsequent_indent="  ")


def table(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Columns of text, the first aligned left and the others right.

    Those that do not fit the terminal follow below, beside the first column again.
    """
    from rich.cells import cell_len, chop_cells

    cells, room = [[printable(cell) for cell in row] for row in rows], _width() - len(indent)
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    # A long name is folded, so that a column of numbers still fits beside it.
    lead = min(widths[0], max(room - 2 - max(widths[1:], default=-2), room // 4))
    blocks: list[list[int]] = [[]]
    for column in range(1, len(widths)):
        if blocks[-1] and lead + sum(2 + widths[x] for x in (*blocks[-1], column)) > room:
            blocks.append([])
        blocks[-1].append(column)

    def lines(block: list[int]) -> Iterator[str]:
        for row in cells:
            *above, first = chop_cells(row[0], max(lead, 1)) or [""]
            padded = (" " * (widths[x] - cell_len(row[x])) + row[x] for x in block)
            yield from above
            yield "  ".join([first + " " * (lead - cell_len(first)), *padded])

    return "\n\n".join("\n".join((indent + x).rstrip() for x in lines(y)) for y in blocks)


def _width() -> int:
    return max(40, shutil.get_terminal_size((100, 24)).columns)
