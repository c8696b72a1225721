"""Results as CSV tables, in which a user's text stays text, and the versions that made them."""

import csv
import dataclasses
import io
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any, Literal

from qtomo_jax import __version__

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "optax")


@dataclasses.dataclass
class Mark:
    """A point in a plane of the Bloch ball, with an ellipse if it has a covariance."""

    label: str
    x: float
    y: float
    covariance: Any = None


@dataclasses.dataclass
class Chart:
    """How to draw a table: `y` columns against `x`, with one series for each value of `by`.

    A map or contours show `y` over the plane of `x` and `by`. A histogram counts `x`.
    """

    x: str
    y: Sequence[str]
    by: str | None = None
    kind: Literal["lines", "points", "histogram", "map", "contours"] = "lines"
    log: str = ""  # the logarithmic axes, such as "xy"
    label: str = ""
    error: str | None = None  # the column of a band around the first of `y`
    panel: str | None = None  # one panel for each value of this column
    guides: Sequence[str] = ()  # columns drawn as grey lines, the same for every series
    marks: Sequence[Mark] = ()


@dataclasses.dataclass
class Sheet:
    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    chart: Chart | None = None
    printed: bool = True
    errors: Sequence[Sequence[float | None]] | None = None  # of the cells, printed beside them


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


def versions() -> dict[str, str]:
    own = {"qtomo_jax": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}
