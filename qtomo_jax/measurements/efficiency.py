"""Detectors that answer at random some of the time (Schmied 2016, Section 3.1)."""

from __future__ import annotations

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import (
    BuiltInMeasurement,
    Measurement,
    Wrapper,
    built_in,
    unwrapped,
)
from qtomo_jax.measurements.maps import LinearMap, Table, Values
from qtomo_jax.measurements.rotations import Rotations
from qtomo_jax.measurements.rounding import without_rounding
from qtomo_jax.numerics.arrays import Numeric, first, numeric
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import Rho, State, measurable


def with_efficiency(measurement: Measurement, efficiency: ArrayLike | list) -> "Depolarised":
    """Detector efficiency η: with probability 1 − η, a subsystem gives a random outcome.

    Estimates are then of the corrected state.

    Args:
        measurement: The ideal measurement.
        efficiency: One η, or one for each subsystem.

    Returns:
        The measurement. Its `as_measured(rho)` gives the state on which ideal detectors would count
        the same.

    >>> from qtomo_jax.measurements import pauli
    >>> print(with_efficiency(pauli(1), 0.8).probabilities([1, 0])[2].round(6))
    [0.9 0.1]
    """
    measurement = without_rounding(built_in(unwrapped(measurement)))
    return measurement.with_output(lambda output: _depolarised(output, efficiency))


def _depolarised(measurement: BuiltInMeasurement, efficiency: ArrayLike | list) -> Depolarised:
    eta, count = numeric("efficiency", efficiency, real=True), len(measurement.dims)
    if eta.shape not in ((), (count,)):
        raise InputError(f"efficiency: expected one number or {count}, got shape {eta.shape}")
    if not is_traced(eta) and (wrong := (eta <= 0) | (eta > 1)).any():
        raise InputError(f"efficiency: expected above 0 and at most 1, got {first(eta, wrong)}")
    return Depolarised(measurement, eta)


class Depolarised(Wrapper):
    efficiency: Float[Array, "*subsystems"]

    def as_measured(self, rho: State) -> Rho:
        """The state with the detectors' noise left in: for a qubit, the Bloch vector times η."""
        matrix = measurable(rho, self.dim, "rho")
        return _depolarise(jnp.asarray(matrix), self.dims, self.efficiency)

    def to_linear_map(self) -> LinearMap:
        ideal = self.ideal.to_linear_map()
        return _DepolarisedMap(self.dim, self.shape, ideal, self.efficiency, self.dims)

    def rotations(self, settings: Numeric) -> Rotations | None:
        ideal, eta = self.ideal.rotations(settings), self.efficiency[..., None, None]
        return ideal and ideal.with_errors(before=eta * np.eye(2) + (1 - eta) / 2)

    def is_known_complete(self) -> bool:
        return self.ideal.is_known_complete()

    def span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        return self.ideal.span(measured)


class _DepolarisedMap(LinearMap):
    ideal: LinearMap
    efficiency: Numeric
    dims: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, packed: Packed) -> Values:
        return self.ideal(_depolarise(packed, self.dims, self.efficiency))

    def arrange(self, table: Table) -> Values:
        return self.ideal.arrange(table)

    def tabulate(self, values: Values) -> Table:
        return self.ideal.tabulate(values)

    def dual(self) -> LinearMap | None:
        dual = self.ideal.dual()
        return dual and _DepolarisedMap(self.dim, self.shape, dual, 1 / self.efficiency, self.dims)


def _depolarise(matrix: Array, dims: tuple[int, ...], efficiency: Numeric) -> Array:
    """The channel has real coefficients, so it acts alike on a matrix and on its packed form."""
    efficiency = jnp.broadcast_to(efficiency, len(dims))
    for index, dim in enumerate(dims):
        split = (math.prod(dims[:index]), dim, math.prod(dims[index + 1 :]))
        tensor = matrix.reshape(matrix.shape[:-2] + split + split)
        identity = np.eye(dim, dtype=np.float32).reshape(dim, 1, 1, dim, 1)
        noise = (tensor * identity).sum((-5, -2), keepdims=True) * identity / dim
        matrix = (noise + efficiency[index] * (tensor - noise)).reshape(matrix.shape)
    return matrix
