"""The standard measurements of qubits. They hold no arrays, so compiled code sees constants."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_KET_QUBITS, MAX_QUBITS, check_dense, check_qubits
from qtomo_jax.measurements.base import BuiltInMeasurement, Measurement, Wrapper
from qtomo_jax.measurements.maps import KroneckerMap, LinearMap
from qtomo_jax.measurements.rotations import Rotations
from qtomo_jax.measurements.tensor import Product, Subset, tensor_product
from qtomo_jax.numerics.arrays import Flag, Numeric
from qtomo_jax.runtime.staging import namespace
from qtomo_jax.states.stokes import PAULIS

AXES = "XYZ"
LOW_RANK_ADVICE = (
    "A nearly pure state can be fitted with --method low-rank --rank 1 (LowRank in Python), and "
    "a few of the qubits can be chosen with --qubits"
)
_MOST_EMPTY_ENTRIES = 2**22
_DIGITS = str.maketrans(AXES, "012")


def pauli(qubits: int, settings: Sequence[str] | None = None) -> Measurement:
    """All 3ⁿ Pauli settings, in `itertools.product("XYZ", repeat=n)` order, or those listed.

    Outcome bit 0 is the +1 eigenstate, and the first qubit is the most significant bit. A list
    costs what its settings cost, and may be of up to 16 qubits; `LowRank` fits its counts.

    Args:
        qubits: The number of qubits, n.
        settings: Labels such as "XZ", with the first qubit on the left. By default all 3ⁿ.

    Returns:
        A measurement with 2ⁿ outcomes in each setting.

    >>> pauli(2).setting_label(2)
    'XZ'
    """
    if settings is None:
        return Pauli(check_qubits(qubits))
    whole = Pauli(check_qubits(qubits, most=MAX_KET_QUBITS))
    labels = [str(label).upper() for label in np.ravel(settings)]
    if not labels or any(len(label) != whole.qubits or label.strip(AXES) for label in labels):
        raise InputError(
            f"settings: expected labels of {qubits} letters from XYZ, got {settings!r}"
        )
    indices = np.array([pauli_index(label) for label in labels])
    is_whole = len(indices) == whole.shape[0] and (indices == np.arange(len(indices))).all()
    return whole if is_whole else Subset(whole, indices)  # pyright: ignore[reportArgumentType]


def settings_to_hold(qubits: int, measured: np.ndarray, members: int = 1) -> np.ndarray | None:
    """The distinct settings in `measured`, if a table of all of them would be large and empty."""
    distinct = np.unique(measured)
    large = members * 6**qubits > _MOST_EMPTY_ENTRIES
    is_held = qubits > MAX_QUBITS or (large and 2 * len(distinct) < 3**qubits)
    return distinct if is_held else None


def check_affordable(measurement: Measurement) -> None:
    """At the largest size, a fit of the whole matrix is wasted on too few settings."""
    check_dense(measurement.dim)
    while isinstance(measurement, Wrapper):
        measurement = measurement.ideal
    if isinstance(measurement, Subset) and isinstance(measurement.whole, Pauli):
        listed, qubits = measurement.shape[0], measurement.whole.qubits
        if qubits == MAX_QUBITS and listed < 3**qubits:
            raise InputError(too_few_settings(listed, qubits))


def too_few_settings(listed: int, qubits: int) -> str:
    return (
        f"{listed:,} setting{'s' * (listed > 1)} cannot determine the state of {qubits} qubits, "
        f"which takes all {3**qubits:,}. {LOW_RANK_ADVICE}"
    )


def pauli_index(label: str) -> int:
    return int(label.translate(_DIGITS), 3)


def tetrahedral(qubits: int = 1) -> Measurement:
    """One setting of 4ⁿ outcomes: on each qubit, effects (I + a·σ)/4 for a regular tetrahedron.

    The unit vectors a are (1, 1, 1), (1, −1, −1), (−1, 1, −1) and (−1, −1, 1), over √3.

    Args:
        qubits: The number of qubits, n.

    Returns:
        The measurement, which is symmetric and informationally complete on each qubit.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> qtomo.measurements.tetrahedral().probabilities(np.eye(2) / 2).round(2).tolist()
    [[0.25, 0.25, 0.25, 0.25]]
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

    def rotations(self, settings: Numeric) -> Rotations:
        return Rotations(self.qubits, settings)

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


class Shots(Wrapper):
    """Each setting asks whether one outcome of a Pauli setting came, and the answer was yes.

    That has the likelihood of the whole table, which for a shadow of many qubits is nearly empty.
    """

    outcomes: Int[np.ndarray, " settings"]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outcomes), 2

    def setting_label(self, index: int) -> str:
        return f"{self.ideal.setting_label(index)} {self.outcomes[index]:0{len(self.dims)}b}"

    def to_linear_map(self) -> LinearMap:
        check_dense(self.dim)
        raise NotImplementedError("smaller shadows are held as whole tables")

    def rotations(self, settings: Numeric) -> Rotations:
        ideal: Any = self.ideal.rotations(settings)
        picked = namespace(self, settings).asarray(self.outcomes)[settings]
        return Rotations(ideal.qubits, ideal.settings, ideal.confusion, picked)
