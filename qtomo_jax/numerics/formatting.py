"""Numbers as a physicist likes to read them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qtomo_jax.numerics.arrays import is_traced


def format_complex(value: complex) -> str:
    return f"{value.real:z7.4f}{value.imag:+z.4f}i"


def format_matrix(matrix: np.ndarray) -> list[str]:
    return ["  ".join(format_complex(entry) for entry in row) for row in matrix]


def basis_labels(dims: Sequence[int]) -> list[str]:
    """The digits of each basis state, the first subsystem's first."""
    separator = "," if max(dims) > 10 else ""
    return [separator.join(map(str, digits)) for digits in np.ndindex(*dims)]


def with_error(value: float, error: float) -> str:
    """The error to two digits, and the value to match."""
    if not np.isfinite(error):
        return f"{value:z.5g}"
    places = 5 if error < 1e-9 else max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:z.{places}f} ± {error:.{places}f}"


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
