"""The counts of circuits."""

from __future__ import annotations

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qtomo_jax.errors import InputError
from qtomo_jax.gate_sets.notation import parse
from qtomo_jax.numerics.arrays import Module, non_negative
from qtomo_jax.runtime.staging import is_traced


class Counts(Module):
    """The data of gate set tomography, on one or two qubits. It is a pytree.

    Args:
        circuits: Each as text, such as "Gx(GxGy)^4Gy", with its first gate on the left. "{}" is no
            gate. Every circuit starts from |0…0⟩, and ends with a measurement along Z.
        counts: Shape (..., circuits, outcomes), for the outcomes 0 and 1, or 00, 01, 10 and 11.
        notes: Conventions and remarks that belong with any result from these counts.

    >>> Counts(["{}", "Gx", "(Gx)^2"], [[99, 1], [48, 52], [3, 97]])
    Counts(3 circuits on 1 qubit, 300 counts)
    """

    circuits: tuple[str, ...] = eqx.field(static=True)
    counts: Float[Array, "*batch circuits outcomes"]
    notes: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, circuits: Sequence[str], counts: ArrayLike | list, *, notes: Sequence[str] = ()
    ) -> None:
        self.circuits, self.notes = checked_circuits(circuits), tuple(notes)
        self.counts = table = non_negative("counts", counts).astype(float)
        if table.shape[-2:] not in ((size := len(self.circuits), 2), (size, 4)):
            raise InputError(
                f"counts: expected shape (..., {size}, 2) for one qubit or (..., {size}, 4) for "
                f"two, got {table.shape}"
            )

    @property
    def qubits(self) -> int:
        return self.counts.shape[-1] // 2

    def __repr__(self) -> str:
        parts = [f"{len(self.circuits):,} circuits on {self.qubits} qubit{'s' * (self.qubits > 1)}"]
        parts += [f"batch {self.counts.shape[:-2]}"] * (self.counts.ndim > 2)
        parts += [] if is_traced(self) else [f"{np.sum(self.counts):,.10g} counts"]
        return f"Counts({', '.join(parts)})"


def checked_circuits(circuits: Sequence[str]) -> tuple[str, ...]:
    texts = () if isinstance(circuits, str) or not np.iterable(circuits) else tuple(circuits)
    if not texts or not all(isinstance(x, str) for x in texts):
        raise InputError('circuits: expected a list of texts, such as ["{}", "Gx", "(GxGy)^2"]')
    for text in texts:
        parse(text)
    return tuple(map(str, texts))


def check_counts(data: object) -> None:
    if not isinstance(data, Counts):
        raise InputError(
            "data: expected gate_sets.read(file) or gate_sets.Counts(circuits, counts), got "
            f"{type(data).__name__}"
        )
