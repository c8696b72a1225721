"""Numbers as a physicist likes to read them: as text, and as tables of pandas."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qtomo_jax.runtime.staging import is_traced

if TYPE_CHECKING:
    from pandas import DataFrame


def format_complex(value: complex) -> str:
    return f"{value.real:z7.4f}{value.imag:+z.4f}i"


def format_matrix(matrix: np.ndarray) -> list[str]:
    return ["  ".join(format_complex(entry) for entry in row) for row in matrix]


def basis_labels(dims: Sequence[int], letters: str | None = None) -> list[str]:
    """The digits of each basis state, the first subsystem's first; or letters in their place."""
    if letters:
        return ["".join(letters[x] for x in digits) for digits in np.ndindex(*dims)]
    separator = "," if max(dims) > 10 else ""
    return [separator.join(map(str, digits)) for digits in np.ndindex(*dims)]


def with_error(value: float, error: float) -> str:
    """The error to two digits, and the value to match."""
    if not np.isfinite(error):
        return f"{value:z.5g}"
    places = 5 if error < 1e-9 else max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:z.{places}f} ± {error:.{places}f}"


def in_any_unit(value: Any, error: Any) -> str:
    """`with_error`, with a power of ten where the numbers are very small or very large."""
    value, error = float(value), float(error)
    if not np.isfinite([value, error]).all() or 1e-3 <= (size := max(abs(value), error) or 1) < 1e6:
        return with_error(value, error)
    power = int(np.floor(np.log10(size)))
    return f"({with_error(value / 10.0**power, error / 10.0**power)})e{power}"


def degrees_text(number: int) -> str:
    return f"{number:,} degree{'s' * (number != 1)} of freedom"


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def to_match(value: float, ends: Sequence[float]) -> str:
    """An estimate, to four decimals as its matrix is, or to as many as its interval has."""
    return f"{value:z.{max(4, _places(ends))}f}"


def interval_text(ends: Sequence[float], limits: Sequence[float]) -> str:
    """An interval, which is one-sided where it reaches a limit of the physical range."""
    if not np.isfinite(ends).all():
        return "undefined"
    low, high = (f"{float(x):z.{_places(ends)}f}" for x in ends)
    margin = 1e-3 * (ends[1] - ends[0])
    is_open = ends[0] <= limits[0] + margin, ends[1] >= limits[1] - margin
    if all(is_open):
        return "not determined" if margin > 0 else low
    return f"below {high}" if is_open[0] else f"above {low}" if is_open[1] else f"{low} to {high}"


def _places(ends: Sequence[float]) -> int:
    width = ends[1] - ends[0]
    return max(0, 1 - int(np.floor(np.log10(width / 2)))) if 1e-12 < width < np.inf else 5


def describe(title: str, value: Any, error: Any, **others: Any) -> str:
    """A figure with its error and further values; or, for arrays, each of them by name."""
    if is_traced(value, error):
        return f"{title}(traced)"
    with np.printoptions(precision=4, suppress=True):
        rest = [f"{name.replace('_', ' ')} {_short(x)}" for name, x in others.items()]
        if np.ndim(value) or np.iscomplexobj(value):
            return "\n".join([title, f"value {_short(value)}", f"error {_short(error)}", *rest])
    return f"{title}: " + "; ".join([with_error(float(value), float(error)), *rest])


def _short(value: Any) -> str:
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "f":
        return ("\n" if array.ndim > 1 else "") + str(array)
    return f"{float(array):z.4g}"


def data_frame(table: Any) -> "DataFrame":
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it with: pip install pandas") from None
    return pandas.DataFrame(table)


def batch_frame(label: str, batch: tuple[int, ...], fields: Mapping[str, Any]) -> "DataFrame":
    """One row for each member of a batch, and one column for each of its axes and each field."""
    names = [label] if len(batch) == 1 else [f"{label}_{axis}" for axis in range(len(batch))]
    columns: dict[str, Any] = dict(zip(names, map(np.ravel, np.indices(batch)), strict=True))
    for name, field in fields.items():
        array = np.asarray(field)
        rows = array.reshape(-1, *array.shape[len(batch) :])
        columns[name] = rows if rows.ndim == 1 else list(rows)
    return data_frame(columns)
