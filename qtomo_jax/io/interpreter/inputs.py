"""The known states that were sent in: a channel's inputs, and a detector's probes."""

import dataclasses
import functools
import re
import shlex

import numpy as np

from qtomo_jax.errors import Doubt, InputError, shortened
from qtomo_jax.io.interpreter.columns import Columns, Rows
from qtomo_jax.io.interpreter.fields import STATES, TITLES
from qtomo_jax.io.interpreter.labels import Labels, read_labels
from qtomo_jax.io.interpreter.settings import checked_states
from qtomo_jax.io.interpreter.titles import is_plate, role_of
from qtomo_jax.io.labelled import combined, factorised, firsts_of
from qtomo_jax.io.registers import Placed
from qtomo_jax.limits import check_channel
from qtomo_jax.measurements.inputs import EIGENKETS, Eigenstates, GivenInputs, Inputs
from qtomo_jax.measurements.processes import detector
from qtomo_jax.states.bloch import from_ball
from qtomo_jax.states.convert import projector

_FORMS = (
    "X+, Y-, Z+ and so on; 0, 1, +, -, +i, -i; H, V, D, A, R, L; or pulses such as I, X90, with "
    "one "
    "for each qubit"
)
# pyQuil's symmetric states follow the Pauli eigenstates.
_KETS = (
    EIGENKETS
    | {"S0": (1, 0)}
    | {f"S{i + 1}": (1, 2**0.5 * np.exp(-2j * np.pi * i / 3)) for i in range(3)}
)
_BY_QUBIT = re.compile(r"([XYZ][01]|SIC[0-3])_(\d{1,6})")
_OF_SETTING = re.compile("analy[sz]er|angle|deg", re.IGNORECASE)
_MISSING = re.compile(r"|n/?a|nan|null|nil|missing|error|[-?–—.]+\?*|#.*")
_LEAST_SLOW_DIMENSION = 8


def settle_kind(columns: Columns) -> str:
    """Whether the rows are of a "state", a "channel" or a "detector". Idle columns are dropped."""
    has_settings = "setting" in columns or bool(columns.plates)
    for role in ("probe", "input") if "x" not in columns else ():
        if role not in columns or columns[role].meaning is not None:
            continue
        cells = [x for x in columns[role].cells if x]
        if role == "probe" and "outcome" not in columns and has_settings:
            columns[role].role = (
                "input" if any(_states(columns, role).states) and "input" not in columns else None
            )
        elif len(cells) < 2 and role == "input" and has_settings:
            columns.drop(role, "one input gives one state")
        elif not any(_states(columns, role).states) and has_settings:
            columns[role].role = None
    if "x" not in columns and "probe" not in columns and ("input" not in columns or has_settings):
        if "setting" in columns and "counts" in columns and "input" not in columns:
            _doubt_settings(columns)
        return "channel" if "input" in columns else "state"
    if "outcome" not in columns:
        raise columns.refusal("setting")
    # Each setting of a detector is fitted by itself.
    parts = [
        x
        for x in columns.all
        if x.role in ("setting", "dataset")
        or is_plate(x.role)
        or (x.role is None and _OF_SETTING.search(x.title))
    ]
    if any(x.role != "dataset" for x in parts):
        names = [" ".join(x).strip() for x in zip(*(x.texts() for x in parts), strict=True)]
        joined = dataclasses.replace(
            parts[0].with_cells(names, np.arange(len(names))), role="dataset", parts=names[:1]
        )
        columns.all = [x for x in columns.all if x not in parts] + [joined]
        columns.notes.append(
            "A detector is fitted for each value of "
            f"{', '.join(shortened(x.shown) for x in parts)}."
        )
    return "detector"


def _doubt_settings(columns: Columns) -> None:
    """Opposite states beside outcomes, under a title that says nothing, may as well be probes."""
    setting, bits = (
        columns["setting"],
        [x for x in columns.each(None, "dataset") if x.kind == "bits"],
    )
    if setting.is_chosen or role_of(setting.title) or setting.kind not in STATES:
        return
    if not {"Z+", "Z-"} <= set(read_labels(setting.cells).states):
        return
    doubt = f"The labels under {setting.shown!r} may be a state's settings or a detector's probes"
    advice = "Say which with --column setting={0} or --column probe={0}"
    advice = advice.format(shlex.quote(setting.shown.removeprefix("column ")))
    if "outcome" in columns and columns.is_table and setting.name != TITLES:
        columns.notes.append(Doubt(f"{doubt}, and were taken for the former. {advice}."))
    elif "outcome" in columns or (
        bits and np.ptp(np.bincount(setting.codes, columns.numbers("counts"))) <= 1
    ):
        raise InputError(f"{doubt}. {advice}")


def _states(columns: Columns, role: str) -> Labels:
    cells = [
        " ".join(x for x, _ in sorted(terms, key=lambda x: int(x[1])))
        if (terms := _BY_QUBIT.findall(cell))
        else cell
        for cell in columns[role].cells
    ]
    return read_labels(cells, columns.options.right, are_prepared=True)


def read_inputs(columns: Columns) -> tuple[Inputs, Rows]:
    """The distinct states, in the order of `pauli_process`, and each row's place among them."""
    if "x" in columns:
        return _vectors(columns)
    column = columns.each("probe", "input")[0]
    if column.meaning is not None:
        return column.meaning, column.values[column.places]
    labels = _states(columns, str(column.role))
    states = checked_states(columns, column, labels, "input", _FORMS)
    check_channel(dim := 2 ** (len(states[0]) // 2), 2)
    columns.notes += labels.notes
    ordered = sorted(set(states), key=lambda x: [list(_KETS).index(y) for y in re.findall("..", x)])
    as_states = f"To fit each output as a state, give --column dataset={shlex.quote(column.shown)}"
    if "setting" in columns or columns.plates:
        if len(ordered) < dim >= _LEAST_SLOW_DIMENSION:
            raise InputError(
                f"{len(ordered)} inputs cannot determine the gate, which takes {dim**2:,}. "
                f"{as_states}"
            )
        taken = f"The states under {column.shown!r} are the inputs of one channel. {as_states}."
        columns.notes += [taken] * (not column.is_index)
    places = np.array([ordered.index(x) for x in states])[column.codes]
    if not any("S" in x for x in ordered):
        return Eigenstates(ordered), places
    kets = np.array(
        [
            functools.reduce(np.kron, [_KETS[y] for y in re.findall("..", x)], np.ones(1))
            for x in ordered
        ]
    )
    matrices = projector(kets / np.linalg.norm(kets, axis=1, keepdims=True))
    return GivenInputs((2,) * (len(states[0]) // 2), tuple(ordered), matrices), places


def _vectors(columns: Columns) -> tuple[Inputs, Rows]:
    vectors = np.stack([columns.numbers(axis) for axis in "xyz"], 1)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if (wrong := lengths[:, 0] > 1.01).any():
        columns.fail(int(wrong.argmax()), "the Bloch vector (x, y, z) is longer than one")
    firsts = firsts_of(places := combined(*(factorised(x)[1] for x in vectors.T)))
    names = next((x.texts() for x in columns.each("probe", "input")), None)
    labels = tuple(names[x] if names else f"#{x}" for x in firsts)
    columns.notes.append("Each probe is the qubit with the Bloch vector (x, y, z).")
    return GivenInputs((2,), labels, from_ball((vectors / lengths.clip(1))[firsts])), places


def read_detector(columns: Columns) -> Placed:
    """Numbered outcomes go in order. Named ones go as they appear, after a transmitted port."""
    columns.options.refuse("a table of probes", "columns", "time", "inputs", "pool")
    if "background" in columns:
        raise InputError(
            "a detector's fit includes its dark counts, so it takes no background; give --column "
            "background=none"
        )
    for column in columns.each("time", "intensity"):
        column.role = (
            column.role if "time" in columns and "/" in columns["counts"].title else "ignored"
        )
    probes, places = read_inputs(columns)
    outcome = columns["outcome"]
    cells = [x if columns["counts"].parts else x.removesuffix(".0").lower() for x in outcome.cells]
    cells = columns.each_cell(
        outcome,
        [
            None if (_MISSING.fullmatch(x.lower()) and x != "-" * ("+" in cells)) or not x else x
            for x in cells
        ],
        lambda cell: (
            f"expected an outcome, got {shortened(cell) if cell else 'nothing'}. Take the row out, "
            "or "
            "if these runs count, name their outcome, as in 'no click'"
        ),
    )
    if len(titles := list(dict.fromkeys(cells))) < 2:
        raise InputError("a detector needs two outcomes or more; count the runs with no click too")
    is_numbered = all(x.isdecimal() and len(x) < 10 for x in titles)
    titles.sort(key=int if is_numbered else lambda x: (x.lower() != "transmitted", x in ("e", "-")))
    numbered = ", ".join(f"{k} is {shortened(x)}" for k, x in enumerate(titles))
    notes = [f"Outcome {numbered}."] * (titles != list(map(str, range(len(titles)))))
    outcomes = np.array([titles.index(x) for x in cells])[outcome.codes]
    return Placed(detector(probes, len(titles)), places, outcomes, notes)
