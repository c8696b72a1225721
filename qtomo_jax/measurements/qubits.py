"""The standard measurements of qubits. They hold no arrays, so compiled code sees constants."""

import abc
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_QUBITS, check_qubits
from qtomo_jax.measurements.base import BuiltInMeasurement, Measurement, Wrapper
from qtomo_jax.measurements.maps import KroneckerMap, LinearMap
from qtomo_jax.measurements.tensor import Product, Subset, tensor_product
from qtomo_jax.numerics.arrays import Flag, Numeric
from qtomo_jax.states.stokes import PAULIS

AXES = "XYZ"
_MOST_EMPTY_ENTRIES = 2**22
_DIGITS = str.maketrans(AXES, "012")


def pauli(qubits: int, settings: Sequence[str] | None = None) -> Measurement:
    """All 3ⁿ Pauli settings, in `itertools.product("XYZ", repeat=n)` order, or those listed.

    Outcome bit 0 is the +1 eigenstate, and the first qubit is the most significant bit.

    >>> pauli(2).setting_label(2)
    'XZ'
    """
    whole = Pauli(check_qubits(qubits))
    if settings is None:
        return whole
    labels = [str(label).upper() for label in np.ravel(settings)]
    if not labels or any(len(label) != whole.qubits or label.strip(AXES) for label in labels):
        raise InputError(
            f"settings: expected labels of {qubits} letters from XYZ, got {settings!r}"
        )
    indices = np.array([pauli_index(label) for label in labels])
    return whole if np.array_equal(indices, np.arange(whole.shape[0])) else Subset(whole, indices)  # pyright: ignore[reportArgumentType]


def settings_to_hold(qubits: int, measured: np.ndarray, members: int = 1) -> np.ndarray | None:
    """The distinct settings in `measured`, if a table of all of them would be large and empty."""
    distinct = np.unique(measured)
    large = members * 6**qubits > _MOST_EMPTY_ENTRIES
    return distinct if large and 2 * len(distinct) < 3**qubits else None


def check_affordable(measurement: Measurement) -> None:
    """A fit works on all 6ⁿ outcomes, which at the largest size is wasted on too few settings."""
    while isinstance(measurement, Wrapper):
        measurement = measurement.ideal
    if isinstance(measurement, Subset) and isinstance(measurement.whole, Pauli):
        listed, qubits = measurement.shape[0], measurement.whole.qubits
        if qubits == MAX_QUBITS and listed < 3**qubits:
            raise InputError(too_few_settings(listed, qubits))


def too_few_settings(listed: int, qubits: int) -> str:
    return (
        f"{listed:,} setting{'s' * (listed > 1)} cannot determine the state of {qubits} qubits, "
        f"which takes all {3**qubits:,}. A few of the qubits can be chosen with --qubits"
    )


def pauli_index(label: str) -> int:
    return int(label.translate(_DIGITS), 3)


def tetrahedral(qubits: int = 1) -> Measurement:
    """One setting of 4ⁿ outcomes: on each qubit, effects (I + a·σ)/4 for a regular tetrahedron.

    The unit vectors a are (1, 1, 1), (1, −1, −1), (−1, 1, −1) and (−1, −1, 1), over √3.
    """
    return tensor_product(*[_Tetrahedron()] * check_qubits(qubits))


class _CompleteQubit(BuiltInMeasurement):
    @abc.abstractmethod
    def _directions(self) -> np.ndarray:
        """The unit Bloch vector of each effect, with shape (settings, outcomes, 3)."""

    @property
    def dims(self) -> tuple[int, ...]:
        return (2,)

    @property
    def shape(self) -> tuple[int, int]:
        settings, outcomes, _ = self._directions().shape
        return settings, outcomes

    def dense_effects(self) -> Numeric:
        return (PAULIS[0] + np.tensordot(self._directions(), PAULIS[1:], 1)) / self.shape[1]

    def to_linear_map(self) -> LinearMap:
        return KroneckerMap([self.dense_effects()])

    def is_normalised(self) -> Flag:
        return True

    def is_known_complete(self) -> bool:
        return True


class _Axes(_CompleteQubit):
    def _directions(self) -> np.ndarray:
        return np.stack([np.eye(3), -np.eye(3)], axis=1)

    def setting_label(self, index: int) -> str:
        return AXES[index]


class _Tetrahedron(_CompleteQubit):
    def _directions(self) -> np.ndarray:
        return np.array([[[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]]) / np.sqrt(3)

    def setting_label(self, index: int) -> str:
        return "T"


class Pauli(Product):
    qubits: int = eqx.field(static=True)

    @property
    def dims(self) -> tuple[int, ...]:
        return (2,) * self.qubits

    @property
    def shape(self) -> tuple[int, int]:
        return 3**self.qubits, 2**self.qubits

    def parts(self) -> tuple[BuiltInMeasurement, ...]:
        return (_Axes(),) * self.qubits

    def is_normalised(self) -> Flag:
        return True

    def notes(self) -> tuple[str, ...]:
        return ()

    def span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        if (measured.any(1) != measured.all(1)).any():
            return super().span(measured)
        # A setting reveals each Pauli string that has its letter or I on every qubit.
        seen = measured[:, 0].reshape([3] * self.qubits)
        for axis in range(self.qubits):
            seen = np.concatenate([seen.any(axis, keepdims=True), seen], axis)
        return int(seen.sum())
