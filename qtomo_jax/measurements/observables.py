"""Pauli strings, each measured on its own for its expectation value."""

import dataclasses
import re
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_qubits
from qtomo_jax.measurements.base import BuiltInMeasurement, Wrapper
from qtomo_jax.measurements.maps import KroneckerMap, LinearMap, Values
from qtomo_jax.numerics.arrays import Flag
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.states.stokes import PAULIS

_DIGITS = str.maketrans("IXYZ", "0123")


class Observables(BuiltInMeasurement):
    """Outcome 0 is the eigenvalue +1. If it `has_errors`, a total N stands for an error 1/√N."""

    strings: Int[Array, " settings"]
    qubits: int = eqx.field(static=True)
    has_errors: bool = eqx.field(static=True)

    @classmethod
    def of(cls, labels: Sequence[str], has_errors: bool) -> "Observables":
        if isinstance(labels, str) or not len(labels):
            raise InputError(f'labels: expected a list such as ["XI", "ZZ"], got {labels!r}')
        qubits = check_qubits(len(str(labels[0])), "labels")
        for label in labels:
            if not re.fullmatch(f"(?!I+$)[IXYZ]{{{qubits}}}", str(label).upper()):
                raise InputError(
                    f"labels: expected {qubits} of I, X, Y, Z, not all I; got {label!r}"
                )
        strings = np.array([int(label.upper().translate(_DIGITS), 4) for label in labels])
        return cls(strings, qubits, has_errors)  # pyright: ignore[reportArgumentType]

    @property
    def dims(self) -> tuple[int, ...]:
        return (2,) * self.qubits

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.strings), 2

    def setting_label(self, index: int) -> str:
        return string_label(int(self.strings[index]), self.qubits)

    def to_linear_map(self) -> LinearMap:
        every = KroneckerMap([PAULIS[:, None]] * self.qubits)
        return _StringMap(self.dim, self.shape, every, self.strings)

    def is_normalised(self) -> Flag:
        return True

    def records_counts(self) -> bool:
        return not self.has_errors

    def span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int:
        return 1 + len(np.unique(np.asarray(self.strings)[measured.any(1)]))


def string_label(index: int, qubits: int) -> str:
    return "".join("IXYZ"[digit] for digit in np.unravel_index(index, [4] * qubits))


def are_strings(measurement: BuiltInMeasurement) -> bool:
    """Whether each outcome is the product of the signs that several qubits gave."""
    while isinstance(measurement, Wrapper):
        measurement = measurement.ideal
    return isinstance(measurement, Observables) and measurement.qubits > 1


def misread_strings(linear_map: LinearMap, confusions: Sequence[Float[Array, "2 2"]]) -> LinearMap:
    """The map of such a measurement, if each qubit's sign is read with its own errors."""

    def misread(letters: Array, confusion: Array) -> Array:
        """What I, X, Y and Z then measure on one qubit."""
        up, down = confusion[0] - confusion[1]  # the mean reading of +1, and of −1
        read = (up + down) / 2 * letters[0] + (up - down) / 2 * letters[1:]
        return jnp.concatenate([letters[:1], read])

    def is_strings(part: object) -> bool:
        return isinstance(part, _StringMap)

    def changed(part: _StringMap) -> _StringMap:
        every = KroneckerMap(list(map(misread, part.every.local_effects, confusions)))
        return dataclasses.replace(part, every=every)

    return jax.tree.map(
        lambda x: changed(x) if is_strings(x) else x, linear_map, is_leaf=is_strings
    )


class _StringMap(LinearMap):
    every: KroneckerMap
    strings: Int[Array, " settings"]

    def __call__(self, packed: Packed) -> Values:
        values = self.every(packed)
        return (
            values[0] + jnp.outer(values[self.strings], jnp.array([1, -1], values.dtype))
        ).ravel() / 2
