"""Tables of results, written as CSV files in which a user's text stays text."""

import csv
import dataclasses
import io
from collections.abc import Sequence
from typing import Any, Literal


@dataclasses.dataclass
class Chart:
    """How to draw a table: `y` columns against `x`, with one series for each value of `by`."""

    x: str
    y: Sequence[str]
    by: str | None = None
    kind: Literal["lines", "points", "map"] = "lines"
    log: str = ""  # the logarithmic axes, such as "xy"
    label: str = ""


@dataclasses.dataclass
class Sheet:
    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    chart: Chart | None = None
    printed: bool = True


def csv_text(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(map(_inert, row) for row in (columns, *rows))
    return output.getvalue()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe stops it."""
    if isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell[:1] in ("\t", "\r")
    ):
        return "'" + cell
    return cell
