"""Measurements given outright, as effects or as kets."""

from __future__ import annotations

import abc
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_dimension
from qtomo_jax.measurements.base import NORMALISATION_TOLERANCE, BuiltInMeasurement, Measurement
from qtomo_jax.measurements.maps import SMALL_DIMENSION, KetMap, LinearMap, MatrixMap
from qtomo_jax.measurements.rounding import (
    MOST_ROUNDING,
    balancing,
    identity_error,
    is_rounding,
    rounding_notes,
)
from qtomo_jax.numerics.arrays import Flag, Numeric, as_flag, first, numeric
from qtomo_jax.numerics.packed import dagger, pack
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import check_hermitian, projector
from qtomo_jax.states.subsystems import dims_of, resolve_dims


def from_effects(effects: ArrayLike | list, *, dims: Sequence[int] | None = None) -> Measurement:
    """A measurement from its effects, the positive matrices of a POVM.

    Effects that miss the identity by less than 0.005 are taken to be rounded, and are normalised.

    Args:
        effects: Shape (settings, outcomes, d, d). Pad a setting that has fewer outcomes with zero
            matrices.
        dims: The dimension of each subsystem. By default they are qubits, or those of a QuTiP or
            Qiskit object.

    Returns:
        The measurement.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> unsharp = qtomo.measurements.from_effects([[np.diag([0.9, 0.2]), np.diag([0.1, 0.8])]])
    >>> unsharp.probabilities([0, 1]).round(2).tolist()
    [[0.2, 0.8]]
    """
    array = numeric("effects", effects) + 0j
    if array.ndim != 4 or array.shape[-1] != array.shape[-2] or 0 in array.shape:
        raise InputError(
            f"effects: expected shape (settings, outcomes, d, d), got {array.shape}. For one "
            "setting, pass effects[None]."
        )
    dims, notes = (
        resolve_dims(check_dimension(array.shape[-1], "effects"), dims_of(effects, dims)),
        (),
    )
    if not is_traced(array):
        check_hermitian(array, "effects")
        array = (array + dagger(array)) / 2
        values = np.linalg.eigvalsh(array)
        if (wrong := values[..., 0] < -MOST_ROUNDING * values[..., -1]).any():
            lowest = first(values[..., 0], wrong)
            raise InputError(f"effects: expected positive matrices, got the eigenvalue {lowest}")
        array, notes = _without_negative_rounding(array, values)
    error = identity_error(sums := array.sum(1))
    if (rounded := is_rounding(error)) is not False:
        root = balancing(sums, rounded)[:, None]
        array = full_precision(lambda: root @ array @ root)()
    return Effects(array, dims, _are_normalised(error), (*notes, *rounding_notes(error)))


def _without_negative_rounding(
    effects: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Rounding the entries of a projector leaves it a small negative eigenvalue."""
    if (values[..., 0] >= -NORMALISATION_TOLERANCE * values[..., -1]).all():
        return effects, ()
    note = (
        f"The effects had eigenvalues down to {values.min():.1g}. This was taken for rounding, and "
        "they were raised to zero."
    )
    values, vectors = np.linalg.eigh(effects)
    return (vectors * values.clip(0)[..., None, :]) @ dagger(vectors), (note,)


def from_kets(kets: ArrayLike | list, *, dims: Sequence[int] | None = None) -> Measurement:
    """A measurement whose effects are the projectors |ψ⟩⟨ψ| on given kets.

    Kets are taken as they are, so a norm below one is an efficiency or a POVM weight. Only where
    every setting misses the identity by less than 0.005, as with 0.7071, are they normalised.

    Args:
        kets: Shape (settings, outcomes, d).
        dims: The dimension of each subsystem. By default they are qubits, or those of a QuTiP or
            Qiskit object.

    Returns:
        The measurement.

    >>> from_kets([[[1, 0], [0, 1]]]).probabilities([0.6, 0.8]).round(2).tolist()
    [[0.36, 0.64]]
    """
    array = numeric("kets", kets) + 0j
    array = array[..., 0] if array.ndim == 4 and array.shape[-1] == 1 else array  # columns
    if array.ndim != 3 or 0 in array.shape:
        raise InputError(
            f"kets: expected shape (settings, outcomes, d), got {array.shape}. "
            "For one projector in each setting, pass kets[:, None]."
        )
    dims = resolve_dims(check_dimension(array.shape[-1], "kets"), dims_of(kets, dims))
    if array.shape[1] < array.shape[2]:
        return Kets(array, dims, False)
    error = identity_error(sums := _summed_projectors(array))
    if (rounded := is_rounding(error)) is not False:
        array = full_precision(lambda: array @ balancing(sums, rounded).conj())()
    return Kets(array, dims, _are_normalised(error), rounding_notes(error))


def _are_normalised(error: Numeric) -> bool | None:
    return None if is_traced(flag := as_flag(error < MOST_ROUNDING)) else bool(flag)


@full_precision
def _summed_projectors(kets: Numeric) -> Numeric:
    return kets.swapaxes(1, 2) @ kets.conj()


def ket_map(kets: Numeric) -> LinearMap:
    if (dim := kets.shape[-1]) > SMALL_DIMENSION:
        return KetMap.of(kets)
    return MatrixMap(dim, kets.shape[:2], pack(projector(kets)).reshape(-1, dim**2))


class _Dense(BuiltInMeasurement):
    array: Complex[Array | np.ndarray, "settings outcomes *operator"]
    _dims: tuple[int, ...] = eqx.field(static=True)
    # None if built from traced values; compiled code then decides.
    _normalised: bool | None = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    @abc.abstractmethod
    def _sums(self) -> Numeric: ...

    @property
    def dims(self) -> tuple[int, ...]:
        return self._dims

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    def is_normalised(self) -> Flag:
        if self._normalised is None:
            return as_flag(identity_error(self._sums()) < NORMALISATION_TOLERANCE)
        return self._normalised

    def notes(self) -> tuple[str, ...]:
        return self._notes


class Effects(_Dense):
    def to_linear_map(self) -> LinearMap:
        return MatrixMap(self.dim, self.shape, pack(self.array).reshape(-1, self.dim**2))

    def dense_effects(self) -> Numeric:
        return self.array

    def _sums(self) -> Numeric:
        return self.array.sum(1)


class Kets(_Dense):
    def to_linear_map(self) -> LinearMap:
        return ket_map(self.array)

    def dense_effects(self) -> Numeric:
        return projector(self.array)

    def _sums(self) -> Numeric:
        return _summed_projectors(self.array)
