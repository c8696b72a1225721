"""Plain text for a terminal. Nothing that a user wrote is taken as markup or as an escape code."""

import os
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import TextIO

from qtomo_jax.errors import InputError


def show(text: str, end: str = "\n") -> None:
    """Print to the standard output, which may be a full disk. A reader may also stop listening."""
    error = _try_to_print(text + end, sys.stdout)
    if error is not None and not isinstance(error, BrokenPipeError):
        raise InputError(f"standard output: cannot write it: {error.strerror}")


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
    width = max(40, min(shutil.get_terminal_size((100, 24)).columns, 100))
    return textwrap.fill(f"{label}{printable(text)}", width, subsequent_indent="  ")


def table(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Columns of text, the first aligned left and the others right."""
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for first, *others in cells:
        padded = [" " * (w - cell_len(c)) + c for c, w in zip(others, widths[1:], strict=True)]
        first += " " * (widths[0] - cell_len(first))
        lines.append((indent + "  ".join([first, *padded])).rstrip())
    return "\n".join(lines)
