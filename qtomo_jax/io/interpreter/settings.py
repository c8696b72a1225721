"""The measurement that the rows describe, and where in it each row belongs."""

import re
from collections.abc import Sequence

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.interpreter.angles import read_waveplates
from qtomo_jax.io.interpreter.columns import Column, Columns, Rows
from qtomo_jax.io.interpreter.fields import TITLES
from qtomo_jax.io.interpreter.labels import Labels, bare, outcome_bits, polarisations, read_labels
from qtomo_jax.io.labelled import ROW, combined, factorised, firsts_of, is_text
from qtomo_jax.io.registers import Placed, are_decimal, place
from qtomo_jax.limits import check_qubits
from qtomo_jax.measurements import pauli, polarisation
from qtomo_jax.measurements.notation import parse_measurement

# The third basis of mub:3 is mub:3/2.
NAMED_SETTING = re.compile(r"((?:mub|tetrahedral):[0-9]{1,4})/([0-9]{1,4})")
_PAIRS = re.compile("(HV|VH|DA|AD|RL|LR)+")
_FORMS = "letters from XYZ or HVDARL, states such as X+ or |0,+i⟩, or pulses such as I, X90, Y90"


def read_settings(columns: Columns, members: int = 1) -> Placed:
    options, has_outcomes = columns.options, "outcome" in columns
    is_optical, setting = (
        bool(columns.plates),
        next(iter(columns.each("setting")), None),
    )
    if options.plates and not is_optical:
        raise InputError("waveplate conventions do not apply to a table with no angles")
    named = setting and NAMED_SETTING.fullmatch(setting.cells[0])
    if options.selection and (
        is_optical or named or not has_outcomes or (setting and setting.meaning)
    ):
        raise InputError(
            "qubits and postselect need Pauli settings, and not waveplate angles or projectors"
        )
    if is_optical:
        measurement, settings, notes = read_waveplates(columns, has_outcomes)
        if not has_outcomes:
            return Placed(measurement, settings, np.zeros_like(settings), notes)
        qubits, outcome = len(measurement.dims), columns["outcome"]
        bits = _bits(columns, outcome, qubits, qubits)
        return Placed(
            measurement, settings, np.array([int(x, 2) for x in bits])[outcome.codes], notes
        )
    if setting is None:
        raise columns.refusal("setting")
    if setting.meaning is not None:
        settings, outcomes = (x.values[x.places] for x in (setting, columns["outcome"]))
        return Placed(setting.meaning, settings, outcomes, [])
    if named:
        measurement = parse_measurement(named[1])
        settings = _numbered(columns, setting, f"{named[1]}/", measurement.shape[0])
        outcomes = (
            _numbered(columns, columns["outcome"], "", measurement.shape[1])
            if has_outcomes
            else 0 * settings
        )
        return Placed(measurement, settings, outcomes, [])
    return (
        _of_outcomes(columns, setting, members)
        if has_outcomes
        else _of_projectors(columns, setting)
    )


def checked_states(
    columns: Columns, column: Column, labels: Labels, what: str, forms: str
) -> list[str]:
    """The states that a column's cells name, which must be of one size."""

    def unknown(cell: str) -> str:
        if not cell:
            return "the label is empty; repeat it in every row"
        if all(re.fullmatch(r"[\d ]+", x) for x in column.cells):
            return (
                f"{column.shown!r} holds numbers, and their names are missing. List them in order "
                "with "
                f"--{str(column.role).replace('probe', 'input')}s, or give those of one qubit, "
                "such as XYZ or 0,1,+,+i"
            )
        return f"unknown {what} {shortened(cell)}: expected {forms}"

    states = columns.each_cell(column, labels.states, unknown)
    advice = ". A spreadsheet drops leading zeros, unless the column is text" * (what == "input")
    return columns.each_cell(
        column,
        [x if len(x) == len(states[0]) else None for x in states],
        lambda cell: (
            f"the {what}s {shortened(cell)} and {shortened(column.cells[0])} differ in "
            f"length{advice}"
        ),
    )


def _of_projectors(columns: Columns, setting: Column) -> Placed:
    labels = read_labels(setting.cells, right := columns.options.right)
    if labels.kind == "bases" and any(labels.states):
        raise columns.refusal("outcome")
    states = checked_states(columns, setting, labels, "label", _FORMS)
    check_qubits(len(states[0]) // 2, "the label")
    letters = {state: letter for letter, state in polarisations(right).items()}
    words, places = factorised(
        np.array(["".join(letters[x] for x in re.findall("..", y)) for y in states])
    )
    order = [letters[x] for x in ("X+", "X-", "Y+", "Y-", "Z+", "Z-")]
    notes = labels.notes + [f"The kets + - +i -i 0 1 are called {' '.join(order)} here."] * (
        labels.kind == "states"
    )
    settings = places[setting.codes]
    return Placed(
        polarisation(words.tolist(), right=right), settings, np.zeros_like(settings), notes
    )


def _of_outcomes(columns: Columns, setting: Column, members: int) -> Placed:
    """A label names the state of each qubit's bit 0, or a basis by both its states."""
    options, outcome = columns.options, columns["outcome"]
    ports = read_labels(outcome.cells, options.right)
    has_ports = ports.kind == "polarisations" and bool(ports.states[0])
    width = (
        len(bare(outcome.cells[0]))
        if has_ports
        else max(len(x or "") for x in outcome_bits(outcome.cells))
    )
    words = [bare(x.replace("-", "")) for x in setting.cells]
    width = (len(outcome.cells) - 1).bit_length() if are_decimal(outcome.cells) else width
    cells = [
        y[::2] if _PAIRS.fullmatch(y) and len(y) > width else x
        for x, y in zip(setting.cells, words, strict=True)
    ]
    are_pairs = cells != setting.cells
    labels = read_labels(cells, options.right)
    if has_ports and None in labels.states:  # each basis may then be spelled in its own way
        labels = labels._replace(states=[read_labels([x]).states[0] for x in cells])
    states, notes = checked_states(columns, setting, labels, "setting", _FORMS), list(labels.notes)
    pairs = combined(setting.codes, outcome.codes) if has_ports or "-" in "".join(states) else None
    qubits = len(states[0]) // 2
    if has_ports:
        seen = checked_states(columns, outcome, ports, "outcome", "letters from HVDARL")
        bits = [x[1::2].translate(str.maketrans("+-", "01")) for x in seen]
        # H and V alone are the ports of a beam splitter, and other letters name their own bases.
        has_ports = not (labels.kind == "bases" and set("".join(seen)) <= set("Z+-"))
        for row in firsts_of(pairs) if has_ports and pairs is not None else ():
            if seen[outcome.codes[row]][::2] != states[setting.codes[row]][::2]:
                cells = (x.cells[x.codes[row]] for x in (outcome, setting))
                columns.fail(row, "{} is no outcome of the basis {!r}".format(*cells))
        notes += ports.notes or ["The outcomes are polarisations, and H is bit 0."]
    else:
        bits = _bits(columns, outcome, qubits, None if options.selection else qubits)
        if labels.kind == "polarisations":
            meaning = (
                "the first letter of its pair" if are_pairs else "the polarisation of its letter"
            )
            notes.insert(0, f"A photon's bit 0 is {meaning}.")
    is_array = outcome.is_index and not (columns["counts"].parts or ROW in columns["counts"].axes)
    if is_array and pairs is None and not options.selection and "input" not in columns:
        listed = pauli(qubits, [x[::2] for x in states])  # which keeps the array's order
        return Placed(
            listed, setting.codes, np.array([int(x, 2) for x in bits])[outcome.codes], notes
        )
    rows = bits, outcome.codes
    if pairs is not None and not has_ports:
        rows = _flipped(states, setting.codes, bits, outcome.codes, firsts_of(pairs)), pairs
    as_shots = not columns.is_table or bool(options.selection)
    placed = place(
        ([x[::2] for x in states], setting.codes), rows, options.selection, members, None, as_shots
    )
    return placed._replace(notes=notes + placed.notes)


def _flipped(
    states: list[str], settings: Rows, bits: list[str], outcomes: Rows, rows: Rows
) -> list[str]:
    if len(states[0]) != 2 * len(bits[0]):
        raise InputError("labels with signs must name every qubit of the outcomes")
    pairs = ((states[settings[row]][1::2], bits[outcomes[row]]) for row in rows)
    return [
        "".join("01"[(x == "-") != (y == "1")] for x, y in zip(*pair, strict=True))
        for pair in pairs
    ]


def _bits(columns: Columns, outcome: Column, qubits: int, most: int | None) -> list[str]:
    """Each outcome's bits, with the first qubit's on the left, and any lost zeros restored."""
    options, cells = columns.options, outcome.cells
    chosen = [*(options.selection.qubits or ()), *options.selection.postselect]
    is_numeric = not is_text(outcome.values) or all(isinstance(x, int) for x in outcome.values[:99])
    is_numeric = is_numeric and all(
        x.isdecimal() and (most is None or int(x) < 2**qubits) for x in cells
    )
    found: Sequence[str | None] = (
        [hex(int(x)) for x in cells] if is_numeric else outcome_bits(cells)
    )
    are_numbers = any(x and "x" in x for x in found)
    found = [x and (f"{int(x, 16):b}" if "x" in x else x) for x in found]
    width = most or max(
        qubits, *(len(x or "") for x in found), *(x + 1 for x in chosen if are_numbers)
    )
    is_whole = [
        x and (len(x) == width or (len(x) < width and not re.search("[-+−]|[ge]", y)))
        for x, y in zip(found, cells, strict=True)
    ]
    advice = " If the register is wider, name the measured bits with --qubits (qubits= in Python)."
    bits = columns.each_cell(
        outcome,
        [x.zfill(width) if x and y else None for x, y in zip(found, is_whole, strict=True)],
        lambda cell: (
            f"expected an outcome of {width} bit{'s' * (width > 1)} such as {'1'.zfill(width)}, "
            f"got {shortened(cell)}." + advice * (len(cell) > width and not cell.strip("01"))
        ),
    )
    if options.bit_order != "big" and len(set(outcome.parts)) > 1:
        raise InputError(
            "bit_order: each qubit has its own outcomes here, so there is no order of bits"
        )
    is_of_shots = columns.each("counts") and columns["counts"].is_index and not columns.is_table
    if is_of_shots and qubits > 1 and set(cells) <= {"0", "1"} and len(columns) > 6:
        raise InputError(
            f"{outcome.shown!r} holds one qubit's outcomes, and the settings are of {qubits}. Name "
            "each qubit's in order with --column outcome=NAME"
        )
    if outcome.name == TITLES and columns.is_table:
        _check_titles(columns, bits, width)
    if (
        width > 1 and not columns.is_table and not outcome.parts and not outcome.is_index
    ) or options.bit_order != "big":
        side = "leftmost" if options.bit_order == "big" else "rightmost"
        columns.notes.append(
            f"An outcome's {side} bit is that of the first letter (see --bit-order)."
        )
    if any("-1" in x for x in cells):
        columns.notes.append("The outcomes were read as eigenvalues, with +1 as bit 0.")
    return [x[:: 1 if options.bit_order == "big" else -1] for x in bits]


def _check_titles(columns: Columns, bits: list[str], width: int) -> None:
    if len(set(bits)) < len(bits):
        raise InputError("in the header, two columns name the same outcome")
    strays = [x for x in columns.each(None) if x.title or any(x.cells)]
    if strays and len(bits) < 2**width and not (width == 1 and is_a_share(columns)):
        # The stray column may be a mistyped outcome, which would otherwise count as zero.
        raise InputError(
            f"in the header, outcomes are missing, and {strays[0].shown!r} is not in bits"
        )


def is_a_share(columns: Columns) -> bool:
    """Whether the values are one outcome's part of a known total."""
    if len(columns["counts"].parts) != 1:
        return False
    values = columns.numbers("counts", blank=0)
    return "shots" in columns or bool((values % 1).any() and values.max() < 1.25)


def _numbered(columns: Columns, column: Column, prefix: str, count: int) -> Rows:
    cells = [x.removeprefix(prefix) for x in column.cells]
    found = [int(x) if re.fullmatch("[0-9]{1,9}", x) and int(x) < count else None for x in cells]
    what = f"a setting of {prefix[:-1]}" if prefix else "an outcome"
    numbers = columns.each_cell(
        column,
        found,
        lambda x: f"expected {what}, numbered from 0 to {count - 1}; got {shortened(x)}",
    )
    return np.array(numbers)[column.codes]
