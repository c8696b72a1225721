"""Measurements given outright, as effects or as kets."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_dimension
from qtomo_jax.measurements.base import NORMALISATION_TOLERANCE, BuiltInMeasurement, Measurement
from qtomo_jax.measurements.maps import SMALL_DIMENSION, KetMap, LinearMap, MatrixMap
from qtomo_jax.numerics.arrays import Flag, Numeric, first, is_traced, namespace, numeric
from qtomo_jax.numerics.packed import dagger, pack
from qtomo_jax.states.convert import check_hermitian, projector
from qtomo_jax.states.subsystems import resolve_dims


def from_effects(effects: ArrayLike | list, *, dims: Sequence[int] | None = None) -> Measurement:
    """A measurement from positive matrices of shape (settings, outcomes, d, d).

    Pad a setting that has fewer outcomes with zero matrices. `dims` defaults to qubits.
    """
    array = numeric("effects", effects) + 0j
    if array.ndim != 4 or array.shape[-1] != array.shape[-2] or 0 in array.shape:
        raise InputError(f"effects: expected shape (settings, outcomes, d, d), got {array.shape}")
    dims = resolve_dims(check_dimension(array.shape[-1], "effects"), dims)
    if is_traced(array):
        return Effects(array, dims, None)
    check_hermitian(array, "effects")
    array = (array + dagger(array)) / 2
    values = np.linalg.eigvalsh(array)
    if (wrong := values[..., 0] < -NORMALISATION_TOLERANCE * values[..., -1]).any():
        lowest = first(values[..., 0], wrong)
        raise InputError(f"effects: expected positive matrices, got the eigenvalue {lowest}")
    return Effects(array, dims, _are_identities(array.sum(1)))


def from_kets(kets: ArrayLike | list, *, dims: Sequence[int] | None = None) -> Measurement:
    """A measurement with effects |ψ⟩⟨ψ|, from kets of shape (settings, outcomes, d).

    Kets are taken as they are, so a norm below one is an efficiency or a POVM weight.

    >>> from_kets([[[1, 0], [0, 1]]]).probabilities([0.6, 0.8]).round(2).tolist()
    [[0.36, 0.64]]
    """
    array = numeric("kets", kets) + 0j
    if array.ndim != 3 or 0 in array.shape:
        raise InputError(
            f"kets: expected shape (settings, outcomes, d), got {array.shape}. "
            "For one projector in each setting, pass kets[:, None]."
        )
    dims = resolve_dims(check_dimension(array.shape[-1], "kets"), dims)
    return Kets(array, dims, None if is_traced(array) else _resolve_identity(array))


def _are_identities(sums: Numeric) -> Flag:
    close = abs(sums - np.eye(sums.shape[-1])).max() < NORMALISATION_TOLERANCE
    return close if is_traced(close) else bool(close)


def _resolve_identity(kets: Numeric) -> Flag:
    if kets.shape[1] < kets.shape[2]:
        return False
    return _are_identities(namespace(kets).einsum("soi,soj->sij", kets, kets.conj()))


def ket_map(kets: Numeric) -> LinearMap:
    if (dim := kets.shape[-1]) > SMALL_DIMENSION:
        return KetMap.of(kets)
    return MatrixMap(dim, kets.shape[:2], pack(projector(kets)).reshape(-1, dim**2))


class _Dense(BuiltInMeasurement):
    array: Complex[Array, "settings outcomes *operator"]
    _dims: tuple[int, ...] = eqx.field(static=True)
    # None if built from traced values; compiled code then decides.
    _normalised: Flag | None = eqx.field(static=True)

    @property
    def dims(self) -> tuple[int, ...]:
        return self._dims

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]


class Effects(_Dense):
    def _linear_map(self) -> LinearMap:
        return MatrixMap(self.dim, self.shape, pack(self.array).reshape(-1, self.dim**2))

    def _effects(self) -> Numeric:
        return self.array

    def _is_normalised(self) -> Flag:
        return _are_identities(self.array.sum(1)) if self._normalised is None else self._normalised


class Kets(_Dense):
    def _linear_map(self) -> LinearMap:
        return ket_map(self.array)

    def _effects(self) -> Numeric:
        return projector(self.array)

    def _is_normalised(self) -> Flag:
        return _resolve_identity(self.array) if self._normalised is None else self._normalised
