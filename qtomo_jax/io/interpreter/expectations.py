"""Rows of expectation values, of Pauli strings or of operators that are given outright."""

import re

import numpy as np

from qtomo_jax.errors import Doubt, InputError, shortened
from qtomo_jax.io.interpreter.columns import Columns
from qtomo_jax.io.interpreter.inputs import read_inputs
from qtomo_jax.io.interpreter.sweeps import Batch, note_repeats
from qtomo_jax.io.labelled import combined
from qtomo_jax.io.numbers import parse_complex
from qtomo_jax.limits import check_entries, check_qubits
from qtomo_jax.measurements.observables import Observables
from qtomo_jax.measurements.processes import process
from qtomo_jax.model.data import Data
from qtomo_jax.noise.gaussian import as_pairs

_INDEXED = re.compile(r"([IXYZ])_?([0-9]{1,6})")


def read_expectations(columns: Columns, kind: str, batch: Batch) -> Data:
    columns.options.refuse("expectation values", "columns", "pool", "settings", "inputs")
    if "setting" not in columns:
        raise columns.refusal("setting")
    setting, values = columns["setting"], columns.numbers("expectation")
    if "%" in (title := columns["expectation"].title) and 0 < abs(values).max() <= 0.0101:
        columns.notes.append(
            Doubt(
                f"No value under {title!r} exceeds 1%. If they are shares, take % from the title."
            )
        )
    if setting.meaning is not None:
        if "error" not in columns:
            raise InputError(
                "the means of operators need their errors; name them with --column error=NAME"
            )
        measurement, settings, notes = (
            setting.meaning,
            setting.values[setting.places],
            [],
        )
        offsets, factors = (x[settings] for x in measurement.scaling())
        values = (values - offsets) / factors
        totals, _ = _totals(columns, values, factors, notes)
    else:
        found = columns.each_cell(
            setting,
            list(map(_term, setting.cells)),
            lambda x: f"unknown observable {shortened(x)}: expected such as XI or X0Z1",
        )
        factors, strings = zip(*found, strict=True)
        labels, notes = _labels(strings)
        values = values / (factors := np.array(factors)[setting.codes])
        totals, has_errors = _totals(columns, values, abs(factors), notes)
        if (wrong := abs(values) > 1.25 + 5 * totals.clip(1e-9) ** -0.5 * (totals != 1)).any():
            columns.fail(int(wrong.argmax()), "an expectation value lies far beyond ±1")
        index = {
            x: place for place, x in enumerate(dict.fromkeys(x for x in labels if x.strip("I")))
        }
        measurement = Observables.of(list(index), has_errors)
        settings = np.array([index.get(label, -1) for label in labels])[setting.codes]
    if not (kept := settings >= 0).all():
        notes.append("The identity's expectation is 1 by definition, so its row was not used.")
    if kind == "channel":
        inputs, prepared = read_inputs(columns)
        settings, measurement = (
            prepared * measurement.shape[0] + settings,
            process(inputs, measurement),
        )

    check_entries("the expectation values", batch.size, *measurement.shape)
    table, places = (
        np.zeros((batch.size, *measurement.shape)),
        (batch.members[kept], settings[kept]),
    )
    np.add.at(table, places, as_pairs(values, totals)[kept])
    for column in columns.each("time", "intensity", "background", "singles", "window"):
        column.role = None
    note_repeats(columns, batch, bool(combined(*places).max() + 1 < kept.sum()))
    return Data(
        measurement,
        table.reshape(batch.shape + measurement.shape),
        **batch.labels,
        notes=notes + columns.notes,
    )


def _term(cell: str) -> tuple[float, str] | None:
    """The factor and the Pauli string of `XI`, `X0 Z1` or `(1+0j)*X0`."""
    factor, string = 1, re.sub(r"[\s<>⟨⟩⊗]", "", cell).upper()
    if scaled := re.fullmatch(r"(\(.*\)|[-+.0-9]+)\*(.*)|([-+])(.*)", string):
        factor, string = parse_complex(scaled[1] or scaled[3] + "1"), scaled[2] or scaled[4] or ""
    string = string.replace("*", "")
    is_known = re.fullmatch(rf"[IXYZ]+|(?:{_INDEXED.pattern})+", string)
    return (factor.real, string) if factor and not factor.imag and is_known else None


def _labels(strings: tuple[str, ...]) -> tuple[list[str], list[str]]:
    terms = [_INDEXED.findall(string) for string in strings]
    if not any(terms):
        return list(strings), []
    numbers = sorted({int(number) for term in terms for _, number in term})
    check_qubits(len(numbers), "the observables")
    letters = [{int(number): letter for letter, number in term} for term in terms]
    for string, term, each in zip(strings, terms, letters, strict=True):
        if len(each) < len(term) or (not term and string.strip("I")):
            raise InputError(f"the observable {shortened(string)} does not number each qubit once")
    labels = ["".join(each.get(number, "I") for number in numbers) for each in letters]
    return labels, [f"The tensor factors are qubits {', '.join(map(str, numbers))}, in that order."]


def _totals(
    columns: Columns, values: np.ndarray, factors: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, bool]:
    """Each row's shots, or 1/error² if its noise is Gaussian; and which it is."""
    if "error" in columns:
        errors = columns.numbers("error", signed=False) / factors
        if not errors.any():
            columns.fail(0, "every error is 0")
        if not errors.all():
            notes.append("An error of 0 was raised to the least of the others.")
        if "shots" in columns:
            notes.append("The errors set the weights; the shots were not used.")
        return errors.clip(max(errors[errors > 0].min(), 1e-12)) ** -2, True
    beyond = bool((abs(values) > 1).any())
    if "shots" not in columns:
        return np.ones(len(values)), beyond
    if beyond:
        notes.append("Some values lie beyond ±1, so each was given the error 1/√shots.")
    return columns.numbers("shots", signed=False), beyond
