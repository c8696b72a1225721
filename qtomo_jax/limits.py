"""Sizes beyond which the library refuses, before it allocates anything."""

import math

from qtomo_jax.errors import InputError, whole_number

MAX_QUBITS = 11
MAX_DIMENSION = 2**MAX_QUBITS
MAX_ENTRIES = 400_000_000
MAX_INSPECTED_ENTRIES = 2**24  # of dense effects that are built only to check their sums
MAX_OUTCOMES = 20_000_000
MAX_FILE_BYTES = 256 * 2**20
MAX_OWN_FILE_BYTES = 2**32  # results and checkpoints


def check_qubits(qubits: object, name: str = "qubits", least: int = 1) -> int:
    count = whole_number(name, qubits, least)
    if count > MAX_QUBITS:
        raise InputError(f"{name}: {count} qubits is beyond the limit of {MAX_QUBITS}")
    return count


def check_dimension(dim: object, name: str = "dim") -> int:
    size = whole_number(name, dim, least=2)
    if size > MAX_DIMENSION:
        raise InputError(
            f"{name}: dimension {size} is beyond the limit of {MAX_DIMENSION} ({MAX_QUBITS} qubits)"
        )
    return size


def check_rank(rank: int, dim: int) -> int:
    if (rank := whole_number("rank", rank)) > dim:
        raise InputError(f"rank: expected at most the dimension, {dim}, got {rank}")
    return rank


def check_entries(what: str, *shape: int) -> None:
    entries = math.prod(shape)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"{what} would hold {entries:,} numbers, beyond the limit of {MAX_ENTRIES:,}"
        )
