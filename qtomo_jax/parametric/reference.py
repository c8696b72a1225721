"""A gate, fitted together with its inputs and its measurements, by a second run without it."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from qtomo_jax.channels.convert import Choi
from qtomo_jax.channels.other_forms import ptm_of_choi
from qtomo_jax.errors import InputError
from qtomo_jax.measurements.detectors import Readout
from qtomo_jax.measurements.processes import Process
from qtomo_jax.model.data import Data, are_frequencies, check_one_data_set, noted, replace
from qtomo_jax.noise.choice import settled
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.parametric.likelihood import Tables
from qtomo_jax.parametric.operations import OfOperations, Operations, components

_TOLERANCE = 1e-5
_TETHER = 100  # worth about so many shots


class WithReference(OfOperations):
    """The settings of the gate's run, and then those of the reference."""

    prepared: Int[Numeric, "settings qubits"]  # which of the states
    measured: Int[Numeric, "settings qubits"]  # which of the effects' settings
    has_gate: Int[Numeric, " settings"]
    # The gate has no say in the gauge, which therefore cannot flatter it.
    weights: ClassVar[tuple[float, float]] = 0.0, 1.0

    def tether(self, place: Array) -> Array:
        """Of all physical gauges, it picks that in which the apparatus is nearest to the ideal."""
        shots = jax.lax.stop_gradient(self.tables.counts).sum(-1).max()
        offsets = (place - self.ideal.flat())[self.ideal.gates[0, 1:].size :]
        return jnp.minimum(_TETHER, shots / 10) ** 0.5 * offsets

    def of(self, operations: Operations) -> Array:
        states = _products(operations.states[:, None][self.prepared])[:, 0]
        states = jnp.where(self.has_gate[:, None], states @ operations.gates[0].T, states)
        return (_products(operations.effects[self.measured]) * states[:, None]).sum(-1)


def _products(factors: Any) -> Any:
    """Over the qubits, of factors with the axes (settings, qubits, outcomes, components)."""

    def times(left: Any, right: Any) -> Any:
        product = left[:, :, None, :, None] * right[:, None, :, None, :]
        return product.reshape(len(left), -1, left.shape[2] * right.shape[2])

    return functools.reduce(times, factors.swapaxes(0, 1))


def without_calibration(data: Data) -> Data:
    """The reference takes the place of any calibration of the readout."""
    run = data.measurement
    if not isinstance(run, Process) or not isinstance(output := run.output, Readout):
        return data
    note = "The calibration of the readout was not used, since the reference run takes its place."
    return noted(replace(data, measurement=run.with_output(lambda _: output.ideal)), note)


def with_reference(data: Data, reference: Data, alone: Callable[[Data], Choi]) -> WithReference:
    """For one data set of each. It starts from the gate that `alone` finds in its own run."""
    runs = {"data": data, "reference": reference}
    states, effects = zip(*(_factors(name, x) for name, x in runs.items()), strict=True)
    if states[0].shape[1] != states[1].shape[1] or data.likelihood != reference.likelihood:
        raise InputError(
            f"reference: expected the same experiment without the gate, got {reference!r} "
            f"beside {data!r}"
        )
    if are_frequencies(data) != are_frequencies(reference):
        raise InputError(
            "reference: one run has counts and the other frequencies. Multiply those by their shots"
        )
    (states, prepared, of_states), (effects, measured, of_effects) = (
        _distinct(np.concatenate(x)) for x in (states, effects)
    )
    has_gate = np.arange(len(prepared)) < len(data.counts)
    counts = np.concatenate([np.asarray(x.counts, float) for x in runs.values()])
    for name, chosen in ("an input", prepared), ("a setting", measured):
        is_used = counts.any(-1)
        if set(chosen[is_used & has_gate].flat) - set(chosen[is_used & ~has_gate].flat):
            raise InputError(f"reference: it lacks {name} that the gate's run has")
    background = None
    if any(x.background is not None for x in runs.values()):
        each = [
            (0 if x.background is None else x.background, x.counts.shape) for x in runs.values()
        ]
        background = np.concatenate([np.broadcast_to(*x) for x in each]).astype(float)
    first = alone(data)
    gate = ptm_of_choi(np.asarray(first.matrix, complex), first.inputs)
    ideal = Operations(gate[None], states[:, 0], effects)
    known = Tables(counts, None, background), settled(data.noise), ideal, (of_states, of_effects)
    return WithReference(*known, prepared, measured, has_gate)


def _factors(name: str, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Each setting's input and effects, with the axes (settings, qubits, outcomes, components)."""
    check_one_data_set(data)
    run, opening = data.measurement, f"{name}: a fit with a reference run needs"
    if not isinstance(run, Process) or (unknown := run.unknown()).kind != "channel":
        raise InputError(f"{opening} the counts of a gate, with their inputs; got {run!r}")
    qubits = len(unknown.dims)
    if not unknown.dims == unknown.input_dims == (2,) * qubits or qubits > 2:
        raise InputError(f"{opening} a gate on one or two qubits, got {run!r}")
    if not unknown.keeps_system:
        raise InputError(f"{opening} multinomial counts with no losses, got {data!r}")
    data.noise.check_counts(data.counts)
    if not np.any(data.counts):
        raise InputError(f"{name}: all counts are zero")
    states = components(np.asarray(run.inputs.matrices(), complex))[:, None]
    effects = components(np.asarray(run.output.dense_effects(), complex)) / 2**qubits
    found = []
    for what, whole in ("input", states), ("setting", effects):
        local = whole[:, None]
        if qubits == 2 and whole.shape[1] in (1, 4):
            tensor = whole.reshape(len(whole), *[round(whole.shape[1] ** 0.5)] * 2, 4, 4)
            local = np.stack([tensor[..., 0].sum(2), tensor[..., 0, :].sum(1)], 1)
        if local.shape[1] != qubits or abs(_products(local) - whole).max() > _TOLERANCE:
            raise InputError(
                f"{opening} each {what} to be a product over the qubits, and the counts of each "
                "outcome"
            )
        found.append(local)
    return found[0].repeat(len(effects), 0), np.tile(found[1], (len(states), 1, 1, 1))


def _distinct(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Each qubit's distinct factors; which of them each setting has; and the qubit of each."""
    kept, chosen, owners = [], [], []
    for qubit, rows in enumerate(factors.swapaxes(0, 1)):
        keys = (rows.reshape(len(rows), -1) / _TOLERANCE).round() + 0.0
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        chosen.append(len(owners) + numbers.ravel())
        kept.append(rows[firsts])
        owners += [qubit] * len(firsts)
    return np.concatenate(kept), np.stack(chosen, 1), tuple(owners)
