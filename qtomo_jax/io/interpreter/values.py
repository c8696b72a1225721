"""Which variable holds what was measured: counts, expectation values, or single shots."""

import re

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.interpreter.fields import LABELS, STATES, Field, Fields, distinct_rows
from qtomo_jax.io.interpreter.labels import CALIBRATION
from qtomo_jax.io.interpreter.titles import word_of
from qtomo_jax.io.labelled import cell_text, factorised, is_text
from qtomo_jax.io.numbers import parse_number

_OF_COUNTS = re.compile("coinc|pair|double|count|click|rate|cc", re.IGNORECASE)
_NOT_COUNTS = re.compile("single|err|sem|std|dark|acc|time|angle|index", re.IGNORECASE)
_TAKEN_FOR = {"outcome": "single shots", "expectation": "expectation values", "signal": "voltages"}


def measured(fields: Fields[Field]) -> list[Field]:
    """Several are one qubit's each, or an I and a Q."""
    has_outcomes = "outcome" in fields or fields.kind in STATES or fields.plates
    for field in fields.each("expectation"):
        field.role = None if "counts" in fields else "counts" if has_outcomes else field.role
    if not fields.each("counts", "expectation"):
        for field in fields.each("outcome", "shots"):
            _look_again(fields, field)
    if not fields.each("counts", "expectation", "signal"):
        _by_values(fields)
    shots = [x for x in fields.each("outcome") if not x.is_coordinate]
    main = fields.each("counts") or fields.each("expectation") or shots or fields.each("signal")
    for field in fields.each("signal", "error"):
        is_used = field in main or (field.role, main[0].role) == ("error", "expectation")
        field.role = field.role if is_used else "ignored"
    for field in main if main[0].role == "signal" and is_text(main[0].values) else ():
        _parse(fields, field)
    return main


def _parse(fields: Fields[Field], field: Field) -> None:
    """A table's voltages as numbers. A blank is a missing shot."""
    cells, codes = factorised(np.asarray(field.values))
    mark = fields.options.decimal or ("," if any("," in x for x in field.cells) else ".")
    found = [parse_number(x, mark) if x else np.nan for x in map(cell_text, cells)]
    if None in found:
        cell = shortened(cell_text(cells[found.index(None)]))
        raise InputError(f"expected a number under {field.shown!r}, got {cell}")
    field.values = np.array(found)[codes]


def _look_again(fields: Fields[Field], field: Field) -> None:
    """Titles such as results or shots may stand for the counts, or for single shots."""
    if field.is_chosen or field.is_coordinate or not field.shape:
        return
    if len(field.shape) > 1 and len(field.numbers):
        is_shots = field.role == "outcome" and _are_outcomes(field, fields.qubits)
        field.role = "outcome" if is_shots else None
    elif field.role == "shots" and "outcome" in fields and "counts" not in fields.options.columns:
        field.role = "counter" if field.is_steady and len(field.cells) > 1 else "counts"


def _by_values(fields: Fields[Field]) -> None:
    outcomes = [x for x in fields.each("outcome") if not x.is_coordinate]
    free = [x for x in fields.each(None) if not x.is_coordinate and (len(x.numbers) or not x.title)]
    size = max((x.size for x in free + outcomes), default=0)
    free, qubits = [x for x in free if x.size == size and x.cells], min(fields.qubits, 60)
    if outcomes and outcomes[0].size == size:
        labels = [x for x in fields.each(*LABELS, "dataset", "counter") if x.size == size]
        has_repeats = distinct_rows(labels) < len(outcomes[0].head) or not free
        is_asked = fields.options.columns.get("counts") == []
        if (
            len(outcomes[0].shape) > 1
            or is_asked
            or (has_repeats and all(x.is_steady for x in free))
        ):
            return
        if has_repeats:
            raise _refusal(fields)
    if fields.is_table and not outcomes and free and not any(x.title for x in free):
        if len(free) < 3 and (fields.kind == "observables" or _are_expectations(fields, free)):
            free[-1].role = "error" if (free[-1].numbers % 1).any() else "shots"
            free[0].role = "expectation"
            return
        if fields.kind == "bases" and len(free) == 2**qubits:
            fields.stack(free, list(map(hex, range(len(free)))), "outcome")
            return
    is_alone = sum(x.size > 1 and not x.is_index for x in fields.all) == 1
    has_labels = fields.each(*LABELS, "effects", "kets") or fields.plates or fields.options.settings
    if len(free) != 1 or not (is_alone or has_labels) or _NOT_COUNTS.search(free[0].title):
        raise _refusal(fields)
    (main,) = free
    main.role = _role_of_values(fields, main, qubits)
    if main.role == "=1":
        fields.notes.append(f"{main.title!r} was taken for the share of outcome 1.")
        fields.stack([main], ["1"], "outcome")
    elif main.title and not main.parts and not is_alone:
        what = _TAKEN_FOR.get(main.role, main.role)
        fields.notes.append(f"{main.title!r} was taken for the {what} (see --column).")


def _role_of_values(fields: Fields[Field], main: Field, qubits: int) -> str:
    values, kind = main.numbers, fields.kind
    if "outcome" in fields or kind not in ("bases", "observables") or not len(values):
        return "counts"
    has_outcomes = len(main.shape) > 1 and 2**qubits in main.shape
    if kind == "bases" and len(main.shape) > 1 and _are_outcomes(main, qubits):
        return "counts" if has_outcomes and max(main.shape) <= 3**qubits else "outcome"
    if np.iscomplexobj(values) or any(map(CALIBRATION.fullmatch, fields["setting"].cells)):
        return "counts" if has_outcomes and np.isrealobj(values) and values.min() >= 0 else "signal"
    if kind == "observables" or (
        values.min() < 0 and abs(values).max() < 1.25 and (values % 1).any() and not has_outcomes
    ):
        return "expectation"
    is_share = qubits == 1 and values.max() <= 1 and (values % 1).any()
    return "=1" if is_share and word_of(main.title) == "state" else "counts"


def _are_outcomes(field: Field, qubits: int) -> bool:
    """A third level passes, so that it is refused as the outcome that it is."""
    return field.kind == "bits" or (
        field.kind == "codes" and field.numbers.max() <= 2 ** (qubits or 4)
    )


def _are_expectations(fields: Fields[Field], free: list[Field]) -> bool:
    """Pairs of fractions that are no frequencies are values and their errors."""
    if fields.kind != "bases" or len(free) != 2 or len(free[0].numbers) != len(free[1].numbers):
        return False
    values, errors = (x.numbers for x in free)
    are_small = (abs(values) <= 1.1).all() and ((errors != 0) & (abs(errors) < 1)).all()
    return bool(are_small and (abs(values + errors - 1) > 0.05).any())


def _refusal(fields: Fields[Field]) -> Exception:
    """With a guess: counts are named so, and change with the setting far more than singles do."""

    def like_counts(field: Field) -> tuple:
        values, title = np.real(field.numbers), field.title
        spread = values.std() / values.mean() if values.mean() >= 5 else 0
        is_possible = not field.is_steady and values.min() >= 0 and len(field.shape) < 5
        return is_possible, not _NOT_COUNTS.search(title), bool(_OF_COUNTS.search(title)), spread

    numbers = [x for x in fields.each(None) if not x.is_coordinate and len(x.numbers) > 1]
    if (best := max(numbers, key=like_counts, default=None)) is None:
        return fields.refusal("counts")
    is_named = (
        fields.is_table and best.title and [x.title for x in fields.all].count(best.title) == 1
    )
    return fields.refusal("counts", best.title if is_named else best.name.removeprefix("column "))
