"""Arrays: Pauli counts, counts beside their effects, and PennyLane's classical shadows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.kwiat.matrix import Configuration, fits_layout, read_matrix
from qtomo_jax.io.options import ReadOptions, Selection
from qtomo_jax.io.registers import Tally
from qtomo_jax.measurements import from_effects, from_kets, pauli
from qtomo_jax.measurements.qubits import AXES, Pauli
from qtomo_jax.model.data import Data, noted
from qtomo_jax.numerics.arrays import numeric


def read_array(value: Any, options: ReadOptions) -> Data:
    array = numeric("the array", value)
    qubits = array.shape[-1].bit_length() - 1 if array.ndim else 0
    if qubits > 0 and array.shape[-2:] == (3**qubits, 2**qubits):
        return select_from(Data(pauli(qubits), array), options)
    if array.ndim == 3 and len(array) == 2:
        return read_shadow(array[0], array[1], options)
    if array.ndim == 2 and fits_layout(array):
        return read_matrix(array, None, Configuration.given(options))
    raise InputError(
        "expected Pauli counts of shape (..., 3ⁿ, 2ⁿ), a shadow's bits and recipes, or a matrix "
        f"in the Kwiat layout; got shape {array.shape}"
    )


def read_named_arrays(arrays: Mapping[str, Any], options: ReadOptions) -> Data:
    used = {"bits", "recipes"}
    if used <= set(arrays):
        data = read_shadow(arrays["bits"], arrays["recipes"], options)
    else:
        kind = next((name for name in ("kets", "effects") if name in arrays), "")
        used = {"counts", "exposure", "background", kind}
        extras = {name: arrays[name] for name in ("exposure", "background") if name in arrays}
        if kind:
            measurement = (from_kets if kind == "kets" else from_effects)(arrays[kind])
        else:
            measurement = read_array(arrays["counts"], ReadOptions()).measurement
        data = select_from(Data(measurement, arrays["counts"], **extras), options)
    unused = ", ".join(sorted(map(repr, set(arrays) - used)))
    return noted(data, f"Not used: {unused}.") if unused else data


def read_shadow(bits: Any, recipes: Any, options: ReadOptions) -> Data:
    """A recipe is 0, 1 or 2 for X, Y or Z. The first wire is the first tensor factor."""
    options.refuse("shadows", "selection")
    bits, recipes = numeric("bits", bits, real=True), numeric("recipes", recipes, real=True)
    if bits.ndim != 2 or bits.shape != recipes.shape or not bits.size:
        shapes = f"{bits.shape} and {recipes.shape}"
        raise InputError(f"expected bits and recipes of one shape (shots, qubits), got {shapes}")
    if not (np.isin(bits, (0, 1)).all() and np.isin(recipes, (0, 1, 2)).all()):
        raise InputError("expected bits of 0 or 1, and then recipes of 0, 1 or 2")
    rows, counts = np.unique(
        np.hstack([recipes, bits]).astype(np.uint8), axis=0, return_counts=True
    )
    tally, width = Tally(options.selection), bits.shape[1]
    for row, count in zip(rows.tolist(), counts, strict=True):
        tally.add("".join(AXES[x] for x in row[:width]), [("".join(map(str, row[width:])), count)])
    return tally.data()


def select_from(data: Data, options: ReadOptions) -> Data:
    """The chosen qubits of plain Pauli counts."""
    options.refuse("arrays", "selection")
    selection: Selection = options.selection
    if not selection:
        return data
    plain = data.noise.has_shots and data.background is None
    if not (isinstance(data.measurement, Pauli) and plain and len(data.batch_shape) < 2):
        raise InputError(
            "qubits and postselect need plain Pauli counts, with at most one batch axis"
        )
    tally, width = Tally(selection), data.measurement.qubits
    tables = np.asarray(data.counts).reshape(-1, *data.measurement.shape)
    for member, setting in np.argwhere(tables.any(-1)):
        row = tables[member, setting]
        outcomes = ((f"{outcome:0{width}b}", row[outcome]) for outcome in np.flatnonzero(row))
        tally.add(data.measurement.setting_label(setting), outcomes, member)
    names = data.names or ([str(i) for i in range(len(tables))] if data.batch_shape else None)
    return tally.data(names, data.notes)
