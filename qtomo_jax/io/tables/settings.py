"""The measurement that a table's rows describe, and where in it each row belongs."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.labels import handedness_notes
from qtomo_jax.io.registers import are_decimal, held_settings
from qtomo_jax.io.tables.angles import read_waveplates
from qtomo_jax.io.tables.columns import Columns
from qtomo_jax.io.tables.header import PAULI, PROJECTOR, is_plate
from qtomo_jax.limits import MAX_KET_QUBITS, MAX_QUBITS, check_qubits
from qtomo_jax.measurements import Measurement, polarisation
from qtomo_jax.measurements.notation import parse_measurement
from qtomo_jax.measurements.qubits import AXES, pauli_index
from qtomo_jax.states.named import POLARISATIONS

# The third basis of mub:3 is mub:3/2.
NAMED_SETTING = re.compile(r"((?:mub|tetrahedral):[0-9]{1,4})/([0-9]{1,4})")
_DECORATION = re.compile(r"[\s|>⟩⊗_,'σ-]|sigma", re.IGNORECASE)
_PAIRS = re.compile("(HV|VH|DA|AD|RL|LR)+")
_KET = re.compile("[01]|[+-]i?")
_KETS: tuple[str, ...] = ("+", "-", "+i", "-i", "0", "1")


class Settings(NamedTuple):
    measurement: Measurement
    places: Int[np.ndarray, " rows"]
    notes: list[str]
    flips: Int[np.ndarray, " rows"] | None = None  # the bits of an outcome that are inverted


def read_settings(columns: Columns, has_outcomes: bool, members: int = 1) -> Settings:
    right = columns.options.right
    if any(map(is_plate, columns.cells)):
        return Settings(*read_waveplates(columns, has_outcomes))
    columns.options.without("columns", "time", "selection").refuse("a table with no angles")
    if named := NAMED_SETTING.fullmatch(columns.cells["setting"][0]):
        return _named(columns, named[1])
    if not has_outcomes:
        notes = _rewrite_kets(columns, right)
        labels, places = _labels(columns, False)
        measurement = polarisation(labels, right=right)
        return Settings(measurement, places, notes or handedness_notes(labels, right))
    flips, notes = _rewrite_bases(columns, right)
    labels, places = _labels(columns, True)
    indices = np.array([pauli_index(label) for label in labels])
    measurement, indices, held = held_settings(len(labels[0]), indices, members)
    return Settings(measurement, indices[places], notes + held, flips)


def _rewrite_bases(columns: Columns, right: str) -> tuple[np.ndarray | None, list[str]]:
    """Turn bases such as H/V, or the state of each bit 0 as in HD, into Pauli settings."""
    cells = columns.cells["setting"]
    labels = {x: _DECORATION.sub("", x.replace("/", "")).upper() for x in set(cells)}
    wide = [role[1:] for role in columns.cells if role[0] == "="]
    if not all(map(PROJECTOR.fullmatch, labels.values())):
        return None, []
    length, width = len(labels[cells[0]]), max(map(len, wide or columns.cells["outcome"]))
    are_pairs = all(map(_PAIRS.fullmatch, labels.values())) and (length == 2 or width < length)
    are_pairs &= len(wide) < 2**length
    if wide and len(wide) != 2 ** (length // 2 if are_pairs else length):
        return None, []
    axes, bits = (str.maketrans(_eigenstates(right), x) for x in ("XXYYZZ", "010101"))
    firsts = {cell: label[:: 2 if are_pairs else 1] for cell, label in labels.items()}
    check_qubits(max(map(len, firsts.values())), "the label", most=MAX_KET_QUBITS)
    columns.cells["setting"] = [firsts[cell].translate(axes) for cell in cells]
    flips = np.array([int(firsts[cell].translate(bits), 2) for cell in cells])
    meaning = "the first letter of its pair" if are_pairs else "the polarisation of its letter"
    return flips, [f"A photon's bit 0 is {meaning}.", *handedness_notes(labels.values(), right)]


def _eigenstates(right: str) -> str:
    """The letters of bits 0 and 1 along X, Y and Z."""
    return "DA" + ("RL" if right == "+i" else "LR") + "HV"


def _rewrite_kets(columns: Columns, right: str) -> list[str]:
    """Turn projectors such as |0,+i⟩ into letters. Without an i, they may be mere numbers."""
    cells = columns.cells["setting"]
    kets = {cell: re.sub(r"[\s|>⟩⊗,]", "", cell).replace("−", "-") for cell in set(cells)}
    if any(_KET.sub("", x) for x in kets.values()) or not any("i" in x for x in kets.values()):
        return []
    letters = dict(zip(_KETS, _eigenstates(right), strict=True))
    columns.cells["setting"] = [_KET.sub(lambda ket: letters[ket[0]], kets[x]) for x in cells]
    return [f"The kets {' '.join(letters)} are called {' '.join(letters.values())} here."]


def rewrite_polarisations(columns: Columns, right: str) -> list[str]:
    """Turn outcomes such as HD, which name their own bases, into Pauli settings and bits."""
    if "outcome" not in columns or "setting" not in columns or any(map(is_plate, columns.cells)):
        return []
    if not PROJECTOR.fullmatch(_DECORATION.sub("", columns.cells["outcome"][0])):
        return []
    labels, places = columns.distinct("outcome", lambda cell: clean_label(cell, False))
    axes, bits = (str.maketrans(_eigenstates(right), x) for x in ("XXYYZZ", "010101"))
    for row, (cell, place) in enumerate(zip(columns.cells["setting"], places, strict=True)):
        basis, wanted = re.sub("[^A-Z]", "", cell.upper()).translate(axes), labels[place]
        # A basis is named by an axis, by one of its states or by both.
        if basis not in (wanted.translate(axes), re.sub("(.)", r"\1\1", wanted.translate(axes))):
            columns.fail(row, f"{wanted} is no outcome of the basis {shortened(cell)}")
    for role, table in (("setting", axes), ("outcome", bits)):
        columns.cells[role] = [labels[place].translate(table) for place in places]
    return handedness_notes(labels, right) or ["The outcomes are polarisations, and H is bit 0."]


def clean_label(cell: str, is_pauli: bool) -> str:
    if not cell:
        raise InputError("the label is empty; repeat it in every row")
    label = _DECORATION.sub("", cell).upper()
    if not (PAULI if is_pauli else PROJECTOR).fullmatch(label):
        hint = ""
        if PAULI.fullmatch(label):
            hint = ". Pauli settings need an outcome column, or one column for each outcome; name "
            hint += "it with --column outcome=TITLE"
        elif PROJECTOR.fullmatch(label):
            hint = ". A table of projectors has one column of counts, and no outcomes"
        raise InputError(
            f"unknown label {shortened(cell)}: expected letters from "
            f"{AXES if is_pauli else POLARISATIONS}{hint}"
        )
    check_qubits(len(label), "the label", most=MAX_KET_QUBITS if is_pauli else MAX_QUBITS)
    return label


def _labels(columns: Columns, is_pauli: bool) -> tuple[list[str], Int[np.ndarray, " rows"]]:
    labels, places = columns.distinct("setting", lambda cell: clean_label(cell, is_pauli))
    for index, label in enumerate(labels):
        if len(label) != len(labels[0]):
            row = int(np.argmax(places == index))
            columns.fail(row, f"the labels {label!r} and {labels[0]!r} differ in length")
    return labels, places


def _named(columns: Columns, name: str) -> Settings:
    measurement = parse_measurement(name)

    def index(cell: str) -> int:
        return numbered(cell.removeprefix(f"{name}/"), measurement.shape[0], f"a setting of {name}")

    indices, places = columns.distinct("setting", index)
    return Settings(measurement, np.array(indices)[places], [])


def numbered(cell: str, count: int, what: str) -> int:
    if not re.fullmatch("[0-9]{1,9}", cell) or int(cell) >= count:
        raise InputError(f"expected {what}, numbered from 0 to {count - 1}; got {shortened(cell)}")
    return int(cell)


def outcome_index(cell: str, qubits: int, signed: bool = False) -> int:
    """Bits, or signs with + for bit 0. If `signed`, a lone 1 is the eigenvalue +1."""
    text = re.sub(r"^0b|[\s|>⟩_,'\"=]", "", cell.replace("−", "-"))
    if signed or "-" in text or "+" in text:
        bits = re.sub(
            r"-1?|\+1?|1|.", lambda m: {"-": "1", "+": "0", "1": "0"}.get(m[0][0], "?"), text
        )
        valid = len(bits) == qubits
    else:
        bits = text.removesuffix(".0")
        valid = 0 < len(bits) <= qubits  # a spreadsheet strips leading zeros
    if not valid or bits.strip("01"):
        raise InputError(
            f"expected an outcome of {qubits} bit{'s' * (qubits > 1)} such as "
            f"{'1'.zfill(qubits)}, got {shortened(cell)}"
        )
    return int(bits, 2)


def outcome_indices(cells: Collection[str], qubits: int) -> Callable[[str], int]:
    """How to read these outcomes: as bits, as signs, or as numbers from 0 to 2ⁿ − 1."""
    distinct = set(cells)
    if qubits > 1 and are_decimal(distinct):
        return lambda cell: numbered(cell.removesuffix(".0"), 2**qubits, "an outcome")
    if all(re.fullmatch("0x[0-9a-f]{1,8}", cell) for cell in distinct):
        return lambda cell: numbered(str(int(cell, 16)), 2**qubits, "an outcome")
    signed = are_eigenvalues(distinct)
    return lambda cell: outcome_index(cell, qubits, signed)


def are_eigenvalues(cells: set[str]) -> bool:
    """Whether outcomes are written as ±1, where a spreadsheet drops the plus."""
    return any("-1" in cell or "−1" in cell for cell in cells)
