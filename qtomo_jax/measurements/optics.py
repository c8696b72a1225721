"""Polarisation measurements: by label, or by the angles of waveplates."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Mapping, Sequence, Sized
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qtomo_jax.errors import InputError, one_of, warn
from qtomo_jax.limits import check_entries, check_qubits
from qtomo_jax.measurements.base import BuiltInMeasurement, Measurement, born_rule, built_in
from qtomo_jax.measurements.dense import ket_map
from qtomo_jax.measurements.maps import LinearMap
from qtomo_jax.measurements.tensor import Subset, tensor_product
from qtomo_jax.numerics.arrays import Flag, Numeric, numeric
from qtomo_jax.numerics.packed import generic, unpack
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.convert import projector
from qtomo_jax.states.named import POLARISATIONS, letter_kets

# The first of each is the default, which is that of James et al. 2001.
CHOICES = {
    "first_plate": ("quarter", "half"),
    "port": ("V", "H"),
    "angles_from": ("vertical", "horizontal"),
    "angles_towards": ("D", "A"),
}
# (h, q) for H, V, R, D, L and A. The first five are the settings of James et al. 2001.
_STANDARD = np.radians([[45, 0], [0, 0], [22.5, 0], [22.5, 45], [22.5, 90], [-22.5, 45]])


class Convention(NamedTuple):
    first_plate: str = "quarter"
    port: str = "V"
    angles_from: str = "vertical"
    angles_towards: str = "D"

    def describe(self) -> str:
        return (
            f"light crosses the {self.first_plate}-wave plate first, the polariser passes "
            f"{self.port}, and angles are from the {self.angles_from} towards {self.angles_towards}"
        )

    def changes(self) -> dict[str, str]:
        """The choices that differ from the default."""
        return {x: y for x, y in zip(CHOICES, self, strict=True) if y != CHOICES[x][0]}


def checked_choices(**given: str | None) -> dict[str, str]:
    """Those that were made, in either letter case."""
    checked = {}
    for name, value in given.items():
        if value is not None:
            spelt = {choice.lower(): choice for choice in CHOICES[name]}.get(str(value).lower())
            checked[name] = one_of(name, spelt or value, CHOICES[name])
    return checked


def conventions_with(fixed: Mapping[str, str]) -> list[Convention]:
    """All that agree with these choices, the nearest to the default first."""
    options = [[fixed[name]] if name in fixed else values for name, values in CHOICES.items()]
    every = itertools.starmap(Convention, itertools.product(*options))
    return sorted(every, key=lambda convention: len(convention.changes()))


_DEFAULT = Convention()


def polarisation(labels: Sequence[str], *, right: str = "-i") -> Measurement:
    """One projector for each label, as when each photon has one detector behind a polariser.

    H = (1, 0), V = (0, 1), and D, A = (1, ±1)/√2.

    Args:
        labels: Such as "HV" or "RD", with one letter for each photon.
        right: The phase of V in right-circular light: "-i" for R = (1, −i)/√2, as in James et al.
            2001, or "+i".

    Returns:
        A measurement whose counts have shape (..., labels, 1), and are Poisson.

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


def waveplates(
    angles: ArrayLike | list,
    *,
    both_ports: bool = False,
    first_plate: str = "quarter",
    port: str = "V",
    angles_from: str = "vertical",
    angles_towards: str = "D",
    retardance_errors: ArrayLike | list | None = None,
) -> Measurement:
    """Each photon crosses two waveplates and a polariser. The defaults are James et al. 2001's.

    Args:
        angles: Shape (settings, 2 · photons): h₁, q₁, h₂, q₂, …, the fast axes of the half- and
            quarter-wave plates in radians, whichever plate comes first. Gradients reach them.
        both_ports: Whether the polariser is a beam splitter. Bit 0 is then the transmitted port.
        first_plate: The plate that the light crosses first, "quarter" or "half".
        port: The polarisation that is transmitted, "V" or "H".
        angles_from: Where a fast axis lies at zero, "vertical" or "horizontal".
        angles_towards: Where it lies at 45°: along "D" = (1, 1)/√2, or along "A".
        retardance_errors: Shape (2 · photons,), in the order of the angles: by how many radians
            each plate's retardance exceeds π or π/2. Gradients reach them.

    Returns:
        The measurement, which keeps the angles as `.angles`.

    >>> waveplates(np.radians([[45, 0]])).probabilities([1, 0]).round(6).tolist()
    [[1.0]]
    >>> waveplates([[0, 0]], port="H").probabilities([1, 0]).round(6).tolist()
    [[1.0]]
    """
    choices = checked_choices(
        first_plate=first_plate, port=port, angles_from=angles_from, angles_towards=angles_towards
    )
    array = numeric("angles", angles, real=True)
    if array.ndim != 2 or array.shape[1] % 2 or 0 in array.shape:
        raise InputError(f"angles: expected shape (settings, 2 · photons), got {array.shape}")
    check_qubits(array.shape[1] // 2, "angles")
    if not is_traced(array) and abs(array).max() > 4 * np.pi and not (array % 0.25).any():
        warn("these angles look like degrees, but were taken as radians; use numpy.radians")
    errors = retardance_errors
    if errors is not None:
        errors = numeric("retardance_errors", errors, real=True)
        if errors.shape != array.shape[1:]:
            raise InputError(
                f"retardance_errors: expected one for each of {array.shape[1]} plates, got shape "
                f"{errors.shape}"
            )
    measurement = Waveplates(array, bool(both_ports), Convention(**choices), errors)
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
    convention: Convention = eqx.field(static=True, default=_DEFAULT)
    retardance_errors: Float[Array, " plates"] | None = None

    @property
    def dims(self) -> tuple[int, ...]:
        return (2,) * (self.angles.shape[1] // 2)

    @property
    def shape(self) -> tuple[int, int]:
        return self.angles.shape[0], self.dim if self.both_ports else 1

    def is_normalised(self) -> Flag:
        return self.both_ports

    @full_precision
    def local_kets(self) -> Numeric:
        """What each port of each photon passes, with shape (photons, settings, ports, 2)."""
        first_plate, port, angles_from, angles_towards = self.convention
        angles = self.angles if angles_towards == "D" else -self.angles
        angles = angles if angles_from == "vertical" else np.pi / 2 - angles
        xp, errors = (
            namespace(self),
            0 if self.retardance_errors is None else self.retardance_errors,
        )
        phases = (np.resize([np.pi, np.pi / 2], angles.shape[1]) + errors)[:, None, None] / 2
        plates = 1j * xp.cos(phases) * np.eye(2) - xp.sin(phases) * _reflection(angles)
        half, quarter = -plates[:, 0::2], plates[:, 1::2]
        first, second = (quarter, half) if first_plate == "quarter" else (half, quarter)
        ports = ([1, 0] if port == "V" else [0, 1])[: 1 + self.both_ports]
        return xp.einsum("snij,snjo->nsoi", first, second[..., ports])

    @full_precision
    def _kets(self) -> Numeric:
        xp, local = namespace(self), self.local_kets()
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


def as_waveplates(measurement: Measurement) -> Measurement:
    """The same measurement, with the usual angles for each polarisation as its parameters."""
    return built_in(measurement).with_output(_by_angles)


def _by_angles(measurement: Measurement) -> Measurement:
    if isinstance(measurement, Waveplates):
        return measurement
    if (ideal := getattr(measurement, "ideal", None)) is not None:
        return eqx.tree_at(lambda noisy: noisy.ideal, measurement, as_waveplates(ideal))
    photons, dim = len(measurement.dims), measurement.dim
    if set(measurement.dims) == {2} and measurement.shape[1] in (1, dim):
        angles = [_STANDARD[_letters(measurement, photon)] for photon in range(photons)]
        plates = waveplates(np.hstack(angles), both_ports=measurement.shape[1] > 1)
        probe = unpack(generic(dim)) / dim
        if np.allclose(born_rule(plates, probe), born_rule(measurement, probe), atol=1e-3):
            return plates
    raise InputError(
        "an angle error needs the waveplates' angles, or settings among H, V, D, A, R and L"
    )


def _letters(measurement: Measurement, photon: int) -> np.ndarray:
    """For each setting, the standard polarisation that its first outcome passes best."""
    before, after = np.eye(2**photon), np.eye(measurement.dim // 2 ** (photon + 1))
    probes = np.kron(np.kron(before, built_in(waveplates(_STANDARD)).dense_effects()[:, 0]), after)
    return np.asarray(born_rule(measurement, probes))[..., 0].argmax(0)
