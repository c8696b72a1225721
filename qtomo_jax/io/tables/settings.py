"""The measurement that a table's rows describe, and where in it each row belongs."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.tables.columns import Columns
from qtomo_jax.io.tables.header import PAULI, PROJECTOR, is_plate
from qtomo_jax.limits import check_qubits
from qtomo_jax.measurements import Measurement, pauli, polarisation, waveplates
from qtomo_jax.measurements.notation import parse_measurement
from qtomo_jax.measurements.qubits import AXES, pauli_index
from qtomo_jax.states.labels import HANDEDNESS, POLARISATIONS

# The third basis of mub:3 is mub:3/2.
NAMED_SETTING = re.compile(r"((?:mub|tetrahedral):[0-9]{1,4})/([0-9]{1,4})")
_DECORATION = re.compile(r"[\s|>⟩⊗_,'σ-]|sigma", re.IGNORECASE)
_KET = re.compile("[01]|[+-]i?")
_KETS: tuple[str, ...] = ("+", "-", "+i", "-i", "0", "1")


class Settings(NamedTuple):
    measurement: Measurement
    places: Int[np.ndarray, " rows"]
    notes: list[str]


def read_settings(columns: Columns, has_outcomes: bool, right: str) -> Settings:
    if any(map(is_plate, columns.cells)):
        return _waveplates(columns, has_outcomes)
    if named := NAMED_SETTING.fullmatch(columns.cells["setting"][0]):
        return _named(columns, named[1])
    notes = [] if has_outcomes else _rewrite_kets(columns, right)
    labels, places = _labels(columns, has_outcomes)
    if has_outcomes:
        indices = np.array([pauli_index(label) for label in labels])
        return Settings(pauli(len(labels[0])), indices[places], [])
    notes = notes or handedness_notes(labels, right)
    return Settings(polarisation(labels, right=right), places, notes)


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
    return handedness_notes(labels, right)


def handedness_notes(labels: list[str], right: str) -> list[str]:
    circular = any("R" in label or "L" in label for label in labels)
    return [f"Circular polarisation: {HANDEDNESS[right]}."] if circular else []


def clean_label(cell: str, is_pauli: bool) -> str:
    if not cell:
        raise InputError("the label is empty; repeat it in every row")
    label = _DECORATION.sub("", cell).upper()
    if not (PAULI if is_pauli else PROJECTOR).fullmatch(label):
        hint = ""
        if PAULI.fullmatch(label):
            hint = ". Pauli settings need an outcome column, or one column for each outcome"
        elif PROJECTOR.fullmatch(label):
            hint = ". A table of projectors has one column of counts, and no outcomes"
        raise InputError(
            f"unknown label {shortened(cell)}: expected letters from "
            f"{AXES if is_pauli else POLARISATIONS}{hint}"
        )
    check_qubits(len(label), "the label")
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


def _waveplates(columns: Columns, both_ports: bool) -> Settings:
    plates = [role for role in columns.cells if is_plate(role)]
    wanted = [f"{kind}{photon + 1}" for photon in range(-(-len(plates) // 2)) for kind in "hq"]
    if missing := [role for role in wanted if role not in plates]:
        raise InputError(f"{columns.name}: the waveplate column {missing[0]} is missing")
    angles = np.stack(
        [
            columns.numbers(role) * (1 if "rad" in columns.titles[role].lower() else np.pi / 180)
            for role in wanted
        ],
        axis=1,
    )
    distinct, firsts, places = np.unique(angles, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    notes = [
        "Waveplate angles are from the vertical, and the polariser passes V (James et al. 2001)."
    ]
    if 0 < abs(angles).max() < np.radians(2 * np.pi):
        notes.append(
            "The angles are tiny, read as degrees. For radians, put (rad) in their titles."
        )
    if "setting" in columns:
        notes.append(f"The angles define the settings; {columns.titles['setting']!r} is not used.")
    measurement = waveplates(distinct[order], both_ports=both_ports)
    return Settings(measurement, np.argsort(order)[places.ravel()], notes)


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


def are_eigenvalues(cells: set[str]) -> bool:
    """Whether outcomes are written as ±1, where a spreadsheet drops the plus."""
    return any("-1" in cell or "−1" in cell for cell in cells)
