"""Measurements of channels and of detectors: known inputs, and a measurement of each output."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qtomo_jax.channels.libraries import Wires
from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.limits import check_channel, check_entries, check_qubits
from qtomo_jax.measurements.base import (
    BuiltInMeasurement,
    Measurement,
    built_in,
    check_of_states,
    unwrapped,
)
from qtomo_jax.measurements.inputs import Inputs, given_inputs, rank_of, standard_inputs
from qtomo_jax.measurements.maps import (
    SMALL_DIMENSION,
    LinearMap,
    MatrixMap,
    Table,
    Values,
    dual_rows,
)
from qtomo_jax.measurements.qubits import pauli
from qtomo_jax.measurements.rounding import without_rounding
from qtomo_jax.measurements.unknowns import (
    CountedLoss,
    RelativeLoss,
    Unknown,
    UnknownChannel,
    UnknownDetector,
)
from qtomo_jax.numerics.arrays import Flag, Numeric
from qtomo_jax.numerics.packed import Packed, pack
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.convert import State

_LARGEST_RANK_TEST = 2**24  # numbers in the dense effects


def process(
    inputs: State,
    measurement: Measurement,
    *,
    lost: bool = False,
    input_dims: Sequence[int] | None = None,
) -> Measurement:
    """Process tomography: every input is sent through the channel, and met by every setting.

    `estimate` then fits a channel, which preserves the trace if the counts are multinomial. With
    `lost`, or with Poisson counts, it may lose the system.

    Args:
        inputs: Density matrices of shape (P, d_in, d_in), which may be mixed. Gradients reach them.
        measurement: Of the output, whose dimension may differ from the input's. It may be that of
            `from_expectations`.
        lost: Whether each setting has one more outcome, the last, that counts the lost systems.
        input_dims: The input's subsystems; qubits by default.

    Returns:
        A measurement whose counts have shape (..., P × settings, outcomes), the first input first.

    >>> process([[1, 0], [0, 1], [0.6, 0.8], [0.6, 0.8j]], pauli(1), lost=True).shape
    (12, 3)
    """
    output = without_rounding(built_in(unwrapped(measurement)))
    check_of_states(output, "the measurement of a channel's output")
    normalised = output.is_normalised()
    if lost and not output.records_counts():
        raise InputError(
            "lost: expectation values with errors hold no count of the lost systems. Give the "
            "counts, or leave out lost=True"
        )
    if lost and normalised is False:
        raise InputError(
            "lost: counting the losses needs effects that sum to the identity. With lossy "
            "detectors, leave out lost=True and the last outcome"
        )
    kind = CountedLoss if lost else RelativeLoss if normalised is False else UnknownChannel
    checked = given_inputs(inputs, "inputs", input_dims)
    return _checked(Process(checked, output, kind, is_unchecked=is_traced(normalised)))


def pauli_process(qubits: int, *, lost: bool = False) -> Measurement:
    """The standard tomography of a gate: the inputs 0, 1, + and +i on each qubit, and `pauli`.

    Args:
        qubits: From 1 to 4. The inputs run in product order, with the first qubit the slowest.
        lost: As in `process`.

    Returns:
        A measurement whose counts have shape (..., 4ⁿ × 3ⁿ, 2ⁿ), the first input first.

    >>> pauli_process(2).setting_label(10)
    'Z+Z-→XY'
    """
    check_channel(*[2 ** (qubits := check_qubits(qubits))] * 2)
    return process(standard_inputs(qubits), pauli(qubits), lost=lost)


def detector(probes: State, outcomes: int = 2, *, dims: Sequence[int] | None = None) -> Measurement:
    """Detector tomography: known probes meet an unknown measurement, and `estimate` fits that.

    Args:
        probes: Density matrices of shape (P, d, d), which may be mixed. Gradients reach them.
        outcomes: How many the detector has. If it may give no click, count that as one of them.
        dims: The probes' subsystems; qubits by default.

    Returns:
        A measurement whose counts have shape (..., P, outcomes).

    >>> detector([[1, 0], [0, 1], [0.6, 0.8], [0.6, 0.8j]], outcomes=3).shape
    (4, 3)
    """
    reading = Reading(whole_number("outcomes", outcomes, least=2))
    return _checked(_Probing(given_inputs(probes, "probes", dims), reading, UnknownDetector))


def _checked(measurement: "Process") -> "Process":
    check_channel(math.prod(measurement.inputs.dims), measurement.output.dim)
    check_entries("one table of counts", *measurement.shape)
    return measurement


class Process(BuiltInMeasurement):
    """Its effects d_in·ρᵀ ⊗ E act on the Choi matrix over d_in.

    Attributes:
        is_unchecked: The output's effects were traced, and are taken to sum to the identity. If
            they do not, every probability is NaN and a fit is "invalid".
        is_little_endian: Qubit 0 is the last factor, as in Qiskit. It decides what "cx" names.
        wires: As in `Unknown`. They decide which channel a circuit stands for.
    """

    inputs: Inputs
    output: BuiltInMeasurement
    kind: type[Unknown] = eqx.field(static=True)
    is_unchecked: bool = eqx.field(static=True, default=False)
    is_little_endian: bool = eqx.field(static=True, default=False)
    wires: Wires | None = eqx.field(static=True, default=None)

    def unknown(self) -> Unknown:
        return self.kind(tuple(self.output.dims), self.inputs.dims, self.wires)

    @property
    def dims(self) -> tuple[int, ...]:
        after = (self.output.dim + 1,) if self.kind.lost_levels else self.output.dims
        return *self.inputs.dims, *after

    @property
    def shape(self) -> tuple[int, int]:
        settings, outcomes = self.output.shape
        return len(self.inputs.labels) * settings, outcomes + self.kind.lost_levels

    def setting_label(self, index: int) -> str:
        prepared, setting = divmod(index, self.output.shape[0])
        return f"{self.inputs.labels[prepared]}→{self.output.setting_label(setting)}"

    def to_linear_map(self) -> LinearMap:
        if self.dim <= SMALL_DIMENSION:
            return MatrixMap(
                self.dim, self.shape, pack(self.dense_effects()).reshape(-1, self.dim**2)
            )
        output, states = self.output.to_linear_map(), self._weighted_inputs()
        if self.kind.lost_levels:
            output = LossMap(output.dim + 1, (output.shape[0], self.shape[1]), output)
        return ProcessMap(self.dim, self.shape, pack(states).reshape(len(states), -1), output)

    def dense_effects(self) -> Numeric:
        effects, states = self.output.dense_effects(), self._weighted_inputs()
        xp = namespace(effects, states)
        if self.kind.lost_levels:
            effects = xp.pad(effects, [(0, 0), (0, 1), (0, 1), (0, 1)])
            corner = np.zeros(effects.shape[1:], np.int8)
            corner[-1, -1, -1] = 1
            effects = effects + corner
        return xp.kron(states.conj()[:, None], effects)

    def _weighted_inputs(self) -> Numeric:
        states = self.inputs.matrices() * math.prod(self.inputs.dims)
        if self.is_unchecked:
            return states * jnp.where(self.output.is_normalised(), 1, jnp.nan)
        return states

    def is_normalised(self) -> Flag:
        return self.kind.fixes_marginal

    def records_counts(self) -> bool:
        return self.output.records_counts()

    def is_known_complete(self) -> bool:
        return self.inputs.is_known_complete() and self.output.is_known_complete()

    def notes(self) -> tuple[str, ...]:
        return *self.output.notes(), *self.kind.notes

    def span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        by_input = measured.reshape(len(self.inputs.labels), -1, measured.shape[1])
        used, seen = by_input.any((1, 2)), np.asarray(by_input.any(0))
        if not used.any() or (by_input[used] != seen).any():
            is_small = measured.size * self.dim**2 <= _LARGEST_RANK_TEST
            return super().span(measured) if is_small else None
        after = self.output.span(seen[:, : self.output.shape[1]])
        before = rank_of(np.asarray(self.inputs.matrices())[used])
        return after and before * (after + self.kind.lost_levels)

    def why_incomplete(self, measured: Bool[np.ndarray, "settings outcomes"]) -> str | None:
        used = measured.reshape(len(self.inputs.labels), -1).any(1)
        seen, full = rank_of(np.asarray(self.inputs.matrices())[used]), self.unknown().inputs ** 2
        return f"the inputs span only {seen} of {full} dimensions" if seen < full else None

    def at_unknown_rate(self) -> BuiltInMeasurement:
        self.unknown().check_unknown_rate()
        return dataclasses.replace(self, kind=RelativeLoss, is_unchecked=False)

    def with_output(self, change: Callable[[BuiltInMeasurement], Measurement]) -> Any:
        changed: Any = process(self.inputs, change(self.output), lost=bool(self.kind.lost_levels))
        changed = changed if self.kind.fixes_marginal else changed.at_unknown_rate()
        return dataclasses.replace(
            changed, is_little_endian=self.is_little_endian, wires=self.wires
        )

    def __repr__(self) -> str:
        inputs, dims, lost = len(self.inputs.labels), self.inputs.dims, self.kind.lost_levels
        return f"Process({inputs} inputs of {dims=}, {self.output!r}{', lost' * lost})"


class _Probing(Process):
    """The measurement of a detector, whose output is its own reading."""

    def setting_label(self, index: int) -> str:
        return self.inputs.labels[index]

    def with_output(self, change: Callable[[BuiltInMeasurement], Measurement]) -> Any:
        raise InputError(
            "a detector's fit includes its errors, so no model of them applies. Fit the raw counts "
            "with detector(probes) alone"
        )

    def __repr__(self) -> str:
        probes, dims = len(self.inputs.labels), self.inputs.dims
        return f"Detector({dims=}, {probes=}, outcomes={self.shape[1]})"


class Reading(BuiltInMeasurement):
    """A detector's display, as a system with one level for each outcome."""

    outcomes: int = eqx.field(static=True)

    @property
    def dims(self) -> tuple[int, ...]:
        return (self.outcomes,)

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.outcomes

    def dense_effects(self) -> Numeric:
        return (np.eye(self.outcomes) * np.eye(self.outcomes, dtype=complex)[:, None])[None]

    def to_linear_map(self) -> LinearMap:
        return DiagonalMap(self.dim, self.shape)

    def is_normalised(self) -> Flag:
        return True

    def is_known_complete(self) -> bool:
        return True

    def span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        return int(measured.sum())


_Reading = Reading  # the name under which earlier releases pickled it


class ProcessMap(LinearMap):
    """First the output for every input, and then the output's own map on each."""

    rows: Float[Array, "inputs d_in_squared"]  # d_in times each input, packed
    output: LinearMap

    def __call__(self, packed: Packed) -> Values:
        size = self.output.dim
        tensor = packed.reshape(self.dim // size, size, -1, size).swapaxes(1, 2)
        # Packing a product transposes the output wherever the input is antisymmetric.
        swapped = tensor.swapaxes(2, 3)
        tensor = (tensor - swapped + (tensor + swapped).swapaxes(0, 1)) / 2
        outputs = jnp.matmul(self.rows, tensor.reshape(-1, size**2)).reshape(-1, size, size)
        return jax.vmap(lambda each: self.output(each))(outputs).reshape(-1)

    def arrange(self, table: Table) -> Values:
        tables = jnp.broadcast_to(table, self.shape).reshape(-1, *self.output.shape)
        return jax.vmap(lambda each: self.output.arrange(each))(tables).reshape(-1)

    def tabulate(self, values: Values) -> Table:
        rows = values.reshape(len(self.rows), -1)
        return jax.vmap(lambda each: self.output.tabulate(each))(rows).reshape(self.shape)

    def dual(self) -> LinearMap | None:
        dual = self.output.dual()
        return dual and ProcessMap(self.dim, self.shape, dual_rows(self.rows), dual)


class LossMap(LinearMap):
    """The last level of the output stands for a lost system, and is each setting's last outcome."""

    kept: LinearMap

    def __call__(self, packed: Packed) -> Values:
        table = self.kept.tabulate(self.kept(packed[:-1, :-1]))
        return jnp.concatenate([table, jnp.full((len(table), 1), packed[-1, -1])], 1).reshape(-1)


class DiagonalMap(LinearMap):
    def __call__(self, packed: Packed) -> Values:
        return (packed * jnp.eye(self.dim)).sum(-1)

    def dual(self) -> LinearMap:
        return self
