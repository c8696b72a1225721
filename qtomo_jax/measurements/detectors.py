"""Detectors that report the wrong outcome, and coincidences that happen by chance."""

from __future__ import annotations

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import (
    NORMALISATION_TOLERANCE,
    BuiltInMeasurement,
    Measurement,
    Wrapper,
    built_in,
    rotations_of,
    unwrapped,
)
from qtomo_jax.measurements.maps import KroneckerMap, LinearMap, SubsetMap, Values
from qtomo_jax.measurements.observables import Operators, are_strings, misread_strings
from qtomo_jax.measurements.parts import parts_within
from qtomo_jax.measurements.qubits import Shots
from qtomo_jax.measurements.rotations import Rotations, few_settings_map
from qtomo_jax.measurements.rounding import (
    MOST_ROUNDING,
    is_rounding,
    rounding_notes,
    without_rounding,
)
from qtomo_jax.measurements.tensor import Product, Subset
from qtomo_jax.numerics.arrays import (
    Flag,
    Numeric,
    as_flag,
    broadcast_batches,
    non_negative,
    select,
)
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.runtime.staging import is_traced, namespace

_WORST_CONDITION = 1e6


def with_readout(
    measurement: Measurement,
    confusion: ArrayLike | list | None = None,
    *,
    calibration: ArrayLike | list | None = None,
) -> Measurement:
    """Readout errors, as part of the measurement.

    Args:
        measurement: The ideal measurement.
        confusion: Entry [i, j] is the probability of reading i when the outcome was j, so the
            columns sum to one. Give one matrix for all qubits, one for each, or one over all
            outcomes for correlated errors. The Pauli strings of `from_expectations` take the first
            two, and each string is the product of its qubits' readings.
        calibration: Counts in the same layout, in the place of `confusion`. Their noise enters
            `uncertainty.propagate` as `errors={"calibration": counts ** 0.5}`.

    Returns:
        The measurement, whose counts are the raw ones.

    >>> from qtomo_jax.measurements import pauli
    >>> print(with_readout(pauli(1), [[0.98, 0.1], [0.02, 0.9]]).probabilities([0, 1])[2].round(6))
    [0.1 0.9]
    """
    measurement = without_rounding(built_in(unwrapped(measurement)))
    return measurement.with_output(lambda output: _misread(output, confusion, calibration))


def _misread(measurement: BuiltInMeasurement, confusion: Any, calibration: Any) -> Measurement:
    if (confusion is None) == (calibration is None):
        raise InputError("give either confusion or calibration")
    name = "confusion" if calibration is None else "calibration"
    array = non_negative(name, confusion if calibration is None else calibration)
    if isinstance(measurement, Shots):
        errors = with_readout(measurement.ideal, confusion, calibration=calibration)
        if array.shape[-1] != 2:
            raise InputError(f"{name}: a shadow of this size takes one 2 × 2 matrix for each qubit")
        return Shots(built_in(errors), measurement.outcomes)
    if parts_within(measurement, Operators):
        raise InputError(
            f"{name}: the means of observables have no outcomes to be misread. Put the readout "
            "errors into the operators"
        )
    dims, outcomes = measurement.dims, measurement.shape[1]
    shapes = [(outcomes, outcomes)]
    if (outcomes == measurement.dim or are_strings(measurement)) and len(set(dims)) == 1:
        shapes += [(dims[0], dims[0]), (len(dims), dims[0], dims[0])]
    if array.shape not in shapes or outcomes == 1:
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        raise InputError(
            f"{name}: expected shape {wanted}, and several outcomes; got {array.shape}"
        )
    if not is_traced(array):
        _check_readout(name, array)
    return Readout(measurement, *((array, None) if calibration is None else (None, array)))


def _check_readout(name: str, array: np.ndarray) -> None:
    sums = array.sum(-2, keepdims=True)
    if name == "confusion" and abs(sums - 1).max() > MOST_ROUNDING:
        hint = "; its rows do, so transpose it" * bool(
            abs(array.sum(-1) - 1).max() <= MOST_ROUNDING
        )
        raise InputError(f"confusion: each column must sum to one{hint}")
    if not sums.all():
        raise InputError("calibration: a prepared state has no counts")
    if np.max(np.linalg.cond(array / sums)) > _WORST_CONDITION:
        raise InputError(f"{name}: this readout cannot tell some outcomes apart")


def with_crosstalk(measurement: Measurement, crosstalk: ArrayLike | list) -> Measurement:
    """Detectors that see a mixture of the ideal outcomes, perhaps with losses.

    With losses the counts are Poisson. Efficiencies alone go in `Data`'s exposure.

    Args:
        measurement: The ideal measurement.
        crosstalk: Shape (detectors, outcomes). Detector i has the effect Σⱼ crosstalk[i, j] · Eⱼ.

    Returns:
        The measurement, with one outcome for each detector.

    >>> import qtomo_jax as qtomo
    >>> ideal = qtomo.measurements.pauli(1, ["Z"])
    >>> leaky = qtomo.measurements.with_crosstalk(ideal, [[0.8, 0.1], [0.05, 0.7]])
    >>> leaky.probabilities([1, 0]).round(2).tolist()
    [[0.8, 0.05]]
    """
    measurement = without_rounding(built_in(unwrapped(measurement)))
    if not measurement.records_counts():
        raise InputError(
            "crosstalk: it mixes the counts of detectors, and expectation values with errors have "
            "none. Use with_readout for signs that are misread, or give the raw counts"
        )
    return measurement.with_output(lambda output: _mixed(output, crosstalk))


def _mixed(measurement: BuiltInMeasurement, crosstalk: ArrayLike | list) -> Measurement:
    array = non_negative("crosstalk", crosstalk)
    if array.ndim != 2 or array.shape[1] != measurement.shape[1] or not array.size:
        wanted = f"(detectors, {measurement.shape[1]})"
        raise InputError(f"crosstalk: expected shape {wanted}, got {array.shape}")
    error = abs(array.sum(0) - 1).max()
    if (rounded := is_rounding(error)) is not False:
        array = array / select(rounded, array.sum(0), 1.0)
    lossless = None if is_traced(error) else bool(error < MOST_ROUNDING)
    return Crosstalk(measurement, array, lossless, rounding_notes(error))


def accidentals(
    singles: ArrayLike | list, window: ArrayLike, time: ArrayLike | list
) -> Float[Array | np.ndarray, "..."]:
    """Accidental coincidences, Π singles × (window/time)ⁿ⁻¹, for `Data`'s background.

    Args:
        singles: The counts of each of the n detectors alone, on the last axis.
        window: The coincidence window, in the unit of `time`.
        time: The counting time: one number, or one for each setting.

    Returns:
        The expected accidentals, with the shape of `singles` less its last axis.

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.measurements.accidentals([1e5, 2e5], window=1e-9, time=1)), 6)
    20.0
    """
    counts, gate = non_negative("singles", singles), non_negative("window", window)
    period = non_negative("time", time)
    if counts.ndim == 0 or counts.shape[-1] < 2:
        raise InputError(f"singles: expected shape (..., 2 or more detectors), got {counts.shape}")
    if not is_traced(period) and not period.all():
        raise InputError("time: accidentals need a counting time above 0")
    if period.ndim == 1 and counts.ndim > 2 and len(period) == counts.shape[-3]:
        period = period[:, None]
    broadcast_batches(singles=counts.shape[:-1], window=gate.shape, time=period.shape)
    return counts.prod(-1) * (gate / period) ** (counts.shape[-1] - 1)


class Crosstalk(Wrapper):
    crosstalk: Float[Array | np.ndarray, "detectors outcomes"]
    lossless: bool | None = eqx.field(static=True)  # None if it is yet to be found out
    own_notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def shape(self) -> tuple[int, int]:
        return self.ideal.shape[0], len(self.crosstalk)

    def to_linear_map(self) -> LinearMap:
        return _MixedMap(self.dim, self.shape, self.ideal.to_linear_map(), self.crosstalk)

    def is_normalised(self) -> Flag:
        lossless = self.lossless
        if lossless is None:
            lossless = as_flag(abs(self.crosstalk.sum(0) - 1).max() < NORMALISATION_TOLERANCE)
        return lossless & self.ideal.is_normalised()

    def notes(self) -> tuple[str, ...]:
        return (*self.ideal.notes(), *self.own_notes)


class Readout(Wrapper):
    confusion: Float[Array, "*qubits observed true"] | None
    calibration: Float[Array, "*qubits observed true"] | None

    def shares(self) -> Numeric:
        array: Numeric = self.calibration if self.confusion is None else self.confusion
        return array / array.sum(-2, keepdims=True)

    def rotations(self, settings: Numeric) -> Rotations | None:
        ideal, shares = self.ideal.rotations(settings), self.shares()
        if ideal is None or ideal.picked is not None or shares.shape[-1] != 2:
            return None
        return ideal.with_errors(after=shares)

    def to_linear_map(self) -> LinearMap:
        if few := few_settings_map(rotations_of(self)):
            return few
        array = factors = self.shares()
        if are_strings(self.ideal):
            each = [array] * len(self.dims) if array.ndim == 2 else list(array)
            return misread_strings(self.ideal.to_linear_map(), each)
        if array.ndim == 2:
            factors = [factors] * (1 if len(array) == self.shape[1] else len(self.dims))
        whole = self.ideal.whole if isinstance(self.ideal, Subset) else self.ideal
        parts = whole.parts() if isinstance(whole, Product) else ()
        if [part.shape[1] for part in parts] != [len(factor) for factor in factors]:
            matrix = functools.reduce(namespace(array).kron, factors)
            return _MixedMap(self.dim, self.shape, self.ideal.to_linear_map(), matrix)
        einsum, pairs = namespace(self).einsum, zip(factors, parts, strict=True)
        product = KroneckerMap(
            [einsum("ij,sjab->siab", x + 0j, part.dense_effects()) for x, part in pairs]
        )
        if isinstance(self.ideal, Subset):
            return SubsetMap(self.dim, self.shape, product, self.ideal.settings)
        return product

    def is_known_complete(self) -> bool:
        return self.ideal.is_known_complete()

    def span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        whole_settings = (measured.any(1) == measured.all(1)).all()
        return self.ideal.span(measured) if whole_settings else super().span(measured)


class _MixedMap(LinearMap):
    ideal: LinearMap
    mixing: Numeric

    def __call__(self, packed: Packed) -> Values:
        return jnp.matmul(self.ideal.tabulate(self.ideal(packed)), self.mixing.T).reshape(-1)
