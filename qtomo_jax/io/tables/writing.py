"""Counts as our own plain table, which needs no option to be read again."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.interpreter.angles import statement
from qtomo_jax.io.interpreter.titles import SWEPT
from qtomo_jax.io.sheets import csv_text
from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.measurements.detectors import Crosstalk, Readout
from qtomo_jax.measurements.inputs import Eigenstates
from qtomo_jax.measurements.observables import Observables
from qtomo_jax.measurements.optics import Waveplates
from qtomo_jax.measurements.processes import Process, Reading
from qtomo_jax.measurements.qubits import Pauli
from qtomo_jax.model.data import Data
from qtomo_jax.noise.base import background
from qtomo_jax.states.convert import projector
from qtomo_jax.states.named import letter_kets

# Kets and not R or L, whose meaning depends on an option.
_NAMES = ("H", "V", "D", "A", "+i", "-i")
_KETS = ("0", "1", "+", "-", "+i", "-i")
_LARGEST_DIMENSION = 64


def table_text(data: Data) -> str:
    """Raises `InputError` if no table can hold this measurement."""
    whole, stated = built_in(data.measurement), ""
    if whole.unknown().kind == "mode":
        raise _no_table("they are of a mode")
    output = whole.output if isinstance(whole, Process) else whole
    if isinstance(output, Observables):
        header = ["observable", "expectation", "error" if output.has_errors else "shots"]
        rows = _values(output)
    else:
        header, cells = _columns(output, data.noise.has_shots)
        header += [
            "counts",
            *["exposure"] * _has_time(data),
            *["background"] * (data.background is not None),
        ]
        rows = functools.partial(_counts, cells, output.shape)
        stated = statement(output.convention) if isinstance(output, Waveplates) else ""
    inputs = [[]]
    if isinstance(whole, Process):
        if not isinstance(whole.inputs, Eigenstates):
            raise _no_table("its inputs are not Pauli eigenstates")
        if whole.is_little_endian and whole.inputs.dims != (2,):
            stated += (
                "# The qubits are in Qiskit's order, so a named target such as cx is xc here.\n"
            )
        header, inputs = ["input", *header], [[x] for x in whole.inputs.labels]
    members = [data[x] for x in np.ndindex(data.batch_shape)] if data.batch_shape else [data]
    names = data.names or ([str(i) for i in range(len(members))] if data.batch_shape else None)
    labels = {
        f"{SWEPT}{x}": [z if isinstance(z, str) else _number(z) for z in y.ravel().tolist()]
        for x, y in data.coordinates.items()
    }
    labels = labels or ({"dataset": names} if names else {})
    body = [
        [*inputs[setting // output.shape[0]], *row, *(x[place] for x in labels.values())]
        for place, member in enumerate(members)
        for setting, row in rows(member)
    ]
    # The name comes last, since a line that starts with # is a comment.
    text = csv_text([*header, *labels], body)
    return f"# qtomo table format {2 if data.coordinates else 1}\n{stated}{text}"


def _has_time(data: Data) -> bool:
    return data.exposure is not None or not data.noise.has_shots


def _number(value: float) -> int | float:
    return int(value) if float(value).is_integer() else float(value)


def _values(strings: Observables) -> Callable[[Data], Iterator[tuple[int, list[Any]]]]:
    def rows(member: Data) -> Iterator[tuple[int, list[Any]]]:
        for setting, (up, down) in enumerate(np.asarray(member.counts).tolist()):
            if (total := up + down) > 0:
                last = _number(total) if member.noise.counts_events else total**-0.5
                yield (
                    setting,
                    [strings.setting_label(setting % strings.shape[0]), (up - down) / total, last],
                )

    return rows


def _counts(cells: Any, shape: tuple[int, int], data: Data) -> Iterator[tuple[int, list[Any]]]:
    """`shape` is that of the output's measurement, beyond whose outcomes lie the losses."""
    counts, noise = np.asarray(data.counts), np.asarray(background(data))
    times = np.broadcast_to(1.0 if data.exposure is None else data.exposure, counts.shape)
    listed = times > 0 if _has_time(data) else (counts != 0) | (noise != 0)
    # A channel's loss and a detector's outcome must be named even if they never came.
    listed = listed | (counts.any(1, keepdims=True) & (counts.shape != shape))
    numbers = [counts, *[times] * _has_time(data), *[noise] * (data.background is not None)]
    for setting, outcome in np.argwhere(listed).tolist():
        labels = cells(setting % shape[0], outcome % shape[1])
        labels = labels if outcome < shape[1] else [*labels[:-1], "lost"]
        yield setting, [*labels, *(_number(x[setting, outcome]) for x in numbers)]


def _columns(measurement: Measurement, has_shots: bool) -> tuple[list[str], Any]:
    """The titles that name an effect, and a function from (setting, outcome) to their cells."""
    if isinstance(measurement, Reading):
        return ["outcome"], lambda _, outcome: [outcome]
    qubits, has_outcomes = len(measurement.dims), measurement.shape[1] > 1

    def bits(outcome: int) -> str:
        return f"{outcome:0{qubits}b}"

    if isinstance(measurement, Waveplates) and measurement.retardance_errors is None:
        degrees = [[float(f"{x:.12g}") for x in row] for row in np.degrees(measurement.angles)]
        header = [f"{kind}{i + 1}" for i in range(qubits) for kind in "hq"] + [
            "outcome"
        ] * has_outcomes
        return header, lambda setting, outcome: degrees[setting] + [bits(outcome)] * has_outcomes
    if isinstance(getattr(measurement, "whole", measurement), Pauli) and has_shots:
        return ["setting", "outcome"], lambda x, outcome: [
            measurement.setting_label(x),
            bits(outcome),
        ]
    letters = _letters(measurement)
    axes = ["".join("ZXY"[x // 2] for x in row) for row in letters[:, 0]]
    if has_shots and (letters // 2 == letters[:, :1] // 2).all():
        return ["setting", "outcome"], lambda x, y: [axes[x], "".join(map(str, letters[x, y] % 2))]
    if has_shots:
        raise _no_table("its settings are not products of one basis for each qubit")
    if (letters >= _NAMES.index("+i")).any():
        return ["projector"], lambda x, y: [f"|{' '.join(_KETS[i] for i in letters[x, y])}>"]
    return ["projector"], lambda x, y: ["".join(_NAMES[i] for i in letters[x, y])]


def _letters(measurement: Measurement) -> np.ndarray:
    """For each effect and qubit, the place in `_NAMES` of the state that it projects on."""
    if not built_in(measurement).records_counts():
        raise _no_table("it has no names for these observables")
    if isinstance(measurement, Readout | Crosstalk):
        raise _no_table("it has no column for readout errors or crosstalk")
    qubits, dim = len(measurement.dims), measurement.dim
    if set(measurement.dims) != {2} or dim > _LARGEST_DIMENSION:
        raise _no_table(
            f"these effects are not of up to {_LARGEST_DIMENSION.bit_length() - 1} qubits"
        )
    effects = np.asarray(built_in(measurement).dense_effects()).reshape(-1, dim, dim)
    standard, found = projector(letter_kets("HVDARL", "+i")), []
    for qubit in range(qubits):
        parts = effects.reshape(-1, *[2**qubit, 2, dim // 2 ** (qubit + 1)] * 2)
        overlaps = np.einsum("eaibajb,kji->ek", parts, standard).real
        found.append(overlaps.argmax(1))
        traces = np.trace(effects, axis1=1, axis2=2).real
        if abs(overlaps.max(1) - 1).max() > 1e-6 or abs(traces - 1).max() > 1e-6:
            raise _no_table("its effects are not products of H, V, D, A, R and L")
    return np.stack(found, -1).reshape(*measurement.shape, qubits)


def _no_table(cause: str) -> InputError:
    return InputError(f"a plain table cannot hold these data, as {cause}")
