"""Tables of Pauli expectation values."""

import re

import numpy as np

from qtomo_jax.errors import Doubt, InputError, shortened
from qtomo_jax.io.numbers import parse_complex
from qtomo_jax.io.tables.columns import Columns
from qtomo_jax.io.tables.counts import dataset_names
from qtomo_jax.limits import check_entries, check_qubits
from qtomo_jax.measurements.observables import Observables
from qtomo_jax.model.data import Data
from qtomo_jax.noise.gaussian import as_pairs

_INDEXED = re.compile(r"([IXYZ])_?([0-9]{1,6})")


def read_expectations(columns: Columns) -> Data:
    terms, places = columns.distinct("setting", _term)
    preparations, factors, strings = zip(*terms, strict=True)
    if len(set(preparations)) > 1:
        raise InputError(
            "the rows have different input states, and only one state is reconstructed"
        )
    labels, notes = _labels(strings)
    values = columns.numbers("expectation") / np.array(factors)[places]
    if "%" in (title := columns.titles["expectation"]) and 0 < abs(values).max() <= 0.0101:
        notes.append(
            Doubt(
                f"No value under {title!r} exceeds 1%. If they are shares, take % from the title."
            )
        )
    totals, has_errors = _totals(columns, values, np.abs(factors)[places], notes)
    if (wrong := abs(values) > 1.25 + 5 * totals.clip(1e-9) ** -0.5 * (totals != 1)).any():
        columns.fail(int(wrong.argmax()), "an expectation value lies far beyond ±1")
    distinct = {label: None for label in labels if label.strip("I")}
    index = {label: place for place, label in enumerate(distinct)}
    settings = np.array([index.get(label, -1) for label in labels])[places]
    if not (kept := settings >= 0).all():
        notes.append("The identity's expectation is 1 by definition, so its row was not used.")
    names, members = dataset_names(columns)
    check_entries("the expectation values", *(shape := (len(names or "1"), len(index), 2)))
    table = np.zeros(shape)
    np.add.at(table, (members[kept], settings[kept]), as_pairs(values, totals)[kept])
    if ignored := [columns.titles[x] for x in ("time", "intensity", "background") if x in columns]:
        notes.append(f"Columns not used: {', '.join(map(shortened, ignored))}.")
    data = Data(
        Observables.of(list(index), has_errors), table, names=names, notes=notes + columns.notes
    )
    return data[0] if len(table) == 1 else data


def _term(cell: str) -> tuple[str, float, str]:
    """The input state, the factor and the Pauli string of `XI`, `X0 Z1` or `Z0_0→(1+0j)*X0`."""
    preparation, _, term = cell.replace("->", "→").rpartition("→")
    factor, string = 1, re.sub(r"[\s<>⟨⟩⊗]", "", term).upper()
    if scaled := re.fullmatch(r"(\(.*\)|[-+.0-9]+)\*(.*)|([-+])(.*)", string):
        factor, string = parse_complex(scaled[1] or scaled[3] + "1"), scaled[2] or scaled[4] or ""
    string = string.replace("*", "")
    if not factor or factor.imag or not re.fullmatch(rf"[IXYZ]+|(?:{_INDEXED.pattern})+", string):
        raise InputError(f"unknown observable {shortened(cell)}: expected such as XI or X0Z1")
    return preparation, factor.real, string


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
