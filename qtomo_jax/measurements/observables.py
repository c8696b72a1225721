"""Pauli strings and other observables, each measured on its own for its expectation value."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_dimension, check_qubits
from qtomo_jax.measurements.base import BuiltInMeasurement, Wrapper
from qtomo_jax.measurements.maps import KroneckerMap, LinearMap, MatrixMap, Values
from qtomo_jax.numerics.arrays import Flag, Numeric, numeric
from qtomo_jax.numerics.packed import Packed, dagger, pack, trace
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.convert import check_hermitian
from qtomo_jax.states.stokes import PAULIS
from qtomo_jax.states.subsystems import dims_of, resolve_dims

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


class Operators(BuiltInMeasurement):
    """The means of Hermitian operators, with errors.

    Each is shifted and scaled to a traceless A of unit norm, whose effects are (I ± A)/2.
    """

    operators: Complex[Array | np.ndarray, "settings d d"]
    _dims: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, operators: Any, dims: Sequence[int] | None = None) -> "Operators":
        array = numeric("operators", operators) + 0j
        if array.ndim != 3 or array.shape[1] != array.shape[2] or not array.size:
            raise InputError(f"operators: expected shape (k, d, d), got {array.shape}")
        size = check_dimension(array.shape[-1], "operators")
        made = cls((array + dagger(array)) / 2, resolve_dims(size, dims_of(operators, dims)))
        if not is_traced(array):
            for place, (matrix, offset, scale) in enumerate(
                zip(array, *made.scaling(), strict=True)
            ):
                check_hermitian(matrix, f"operators[{place}]")
                if scale <= 1e-6 * abs(offset):
                    raise InputError(
                        f"operators[{place}]: it is a multiple of the identity, whose mean says "
                        "nothing of the state. Leave it out"
                    )
        return made

    @property
    def dims(self) -> tuple[int, ...]:
        return self._dims

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.operators), 2

    def scaling(self) -> tuple[Numeric, Numeric]:
        """The offset c and the scale s of each operator, which is cI + sA."""
        offsets = trace(self.operators) / self.dim
        rest = self.operators - offsets[:, None, None] * np.eye(self.dim, dtype=np.int8)
        return offsets, (rest.real**2 + rest.imag**2).sum((1, 2)) ** 0.5

    def dense_effects(self) -> Numeric:
        offsets, scales = (x[:, None, None] for x in self.scaling())
        identity = np.eye(self.dim, dtype=np.int8)
        scaled = (self.operators - offsets * identity) / scales
        return namespace(scaled).stack([identity + scaled, identity - scaled], 1) / 2

    def to_linear_map(self) -> LinearMap:
        return MatrixMap(self.dim, self.shape, pack(self.dense_effects()).reshape(-1, self.dim**2))

    def is_normalised(self) -> Flag:
        return True

    def records_counts(self) -> bool:
        return False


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
