"""Effects or kets that are saved beside their counts, in any of the usual layouts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_INSPECTED_ENTRIES
from qtomo_jax.measurements import Measurement, from_effects, from_kets
from qtomo_jax.measurements.rounding import MOST_ROUNDING, identity_error
from qtomo_jax.numerics.arrays import numeric
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.states.convert import projector


def beside_counts(
    kind: str, value: Any, counts: np.ndarray, dims: Sequence[int] | None, is_matlab: bool
) -> tuple[Measurement, np.ndarray, list[str]]:
    """The measurement, the counts in its shape, and notes on the layout."""
    array, core = numeric(kind, value) + 0j, 2 if kind == "effects" else 1
    build, notes = from_effects if kind == "effects" else from_kets, []
    if array.ndim not in (core + 1, core + 2):
        return build(array, dims=dims), counts, notes
    moved = np.moveaxis(array, range(core), range(-core, 0))
    layouts = [
        x for x in ((moved, array) if is_matlab else (array, moved)) if _suits(x, counts, core)
    ]
    if not layouts:
        raise InputError(
            f"{kind} of shape {array.shape} do not go with counts of shape {counts.shape}: "
            f"expected one {'matrix' if core == 2 else 'ket'} for each count"
        )
    if layouts[0] is moved:
        notes.append(f"The {kind} are listed along the array's last axis, as MATLAB has them.")
    array = layouts[0]
    if array.ndim == core + 2:
        if counts.shape[-2:] != array.shape[:2]:  # one outcome, whose axis was left out
            counts = counts[..., None] if counts.shape[-1] == len(array) else counts.reshape(-1, 1)
        return build(array, dims=dims), counts, notes
    if counts.shape[-1] != len(array):
        counts = counts.reshape(-1)
    size = _setting_size(array, core)
    if size > 1:
        notes.append(
            f"Each {size} {kind} in a row sum to the identity, and were read as one setting."
        )
    grouped = array.reshape(-1, size, *array.shape[1:])
    return build(grouped, dims=dims), counts.reshape(*counts.shape[:-1], -1, size), notes


def _suits(array: np.ndarray, counts: np.ndarray, core: int) -> bool:
    listed = array.shape[:-core]
    fits = counts.shape[-len(listed) :] == listed or listed in ((counts.size,), (counts.size, 1))
    fits |= listed[1:] == (1,) and counts.shape[-1:] == listed[:1]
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
