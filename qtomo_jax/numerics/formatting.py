"""Numbers as a physicist likes to read them."""

import numpy as np


def format_complex(value: complex) -> str:
    return f"{value.real:z7.4f}{value.imag:+z.4f}i"


def format_matrix(matrix: np.ndarray) -> list[str]:
    return ["  ".join(format_complex(entry) for entry in row) for row in matrix]
