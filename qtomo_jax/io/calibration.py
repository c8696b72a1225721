"""Readout calibration: what was read when each basis state was prepared."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.registers import count_of, register_bits
from qtomo_jax.limits import check_qubits


def calibration_counts(
    entries: Sequence[tuple[Any, Any, Any]], qubits: Sequence[int] | None, reverse: bool = False
) -> np.ndarray:
    """Counts [observed, prepared]: over all outcomes if all were prepared, else for each qubit.

    With `reverse`, `qubits` count from the right and stay in that order, as in Qiskit.
    """
    width = max((len(register_bits(entry[0], 0)) for entry in entries), default=0)
    places = list(qubits or range(width))
    if not entries or max(places) >= width:
        raise InputError(f"the calibration covers {width} qubits, which is too few")
    places = [width - 1 - place for place in places[::-1]] if reverse else places
    size = check_qubits(len(places), "the calibration")

    def bits(key: Any) -> list[int]:
        register = register_bits(key, width)
        if len(register) > width and not reverse:
            raise InputError(f"the outcome {register} has more bits than the prepared states")
        return [int(register[place - width]) for place in places]

    prepared, observed = (np.array([bits(entry[side]) for entry in entries]) for side in (0, 1))
    counts = np.array([count_of(entry[2], entry[1]) for entry in entries])
    if len(np.unique(prepared, axis=0)) == 2**size:
        table, values = np.zeros((2**size, 2**size)), 1 << np.arange(size)[::-1]
        np.add.at(table, (observed @ values, prepared @ values), counts)
    else:
        table = np.zeros((size, 2, 2))
        np.add.at(table, (np.arange(size), observed, prepared), counts[:, None])
    return table
