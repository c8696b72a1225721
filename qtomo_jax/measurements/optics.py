"""Polarisation measurements: by label, or by the angles of waveplates."""

import abc
from collections.abc import Sequence, Sized

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_entries, check_qubits
from qtomo_jax.measurements.base import BuiltInMeasurement, Measurement
from qtomo_jax.measurements.dense import ket_map
from qtomo_jax.measurements.maps import LinearMap
from qtomo_jax.measurements.tensor import Subset, tensor_product
from qtomo_jax.numerics.arrays import Flag, Numeric, namespace, numeric
from qtomo_jax.states.convert import projector
from qtomo_jax.states.labels import POLARISATIONS, letter_kets


def polarisation(labels: Sequence[str], *, right: str = "-i") -> Measurement:
    """One projector for each label, such as "HV" or "RD": one detector for each photon.

    H = (1, 0), V = (0, 1), and D, A = (1, ±1)/√2. R is (1, −i)/√2, as in James et al. 2001;
    `right="+i"` swaps R and L. Counts have shape (..., labels, 1).

    >>> polarisation(["H", "V", "D", "R"]).is_complete()
    True
    """
    listed = isinstance(labels, Sized) and not isinstance(labels, str)
    if not listed or not len(labels) or not all(isinstance(x, str) for x in labels):
        raise InputError(f'labels: expected a list of labels such as ["HH", "HV"], got {labels!r}')
    labels = [label.upper() for label in labels]
    photons = check_qubits(len(labels[0]), "labels")
    for label in labels:
        if len(label) != photons:
            raise InputError(f"labels: {label!r} and {labels[0]!r} differ in length")
        if not set(label) <= set(POLARISATIONS):
            letter_kets(label, right, POLARISATIONS)
    letters = np.array([[POLARISATIONS.index(letter) for letter in label] for label in labels])
    filters, places = [], []
    for column in letters.T:
        used, place = np.unique(column, return_inverse=True)
        filters.append(Filters("".join(POLARISATIONS[i] for i in used), right))
        places.append(place)
    settings = np.ravel_multi_index(places, [len(each.letters) for each in filters])
    return Subset(tensor_product(*filters), settings)  # pyright: ignore[reportArgumentType]


def waveplates(angles: ArrayLike | list, *, both_ports: bool = False) -> Measurement:
    """Each photon crosses a quarter-wave plate, a half-wave plate and a polariser that passes V.

    `angles` has shape (settings, 2 · photons): h₁, q₁, h₂, q₂, …, the fast axes of the half- and
    quarter-wave plates in radians from the vertical (James et al. 2001). Gradients reach them.
    With `both_ports`, the polariser is a beam splitter: bit 0 is its V port and bit 1 its H port.
    The result keeps them as `.angles`.

    >>> waveplates(np.radians([[45, 0]])).probabilities([1, 0]).round(6).tolist()
    [[1.0]]
    """
    array = numeric("angles", angles, real=True)
    if array.ndim != 2 or array.shape[1] % 2 or 0 in array.shape:
        raise InputError(f"angles: expected shape (settings, 2 · photons), got {array.shape}")
    check_qubits(array.shape[1] // 2, "angles")
    measurement = Waveplates(array, bool(both_ports))
    check_entries("the projectors' kets", *measurement.shape, measurement.dim)
    return measurement


class _Projectors(BuiltInMeasurement):
    @abc.abstractmethod
    def _kets(self) -> Numeric: ...

    def dense_effects(self) -> Numeric:
        return projector(self._kets())

    def to_linear_map(self) -> LinearMap:
        return ket_map(self._kets())


class Filters(_Projectors):
    """The polarisations that one photon is projected on."""

    letters: str = eqx.field(static=True)
    right: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        self._kets()

    @property
    def dims(self) -> tuple[int, ...]:
        return (2,)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.letters), 1

    def setting_label(self, index: int) -> str:
        return self.letters[index]

    def _kets(self) -> Numeric:
        return letter_kets(self.letters, self.right)[:, None]

    def is_normalised(self) -> Flag:
        return False


class Waveplates(_Projectors):
    angles: Float[Array, "settings plates"]
    both_ports: bool = eqx.field(static=True)

    @property
    def dims(self) -> tuple[int, ...]:
        return (2,) * (self.angles.shape[1] // 2)

    @property
    def shape(self) -> tuple[int, int]:
        return self.angles.shape[0], self.dim if self.both_ports else 1

    def is_normalised(self) -> Flag:
        return self.both_ports

    def _kets(self) -> Numeric:
        xp = namespace(self.angles)
        half = _reflection(self.angles[:, 0::2])
        quarter = (1j * np.eye(2) - _reflection(self.angles[:, 1::2])) / np.sqrt(2)
        ports = [1, 0] if self.both_ports else [1]
        local = xp.einsum("snij,snjo->nsoi", quarter, half[..., ports])
        kets = local[0]
        for photon in local[1:]:
            kets = xp.einsum("sai,sbj->sabij", kets, photon)
            kets = kets.reshape(len(kets), -1, 2 * kets.shape[-2])
        return kets


def _reflection(angle: Numeric) -> Numeric:
    """The Jones matrix of a half-wave plate whose fast axis is `angle` from the vertical."""
    xp = namespace(angle)
    cos, sin = xp.cos(2 * angle), xp.sin(2 * angle)
    return xp.stack([cos, -sin, -sin, -cos], -1).reshape(*angle.shape, 2, 2)
