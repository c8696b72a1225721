"""Counts of prepared basis states, within the data or beside them, as readout errors."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Int
from scipy.special import chdtrc

from qtomo_jax.errors import InputError
from qtomo_jax.io.calibration import Register, calibration_counts
from qtomo_jax.io.interpreter.columns import Column, Columns
from qtomo_jax.io.interpreter.fields import Field, Fields
from qtomo_jax.io.interpreter.labels import CALIBRATION, outcome_bits
from qtomo_jax.io.interpreter.titles import without_unit, word_of
from qtomo_jax.io.labelled import Labelled, Variable, is_text
from qtomo_jax.io.options import ReadOptions

_MARK = re.compile(r"(?:^|(?<=[ _/]))cal(?:ib(?:ration)?s?)?(?:[ _/]|$)", re.IGNORECASE)
_BLOB = re.compile(r"([iq])_?([ge])")
_OF_PREPARED = ("prep", "init", "input", "setting", "basis", "label")
_LEAST_AGREEMENT = 1e-3
Key = tuple[tuple[str, Any], ...]


def set_apart(fields: Fields[Field]) -> Labelled | None:
    """Take out the arrays of a calibration, such as I_cal, calibration/state or Ig and Ie."""
    own = [x for x in fields.all if _MARK.search(x.name) or _BLOB.fullmatch(without_unit(x.title))]
    rest = [x for x in fields.all if x not in own]
    are_apart = all(any(x.size > 3 and not x.is_coordinate for x in y) for y in (own, rest))
    if fields.is_table or not are_apart or any(map(_MARK.search, fields.options.titles())):
        return None
    axes = {axis for x in own for axis in x.axes}
    prepared = [x for x in rest if word_of(x.title).startswith("prep") and x.kind == "bits"]
    own += [x for x in rest if x in prepared or (x.is_coordinate and set(x.axes) <= axes)]
    fields.all = [x for x in rest if x not in prepared]
    variables = [
        Variable(_MARK.sub("", x.title).strip(" _"), x.values, x.axes, x.name, x.is_coordinate)
        for x in own
    ]
    return Labelled(fields.source.name, variables)


def fields_of(source: Labelled, options: ReadOptions) -> Fields[Field]:
    """A calibration's prepared states are its settings: by their title, or else the first bits."""
    fields = Fields.of(source, ReadOptions(decimal=options.decimal, settings=options.prepared))
    blobs = {y.groups(): x for x in fields.all if (y := _BLOB.fullmatch(without_unit(x.title)))}
    if len(blobs) == 4:  # as QUAlibrate saves them
        for letter in "iq":
            fields.stack(
                [blobs[letter, x] for x in "ge"], ["0", "1"], "setting"
            ).title = letter.upper()
        fields.all.remove(fields["setting"])
        return fields
    free = [x for x in fields.all if x.shape]
    titled = [x for x in free if word_of(x.title).startswith(_OF_PREPARED)]
    places = [x for x in free if x.is_index and not titled][:1]
    if options.prepared and not places:
        raise InputError("prepared: this names the states of a list of count dictionaries")
    if places and len(set(options.prepared or ())) != len(places[0].cells):
        raise InputError(
            f"these are the counts of {len(places[0].cells)} prepared states, but their names are "
            "missing. List them in order, as in --prepared 00,11 (prepared= in Python)"
        )
    labels = [x for x in free if (x.is_coordinate or fields.is_table) and x.cells]
    bits = [x for x in labels if x.kind == "bits" or CALIBRATION.fullmatch(x.cells[0])]
    for field in titled or places or bits[:1]:
        field.role, field.rank = "setting", 0
    return fields


def prepared_texts(columns: Columns, is_whole: bool = False) -> np.ndarray:
    """The bits that each row prepared, if any. With `is_whole`, every row is a calibration's."""
    found = np.array("")
    for column in columns.each("setting", "input"):
        if is_whole or (is_text(column.values) and any(map(CALIBRATION.match, column.cells))):
            words = [x.split() if column.parts else [x] for x in column.cells]
            words = [
                [z[1] if (z := CALIBRATION.fullmatch(y)) else y * is_whole for y in x]
                for x in words
            ]
            bits = outcome_bits(["".join(x) * all(x) for x in words])
            if is_whole:
                columns.each_cell(
                    column, bits, "expected a prepared state such as 01, got {!r}".format
                )
            texts = np.array([f"{int(x, 16):b}" if "x" in str(x) else x or "" for x in bits])
            found = np.where(found == "", texts[column.codes], found)
    return found


def prepared_bits(columns: Columns, qubits: int, is_whole: bool) -> Int[np.ndarray, "rows qubits"]:
    """A row that is no calibration's has −1. One bit stands for all the qubits."""
    texts = np.broadcast_to(prepared_texts(columns, is_whole), len(columns))
    if wrong := [x for x in texts if len(x) not in (0, 1, qubits)]:
        raise InputError(f"the calibration's state {wrong[0]} is not one of {qubits} qubits")
    return np.array([np.resize(list(map(int, x)) or -1, qubits) for x in texts])


def _rounded(columns: Columns, column: Column) -> list[float | None]:
    """One file may hold in single precision what another holds in double."""
    return [x and float(f"{x:.6g}") for x in columns.parsed(column)]


def keys_of(columns: Columns, titles: Collection[str]) -> list[Key]:
    """Each row's values under those titles, as numbers where they are."""
    each = [
        np.array(
            [
                (x.shown, y if z is None else z)
                for y, z in zip(x.cells, _rounded(columns, x), strict=True)
            ],
            object,
        )[x.codes].tolist()
        for x in sorted(columns.each(None, "dataset", "qubit"), key=lambda x: x.shown)
        if x.shown in titles
    ]
    return (
        [tuple(map(tuple, row)) for row in zip(*each, strict=True)] if each else [()] * len(columns)
    )


def matching(
    calibration: Columns, key: Mapping[str, Any], bits: np.ndarray
) -> Bool[np.ndarray, " rows"]:
    """The calibration's rows that share the data set's labels, as far as they hold both states."""
    rows = bits.min(1) >= 0
    for column in calibration.each(None, "dataset", "qubit"):
        if column.shown in key:
            numbers = _rounded(calibration, column)
            own = (
                rows
                & np.array(
                    [key[column.shown] in pair for pair in zip(column.cells, numbers, strict=True)]
                )[column.codes]
            )
            if own.any() and np.ptp(bits[own], 0).all():
                rows = own
            elif "qubit" in column.title or (None in numbers and len(set(column.codes[rows])) > 1):
                raise InputError(
                    f"there is no calibration for the {column.shown} {key[column.shown]!r}"
                )
    return rows


def calibration_tables(
    calibration: Columns, keys: list[Key], register: Register
) -> list[np.ndarray]:
    """One table for all the data sets with these keys, unless their own calibrations disagree."""
    outcome, counts = calibration["outcome"], calibration.numbers("counts", blank=0)
    is_numeric = all(isinstance(x, int) and x >= 0 for x in outcome.values[:99])
    found = [hex(int(x)) for x in outcome.cells] if is_numeric else outcome_bits(outcome.cells)
    seen = calibration.each_cell(outcome, found, "expected an outcome such as 01, got {!r}".format)
    seen, texts = np.array(seen)[outcome.codes], prepared_texts(calibration, True)
    if (width := max(map(len, texts))) == 1 and (
        outcome.parts or CALIBRATION.match(calibration.each("setting", "input")[0].cells[0])
    ):
        texts, width = np.char.multiply(texts, register.qubits), register.qubits
    prepared = np.char.zfill(texts, width)
    bits = np.array([list(map(int, x)) for x in prepared])

    def table(rows: np.ndarray) -> np.ndarray:
        return calibration_counts(
            list(zip(prepared[rows], seen[rows], counts[rows], strict=True)), register
        )

    rows = [matching(calibration, dict(key), bits) for key in keys]
    tables = {x.tobytes(): table(x) for x in {x.tobytes(): x for x in rows}.values()}
    if _agree(list(tables.values())):
        return [table(np.any(rows, 0))]
    return [tables[x.tobytes()] for x in rows]


def _agree(tables: list[np.ndarray]) -> bool:
    """By Pearson's test of the counts [observed, prepared]."""
    if len(tables) == 1 or len({x.shape for x in tables}) > 1:
        return len(tables) == 1
    counts = np.array(tables)
    pooled = counts.sum(0) / counts.sum((0, -2))[..., None, :].clip(1e-300)
    expected = pooled * counts.sum(-2, keepdims=True)
    freedom = (len(counts) - 1) * ((pooled > 0).sum(-2) - 1).sum()
    return (
        not freedom
        or chdtrc(freedom, ((counts - expected) ** 2 / expected.clip(1e-300)).sum())
        > _LEAST_AGREEMENT
    )
