"""Effects, kets or input states that are saved beside the counts, in any of the usual layouts."""

import dataclasses
import math
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.interpreter.fields import Field, Fields
from qtomo_jax.limits import MAX_INSPECTED_ENTRIES
from qtomo_jax.measurements import from_effects, from_kets
from qtomo_jax.measurements.inputs import given_inputs
from qtomo_jax.measurements.observables import Operators
from qtomo_jax.measurements.rounding import MOST_ROUNDING, identity_error
from qtomo_jax.numerics.arrays import numeric
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.states.convert import projector


def number_the_operators(fields: Fields[Field], main: Field) -> None:
    """Arrays of effects or of input states give way to their numbers along the main axes."""
    for field in fields.each("wires", "dims"):
        field.meaning, field.values, field.axes = np.ravel(field.values).tolist(), np.zeros(()), ()
    for field in fields.each("input", "probe"):
        if len(field.shape) > 1 and len(field.numbers) and field.shape != main.shape:
            states = np.asarray(field.values)
            is_last = fields.source.is_matlab and states.shape[-1] != states.shape[-2]
            states = np.moveaxis(states, -1, 0) if is_last else states
            inputs = given_inputs(states[..., None] if states.ndim == 2 else states, field.shown)
            numbers = {"values": np.arange(len(states)), "axes": field.axes[:1], "meaning": inputs}
            fields.replace([field], [dataclasses.replace(field, **numbers)])
    if not (found := fields.each("kets") or fields.each("effects")):
        return
    named = [x for x in found[0].axes if x in main.axes]
    axes = [x for x in main.axes if x not in named] + named
    shape = [main.shape[main.axes.index(x)] for x in axes]
    meaning, (settings, outcomes) = _measurement(
        fields, found[0], shape, main.role == "expectation"
    )
    core = next(i for i in range(len(axes)) if math.prod(shape[i:]) <= settings * outcomes)
    places = np.divmod(np.arange(settings * outcomes).reshape(shape[core:]), outcomes)
    for field in fields.each("setting", "outcome"):
        field.role = "ignored"
    new = [
        Field("", x, tuple(axes[core:]), found[0].name, True, role=role, meaning=meaning)
        for x, role in zip(places, ("setting", "outcome"), strict=True)
    ]
    fields.replace(found, new)


def _measurement(
    fields: Fields[Field], given: Field, shape: list[int], are_observables: bool
) -> tuple[Any, tuple[int, int]]:
    """What goes with values of this shape, and its settings and outcomes."""
    is_matlab, dims = fields.source.is_matlab, fields["dims"].meaning if "dims" in fields else None
    kind, core = ("effects", 2) if given.role == "effects" else ("kets", 1)
    array, notes = numeric(kind, np.asarray(given.values)) + 0j, fields.notes
    moved = np.moveaxis(array, range(core), range(-core, 0)) if array.ndim > core else array
    if is_matlab and len(shape) == 1 and moved.ndim == core + 2:
        moved = moved.swapaxes(0, 1).reshape(-1, *moved.shape[2:])  # down the columns, as x(:) runs
    layouts = [
        x
        for x in ((moved, array) if is_matlab else (array, moved))
        if _suits(x, tuple(shape), core)
    ]
    if not layouts:
        raise InputError(
            f"{kind} of shape {array.shape} do not go with counts of shape {tuple(shape)}: "
            f"expected one {'matrix' if core == 2 else 'ket'} for each count"
        )
    if layouts[0] is moved:
        notes.append(f"The {kind} are listed along the array's last axis, as MATLAB has them.")
    array = layouts[0]
    if are_observables:
        return Operators.of(array.reshape(-1, *array.shape[-2:]), dims), (
            math.prod(array.shape[:-2]),
            1,
        )
    if array.ndim == core + 1:
        if (size := _setting_size(array, core)) > 1:
            notes.append(
                f"Each {size} {kind} in a row sum to the identity, and were read as one setting."
            )
        array = array.reshape(-1, size, *array.shape[1:])
    measurement = (from_effects if core == 2 else from_kets)(array, dims=dims)
    return measurement, measurement.shape


def _suits(array: np.ndarray, shape: tuple[int, ...], core: int) -> bool:
    if len(listed := array.shape[:-core]) not in (1, 2):
        return False
    fits = shape[-len(listed) :] == listed or listed in ((math.prod(shape),), (math.prod(shape), 1))
    fits |= listed[1:] == (1,) and shape[-1:] == listed[:1]
    if not fits or core == 1 or not array.size:
        return fits and bool(array.size)
    if array.shape[-1] != array.shape[-2]:
        return False
    # Only where every axis has one length must the values tell the layouts apart.
    return len(set(array.shape)) > 1 or np.allclose(array, dagger(array), atol=MOST_ROUNDING)


def _setting_size(array: np.ndarray, core: int) -> int:
    """How many neighbours make a whole setting, each of which may have its own number of shots."""
    if len(array) * array.shape[-1] ** 2 > MAX_INSPECTED_ENTRIES:
        return 1
    effects = array if core == 2 else projector(array)
    traces = np.cumsum(np.trace(effects, axis1=1, axis2=2).real)
    size = int(np.argmin(abs(traces - array.shape[-1]))) + 1
    if len(array) % size:
        return 1
    sums = effects.reshape(-1, size, *effects.shape[1:]).sum(1)
    return size if identity_error(sums) < MOST_ROUNDING else 1
