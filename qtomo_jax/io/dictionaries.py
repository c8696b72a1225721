"""Count dictionaries: {"XZ": {"01": 245, …}, …}."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.labels import diagonal_spelling, expanded, handedness_notes, with_diagonals
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.registers import Tally, are_decimal, count_of, register_bits
from qtomo_jax.io.tables.header import PROJECTOR
from qtomo_jax.measurements.optics import polarisation
from qtomo_jax.model.data import Data, noted

_Entries = list[tuple[Any, Any]]


def read_dictionary(tree: Mapping[Any, Any], options: ReadOptions) -> Data:
    """Also {"HV": 324, …}, and a dictionary of named count dictionaries, which is a batch."""
    if not any(isinstance(x, Mapping) for x in tree.values()):
        labels, notes = [str(key).upper() for key in tree], []
        if spelling := diagonal_spelling(labels):
            labels = [with_diagonals(label, spelling) for label in labels]
            notes.append(f"The labels {spelling} were read as D and A.")
        if all(map(PROJECTOR.fullmatch, labels)):
            options.refuse("projectors")
            counts = [count_of(value, key) for key, value in tree.items()]
            notes += handedness_notes(labels, options.right)
            return Data(polarisation(labels, right=options.right), counts, notes=notes)
    options.refuse("count dictionaries", "bit_order", "selection")
    first = next(iter(tree.values()))
    nested = isinstance(first, Mapping) and any(isinstance(x, Mapping) for x in first.values())
    members = [_items(x, "a data set") for x in (tree.values() if nested else [tree])]
    return read_members(members, list(map(str, tree)) if nested else None, options)


def read_list(counts: Sequence[Mapping[Any, Any]], options: ReadOptions) -> Data:
    """A dictionary of outcomes for each setting, in the order that the caller names."""
    options.refuse("lists of counts", "bit_order", "selection", "settings")
    if options.settings is None:
        raise InputError(
            f"these are the counts of {len(counts):,} settings, but their names are missing. List "
            "them in order with --settings XX,XY,… (settings= in Python). --settings XYZ stands "
            "for every product of those letters, with the last changing fastest"
        )
    pairs = list(zip(expanded(options.settings, len(counts)), counts, strict=True))
    return read_members([pairs], None, options)


def read_members(members: list[_Entries], names: list[str] | None, options: ReadOptions) -> Data:
    """Each data set is a list of settings, each with its dictionary of outcomes."""
    tally, order = Tally(options.selection), 1 if options.bit_order == "big" else -1
    rows = [
        (member, re.sub(r"[\s_,]", "", str(key)).upper(), _items(counts, shortened(str(key))))
        for member, settings in enumerate(members)
        for key, counts in settings
    ]
    texts = [x for *_, entries in rows for x, _ in entries if isinstance(x, str)]
    decimal, chosen = are_decimal(texts), options.selection
    for member, label, entries in rows:
        entries = (
            [(int(str(x).strip().removesuffix(".0")), n) for x, n in entries]
            if decimal
            else entries
        )
        least = max([len(label), *(len(register_bits(x, 0)) for x, _ in entries)])
        if any(not isinstance(x, str) or "x" in x for x, _ in entries):
            # Numbers have no leading zeros.
            least = max(least, 1 + max([*(chosen.qubits or ()), *chosen.postselect], default=0))
        outcomes = ((register_bits(x, least)[::order], count_of(n, x)) for x, n in entries)
        tally.add(label, outcomes, member)
    data = tally.data(names, ["The outcomes are numbers, and were written in binary."] * decimal)
    if len(data.measurement.dims) == 1 and not chosen:
        return data
    side = "leftmost" if order == 1 else "rightmost"
    return noted(data, f"An outcome's {side} bit is that of the first letter (see --bit-order).")


def _items(value: Any, where: str) -> _Entries:
    if not isinstance(value, Mapping):
        raise InputError(
            f'expected counts such as {{"XZ": {{"01": 245}}}}; '
            f"under {where} is {shortened(str(value))}"
        )
    return list(value.items())
