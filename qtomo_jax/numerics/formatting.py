"""Numbers as a physicist likes to read them."""

from collections.abc import Sequence

import numpy as np


def format_complex(value: complex) -> str:
    return f"{value.real:z7.4f}{value.imag:+z.4f}i"


def format_matrix(matrix: np.ndarray) -> list[str]:
    return ["  ".join(format_complex(entry) for entry in row) for row in matrix]


def basis_labels(dims: Sequence[int]) -> list[str]:
    """The digits of each basis state, the first subsystem's first."""
    separator = "," if max(dims) > 10 else ""
    return [separator.join(map(str, digits)) for digits in np.ndindex(*dims)]
