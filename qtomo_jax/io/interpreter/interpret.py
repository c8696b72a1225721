"""From the labelled form to `Data`, step by step."""

from typing import NamedTuple

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.interpreter import calibrations
from qtomo_jax.io.interpreter.axes import arrange
from qtomo_jax.io.interpreter.columns import Columns
from qtomo_jax.io.interpreter.counts import read_counts
from qtomo_jax.io.interpreter.expectations import read_expectations
from qtomo_jax.io.interpreter.fields import Field, Fields
from qtomo_jax.io.interpreter.inputs import settle_kind
from qtomo_jax.io.interpreter.roles import give_roles
from qtomo_jax.io.interpreter.shots import Shots
from qtomo_jax.io.interpreter.signals import classified
from qtomo_jax.io.interpreter.sweeps import split
from qtomo_jax.io.interpreter.values import measured
from qtomo_jax.io.labelled import Labelled
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.model.data import Data, replace


class Interpreted(NamedTuple):
    """With any calibration that came with the data, and each data set's labels to match it by."""

    data: Data
    calibration: Columns | None = None
    keys: list[calibrations.Key] | None = None


def interpret(source: Labelled, options: ReadOptions, readout: Labelled | None) -> Interpreted:
    """A calibration that is given as `readout` replaces the container's own."""
    fields, known, clouds = Fields.of(source, options), None, []
    within = calibrations.set_apart(fields)
    main, beside = _arranged(fields), readout or within
    if main[0].role == "signal":
        qubits, shots = fields.qubits or max(1, len(main) // 2), None
        if beside:
            shots = Shots(own := calibrations.fields_of(beside, options), _arranged(own), qubits)
        fields, counted, clouds = classified(Shots(fields, main), shots, qubits)
        main, known = fields.each("counts"), counted and Columns.of_rows(counted)
    elif within and not readout:
        try:
            known = calibration_columns(within, options)
        except InputError:
            fields.unused += [x.name for x in within.variables if not x.is_coordinate]
    columns = _rows(fields, main)
    if (is_calibration := calibrations.prepared_texts(columns) != "").any():
        if is_calibration.all():
            raise InputError("these counts calibrate the readout; pass them as --readout")
        known = known or (None if readout else columns.take(is_calibration))
        columns = columns.take(~is_calibration)
    kind = settle_kind(columns)
    batch = split(columns)
    data = (read_expectations if "expectation" in columns else read_counts)(columns, kind, batch)
    if known is None and readout is None:
        return Interpreted(data)
    titles = {x.shown for x in columns.all if x.role == "dataset" or len(x.cells) == 1}
    keys, firsts = calibrations.keys_of(columns, titles), np.unique(batch.members, True)[1]
    return Interpreted(replace(data, _clouds=clouds), known, [keys[x] for x in firsts])


def calibration_columns(source: Labelled, options: ReadOptions) -> Columns:
    """Of a file that holds nothing but the counts or the shots of prepared states."""
    main = _arranged(fields := calibrations.fields_of(source, options))
    if main[0].role == "signal":
        raise InputError("the calibration holds voltages, and the data do not. Classify both alike")
    columns = _rows(fields, main)
    if not (columns.each("setting", "input") and "outcome" in columns and "counts" in columns):
        raise InputError("expected the columns prepared,outcome,counts or prepared,00,01,…")
    return columns


def _arranged(fields: Fields[Field]) -> list[Field]:
    """Every variable gets its role and its axes. Returns those that hold what was measured."""
    give_roles(fields)
    arrange(fields, main := measured(fields))
    return main


def _rows(fields: Fields[Field], main: list[Field]) -> Columns:
    if main[0].role == "outcome":
        return Columns.of_rows(Shots(fields, main).counted())
    columns = Columns(fields, main[0])
    own = columns[str(main[0].role)]
    if own.values.dtype.kind != "f" or not (is_missing := np.isnan(own.values)[own.places]).any():
        return columns
    if is_missing.all():
        raise InputError(f"every value of {own.shown!r} is missing")
    columns.notes.append(f"{is_missing.sum():,} missing values of {own.shown!r} were left out.")
    return columns.take(~is_missing)
