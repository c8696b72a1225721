"""The circuits' results of a state tomography."""

from collections.abc import Iterator, Mapping
from typing import Any

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.io.options import ReadOptions, Selection
from qtomo_jax.io.readout.calibration import Register, calibration_counts
from qtomo_jax.io.registers import Tally, count_of, register_bits
from qtomo_jax.measurements.detectors import with_readout
from qtomo_jax.model.data import Data, noted, replace

OWN_READOUT = "The experiment's own readout calibration is part of the model."
_BASES = "ZXY"


def find_circuits(tree: Any, depth: int = 0) -> list[Any]:
    """The circuits' results, wherever a saved experiment keeps its outermost list of them."""
    if (
        isinstance(tree, list | tuple)
        and tree
        and isinstance(tree[0], Mapping)
        and "metadata" in tree[0]
    ) and any(key in tree[0] for key in ("counts", "memory", "shots")):
        return list(tree)
    if not isinstance(tree, Mapping) or depth > 8:
        return []
    found = [find_circuits(value, depth + 1) for key, value in tree.items() if key != "_child_data"]
    return max(found, key=len, default=[])


def read_circuits(circuits: list[Any], options: ReadOptions) -> Data:
    """`qubits` counts as `m_idx` does, and `postselect` names classical bits."""
    options.refuse("Qiskit's data", "selection")
    chosen, wanted = options.selection.qubits, options.selection.postselect
    order = (
        f"qubits {', '.join(map(str, chosen[::-1]))} from the left" if chosen else "qubit 0 last"
    )
    tally, notes = None, {f"The state is in Qiskit's order, with {order}.": None}
    for number, metadata, counts in _results(circuits):
        if "m_idx" not in metadata and "state_label" in metadata:
            continue
        try:
            letters, places = _measured(metadata, chosen, wanted)
            if len(set(places)) < len(places):
                raise InputError("a classical bit is used twice, or is post-selected and measured")
            tally = tally or Tally(
                Selection(None, dict(enumerate(wanted.values(), len(letters) - len(wanted))))
            )
            registers = (
                (register_bits(key, max(places) + 1), count_of(n, key)) for key, n in counts.items()
            )
            tally.add(
                letters, (("".join(bits[-1 - i] for i in places), n) for bits, n in registers)
            )
        except InputError as error:
            raise InputError(f"circuit {number}: {error}") from None
        if metadata.get("cond_clbits") and not wanted:
            notes["Conditional bits were summed over; --postselect picks one value."] = None
    if tally is None:
        raise InputError("these circuits calibrate the readout; pass them as --readout")
    data = tally.data(notes=list(notes))
    if not (prepared := prepared_counts(circuits)):
        return data
    register = Register(len(data.measurement.dims), options.selection, "qiskit")
    calibration = calibration_counts(prepared, register)
    data = replace(data, measurement=with_readout(data.measurement, calibration=calibration))
    return noted(data, OWN_READOUT)


def prepared_counts(circuits: list[Any]) -> list[tuple[Any, Any, Any]]:
    """(prepared, observed, count) of the circuits that calibrate the readout."""
    return [
        (metadata["state_label"], key, count)
        for _, metadata, counts in _results(circuits)
        if "state_label" in metadata
        for key, count in counts.items()
    ]


def _results(circuits: list[Any]) -> Iterator[tuple[int, Mapping[str, Any], Mapping[Any, Any]]]:
    for number, circuit in enumerate(circuits):
        parts = [
            circuit.get(key) if isinstance(circuit, Mapping) else None
            for key in ("metadata", "counts")
        ]
        metadata, counts = parts
        while isinstance(metadata, Mapping) and isinstance(
            inner := metadata.get("composite_metadata"), list
        ):
            if len(inner) != 1 or metadata.get("composite_clbits"):
                raise InputError("this is a parallel experiment; read one of its child_data()")
            metadata = inner[0]
        if not isinstance(metadata, Mapping) or not isinstance(counts, Mapping):
            raise InputError(f'circuit {number}: expected "counts" and "metadata"')
        yield number, metadata, counts


def _measured(
    metadata: Mapping[str, Any], chosen: Any, wanted: Mapping[int, int]
) -> tuple[str, list[int]]:
    """Letters and their classical bits: the highest qubit first, post-selected bits last."""
    if "p_idx" in metadata:
        raise InputError("this is process tomography, and only states are reconstructed")
    bases = metadata.get("m_idx")
    if not isinstance(bases, list | tuple) or not bases or any(x not in (0, 1, 2) for x in bases):
        raise InputError('expected "m_idx" to list 0, 1 or 2, the Pauli basis of each qubit')
    bits = metadata.get("clbits", list(range(len(bases))))
    if not isinstance(bits, list | tuple) or len(bits) != len(bases):
        raise InputError('expected "clbits" to list a bit for each entry of "m_idx"')
    places = [whole_number("clbits", bit, 0) for bit in bits]
    letters = {place: _BASES[int(basis)] for place, basis in zip(places, bases, strict=True)}
    if max(chosen or [0]) >= len(bases):
        raise InputError(f"qubits: expected numbers below {len(bases)}, got {chosen}")
    kept = [places[i] for i in chosen] if chosen else [x for x in places if x not in wanted]
    order = [*kept[::-1], *wanted]
    return "".join(letters.get(place, "Z") for place in order), order
