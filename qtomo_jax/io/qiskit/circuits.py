"""The state and process tomographies of a run, each with its own basis and readout calibration."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qtomo_jax.channels.libraries import Wires
from qtomo_jax.errors import InputError
from qtomo_jax.io.calibration import Register, UncalibratedError
from qtomo_jax.io.labelled import factorised
from qtomo_jax.io.options import ReadOptions, Selection
from qtomo_jax.io.qiskit.bases import PAULI_LETTERS, basis_of, own_measurement, preparations_of
from qtomo_jax.io.qiskit.calibrations import calibration_of, is_calibration
from qtomo_jax.io.qiskit.runs import Part, Run, numbers_of, parts_of
from qtomo_jax.io.registers import place, postselection_notes
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.detectors import with_readout
from qtomo_jax.measurements.processes import process
from qtomo_jax.model.data import Data, noted, replace

_OWN_READOUT = "The experiment's own readout calibration is part of the model."
_FIRST_OWN_LETTER = 0x100


def read_run(run: Run, options: ReadOptions, has_readout: bool) -> list[tuple[Data, Register]]:
    """`qubits` counts as `m_idx` does, and `postselect` names classical bits."""
    options.refuse("Qiskit's data", "selection", "measured_qubits")
    parts = parts_of(run)
    calibrations = [part for part in parts if is_calibration(part)]
    states = [part for part in parts if part.has("m_idx")]
    if not states:
        if calibrations:
            raise InputError("these circuits calibrate the readout; pass them as --readout")
        raise InputError('expected "m_idx" to list 0, 1 or 2, the Pauli basis of each qubit')
    used = {id(part) for part in (*states, *calibrations)}
    skipped = [
        f"Part {part.name} of the run is no tomography, and was not read."
        for part in parts
        if id(part) not in used
    ]
    found = []
    for part in states:
        beside = [x for x in calibrations if x.path[:-1] == part.path[:-1]]
        usable = beside or [x for x in calibrations if not x.is_mitigated]
        data, register = _read_part(part, [] if has_readout else usable, options, has_readout)
        data = replace(data, names=(part.name,)) if len(states) > 1 else data
        found.append((noted(data, *skipped), register))
    return found


def _read_part(
    part: Part, calibrations: list[Part], options: ReadOptions, has_readout: bool
) -> tuple[Data, Register]:
    count = len(_bases(part.circuits[0].metadata))
    widths = [len(str(x.circuits[0].metadata["state_label"])) for x in calibrations]
    selection, measured, notes = _measured_qubits(part, count, options, widths, has_readout)
    kept = _kept(part.circuits[0].metadata, selection)[::-1]
    basis, basis_notes = basis_of(part.experiment, has_readout or bool(calibrations))
    qubits = measured or list(range(count))
    own = own_measurement(basis, qubits, [qubits[place] for place in kept])
    if part.has("p_idx"):
        data = _process(part, selection, own, notes + basis_notes)
    else:
        data = _tallied(part, selection, own, notes + basis_notes)
    physical = measured and [measured[place] for place in kept]
    register = Register(len(kept), selection, "qiskit", physical, part.physical, count)
    if not calibrations:
        return data, register
    try:
        calibration, notes = calibration_of(calibrations, register)
    except UncalibratedError as error:
        if part.is_mitigated:
            raise
        return noted(data, f"The run's readout calibration was not used: {error}."), register
    data = replace(data, measurement=with_readout(data.measurement, calibration=calibration))
    return noted(data, _OWN_READOUT, *notes), register


def _measured_qubits(
    part: Part, count: int, options: ReadOptions, widths: list[int], has_readout: bool
) -> tuple[Selection, list[int] | None, list[str]]:
    """What is left to select, the physical qubit behind each entry of m_idx if known, and notes."""
    selection, named, notes = options.selection, options.measured_qubits, []
    chosen = selection.qubits
    # Of a saved run that measured only some qubits, `qubits` can mean nothing but which they were.
    is_wider = sum(widths) > count or (has_readout and max(chosen or [0]) >= count)
    if part.measured is None and named is None and is_wider and len(chosen or ()) == count:
        selection, named = Selection(None, selection.postselect), chosen
    if named is not None:
        if len(named) != count or (part.physical and max(named) >= len(part.physical)):
            raise InputError(f"measured_qubits: expected {count} of the circuit's qubits, from 0")
        notes.append(f"The circuit's measured qubits are {', '.join(map(str, named))}, as given.")
        named = [part.physical[place] for place in named] if part.physical else list(named)
        if part.measured not in (None, named):
            raise InputError(f"measured_qubits: the run itself names the physical {part.measured}")
    measured = part.measured or named
    if measured is not None and len(measured) != count:
        raise InputError('expected "m_qubits" to list a qubit for each entry of "m_idx"')
    is_placed = len(part.physical or ()) == count
    is_open = part.is_mitigated or (chosen is None and len(widths) == 1)
    if measured is None and sum(widths) > count and is_open and not is_placed:
        raise InputError(
            f"the calibration is of {sum(widths)} qubits, and a saved list of circuits does not "
            f"say which {count} of them were measured. Give the experiment's measurement_indices "
            "with --measured-qubits (measured_qubits= in Python)"
        )
    if measured is None and (widths or has_readout) and count > 1:
        notes.append(
            "A saved list of circuits does not say in which order the qubits were measured. If the "
            "experiment had measurement_indices, give them with --measured-qubits."
        )
    measured = measured or (part.physical if is_placed else None)
    order = (
        selection.qubits and f"qubits {', '.join(map(str, selection.qubits[::-1]))} from the left"
    )
    subject = "channel" if part.has("p_idx") else "state"
    first = f"The {subject} is in Qiskit's order, with {order or 'qubit 0 last'}."
    return selection, measured, [first, *notes]


def _process(part: Part, selection: Selection, own: Any, notes: list[str]) -> Data:
    if selection:
        raise InputError("qubits and postselect do not apply to process tomography")
    inputs, places, assumed = preparations_of(part)
    wires, order = _wires_of(part, len(inputs.dims))
    outputs = _tallied(part, selection, own, notes + order + assumed, places)
    measurement: Any = process(inputs, outputs.measurement)
    measurement = dataclasses.replace(measurement, is_little_endian=True, wires=wires)
    return Data(measurement, outputs.counts.reshape(measurement.shape), notes=outputs.notes)


def _wires_of(part: Part, inputs: int) -> tuple[Wires | None, list[str]]:
    """None if the run took all its circuit's qubits in order, or does not say; and notes."""
    physical, used = part.physical or [], (part.prepared or [], part.measured or [])
    if not all(x and len(set(x) & set(physical)) == len(x) for x in used):
        unknown = (
            "A saved list of circuits does not say in which order the qubits were prepared and "
            "measured. If the experiment had such indices, give a target in their order."
        )
        return None, [unknown] * (inputs > 1)
    if used == (physical, physical):
        return None, []
    wires = Wires(len(physical), *(tuple(map(physical.index, x)) for x in used))
    return wires, [
        f"As in Qiskit's own result, the channel's qubits are counted along the run's "
        f"preparation_indices {list(wires.prepared)} and measurement_indices "
        f"{list(wires.measured)}. A target that is a circuit is put into that order, and any other "
        "must be given in it."
    ]


def _tallied(
    part: Part,
    selection: Selection,
    own: Any,
    notes: list[str],
    members: Mapping[int, int] | None = None,
) -> Data:
    """`members` gives each circuit's place in a batch, by its number."""
    wanted = selection.postselect
    size = own[1] if own else 3
    letters = "".join(chr(_FIRST_OWN_LETTER + i) for i in range(size)) if own else PAULI_LETTERS
    rows, values = [], {}
    for circuit in part.circuits:
        try:
            bases, bits = _bases(circuit.metadata, size), _clbits(circuit.metadata)
            if own and set(wanted) & set(bits):
                raise InputError("a measured qubit can be post-selected only in the Pauli basis")
            by_bit = {bit: letters[basis] for bit, basis in zip(bits, bases, strict=True)}
            kept = [bits[place] for place in _kept(circuit.metadata, selection)[::-1]]
            if len(set(order := [*kept, *wanted])) < len(order):
                raise InputError("a classical bit is used twice, or is post-selected and measured")
            values = dict(enumerate(wanted.values(), len(kept)))
            label = "".join(by_bit.get(bit, "Z") for bit in order)
            member = members[circuit.number] if members else 0
            rows += [(label, outcome, member, count) for outcome, count in circuit.outcomes(order)]
        except InputError as error:
            raise InputError(f"circuit {circuit.number}: {error}") from None
    if not wanted and any(circuit.metadata.get("cond_clbits") for circuit in part.circuits):
        notes.append("Conditional bits were summed over; --postselect picks one value.")
    notes += ["The experiment's own measurement basis is part of the model."] * bool(own)
    if not rows:
        raise InputError("there are no counts")
    labels, outcomes, places, counts = map(np.array, zip(*rows, strict=True))
    chosen, size = Selection(None, values), max((members or {0: 0}).values()) + 1
    placed = place(
        factorised(labels), factorised(outcomes), chosen, size, (own[0], letters) if own else None
    )
    check_entries("the counts", size, *placed.measurement.shape)
    table, kept = np.zeros((size, *placed.measurement.shape)), placed.settings >= 0
    np.add.at(table, (places[kept], placed.settings[kept], placed.outcomes[kept]), counts[kept])
    notes += placed.notes + postselection_notes(chosen, placed, counts)
    return Data(placed.measurement, table if members else table[0], notes=notes)


def _bases(metadata: Mapping[str, Any], size: int | None = None) -> Sequence[int]:
    bases = metadata.get("m_idx")
    if not isinstance(bases, list | tuple) or not bases:
        raise InputError('expected "m_idx" to list 0, 1 or 2, the Pauli basis of each qubit')
    if size is not None and max(bases := numbers_of("m_idx", bases)) >= size:
        raise InputError(
            f'"m_idx" holds {max(bases)}, but the basis has {size} settings. For a basis of your '
            "own, pass the live result to qtomo.read"
        )
    return bases


def _clbits(metadata: Mapping[str, Any]) -> list[int]:
    count = len(_bases(metadata))
    if len(bits := numbers_of("clbits", metadata.get("clbits", list(range(count))))) != count:
        raise InputError('expected "clbits" to list a bit for each entry of "m_idx"')
    return bits


def _kept(metadata: Mapping[str, Any], selection: Selection) -> list[int]:
    """The places in m_idx of the qubits to keep."""
    bits, chosen = _clbits(metadata), selection.qubits
    if max(chosen or [0]) >= len(bits):
        raise InputError(f"qubits: expected numbers below {len(bits)}, got {chosen}")
    kept = chosen or [place for place, bit in enumerate(bits) if bit not in selection.postselect]
    if not kept:
        raise InputError("postselect: it leaves no qubit to reconstruct")
    return list(kept)
