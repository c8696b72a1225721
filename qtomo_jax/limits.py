"""Sizes beyond which the library refuses, before it allocates anything."""

import math

from qtomo_jax.errors import InputError, whole_number

MAX_QUBITS = 11
MAX_DIMENSION = 2**MAX_QUBITS
MAX_KET_QUBITS = 16  # where no d × d matrix is formed
MAX_CHOI_DIMENSION = 512  # input × output, or for a detector probe × outcomes
MAX_ENTRIES = 400_000_000
MAX_INSPECTED_ENTRIES = 2**24  # of dense effects that are built only to check their sums
MAX_DECOMPOSED_ENTRIES = 2**22  # of effects whose singular values are worked out
MAX_OUTCOMES = 20_000_000
MAX_FILE_BYTES = 256 * 2**20
MAX_STORED_ENTRIES = 2_000_000_000  # of one array that is read in blocks, as single shots are
MAX_OWN_FILE_BYTES = 2**32  # results and checkpoints


def check_qubits(
    qubits: object, name: str = "qubits", least: int = 1, most: int = MAX_QUBITS
) -> int:
    count = whole_number(name, qubits, least)
    if count > most:
        raise InputError(f"{name}: {count} qubits is beyond the limit of {most}")
    return count


def check_dimension(dim: object, name: str = "dim", qubits: int = MAX_QUBITS) -> int:
    size = whole_number(name, dim, least=2)
    if size > 2**qubits:
        raise InputError(
            f"{name}: dimension {size} is beyond the limit of {2**qubits} ({qubits} qubits)"
        )
    return size


def check_dense(dim: int) -> None:
    """Before work on the whole matrix of a state that may have come as a ket or a factor."""
    if dim > MAX_DIMENSION:
        raise InputError(
            f"this needs the whole {dim:,} × {dim:,} matrix, which is beyond the limit of "
            f"{MAX_QUBITS} qubits. LowRank fits such a state without it (--method low-rank "
            "--rank 1). Its fit gives fidelities, distances, purity, entropy, Pauli expectation "
            "values and the states of a few qubits"
        )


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


def check_channel(inputs: int, outputs: int) -> None:
    if inputs * outputs > MAX_CHOI_DIMENSION:
        raise InputError(
            f"an input of dimension {inputs:,} and an output of {outputs:,} make a Choi matrix of "
            f"{inputs * outputs:,} rows, beyond the limit of {MAX_CHOI_DIMENSION}, which allows a "
            "gate on four qubits"
        )
