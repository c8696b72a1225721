"""Pauli counts from registers of any width, marginalised before anything is allocated."""

import collections
import functools
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.options import Selection
from qtomo_jax.limits import MAX_ENTRIES, MAX_KET_QUBITS, MAX_QUBITS, check_entries, check_qubits
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.measurements.qubits import (
    AXES,
    Pauli,
    Shots,
    pauli,
    settings_to_hold,
    too_few_settings,
)
from qtomo_jax.measurements.tensor import Subset
from qtomo_jax.model.data import Data

_WIDEST_REGISTER = 100_000
_FEW_OUTCOMES = 16  # of each setting, on average
_AS_SHOTS = "Few outcomes of each setting were seen, so each is held as a setting of its own."


class Tally:
    """Counts by data set, setting and outcome. Bit i of a register belongs to letter i."""

    def __init__(self, selection: Selection, letters: str = AXES) -> None:
        self._selection, self._letters, self._width, self._dropped = selection, letters, 0, 0.0
        self._counts: dict[tuple[int, int, int], float] = collections.defaultdict(float)

    def add(self, label: str, outcomes: Iterable[tuple[str, float]], member: int = 0) -> None:
        layouts = {}
        for bits, count in outcomes:
            if len(bits) not in layouts:
                layouts[len(bits)] = self._layout(label, len(bits))
            setting, kept = layouts[len(bits)]
            wanted = self._selection.postselect.items()
            if setting is None or any(bits[place] != "01"[value] for place, value in wanted):
                self._dropped += count
            else:
                self._counts[member, setting, int("".join(bits[i] for i in kept), 2)] += count

    def data(
        self,
        names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
        measurement: Measurement | None = None,
    ) -> Data:
        """`measurement` has a setting for every word of the letters. It is Pauli's by default."""
        if not self._counts:
            raise InputError(
                "no counts pass the post-selection" if self._dropped else "there are no counts"
            )
        members, settings, outcomes = np.array(list(self._counts)).T
        notes = list(notes)
        if measurement is None and _is_shadow(self._width, settings, len(names or "1")):
            measurement, settings = _shots(self._width, settings, outcomes)
            outcomes = 0
            notes.append(_AS_SHOTS)
        elif measurement is None:
            measurement, settings, held = held_settings(self._width, settings, len(names or "1"))
            notes += held
        check_entries("the counts", *(shape := (len(names or "1"), *measurement.shape)))
        table = np.zeros(shape)
        table[members, settings, outcomes] = list(self._counts.values())
        if self._selection.postselect:
            kept = f"{table.sum():,.10g} of {table.sum() + self._dropped:,.10g}"
            notes.append(f"Post-selection, on bits measured along Z, kept {kept} counts.")
        data = Data(measurement, table, names=names, notes=notes)
        return data[0] if len(table) == 1 else data

    def _layout(self, label: str, width: int) -> tuple[int | None, Sequence[int]]:
        """The setting, or None if a post-selected qubit was not measured along Z; and its bits."""
        qubits, postselect = self._selection.qubits, self._selection.postselect
        kept = qubits or [place for place in range(width) if place not in postselect]
        if not kept or max([*kept, *postselect]) >= width or set(kept) & set(postselect):
            raise InputError(
                f"qubits, postselect: expected different places among the {width} bits, from 0"
            )
        if len(label) not in (width, len(kept)):
            raise InputError(
                f"the setting {shortened(label)} has {len(label)} letters, but its outcomes have "
                f"{width} bits. Name the measured ones with --qubits (qubits= in Python)"
            )
        check_qubits(
            len(kept), "the label", most=MAX_KET_QUBITS if self._letters == AXES else MAX_QUBITS
        )
        letters = "".join(label[i] for i in kept) if len(label) == width else label
        if letters.strip(self._letters):
            raise InputError(f"unknown setting {shortened(label)}: expected letters from XYZ")
        if self._width not in (0, len(kept)):
            raise InputError(f"the setting {shortened(label)} differs in length from the first")
        self._width = len(kept)
        rotated = len(label) == width and any(label[place] in "XY" for place in postselect)
        digits = [self._letters.index(letter) for letter in letters]
        setting = functools.reduce(lambda high, low: high * len(self._letters) + low, digits)
        return None if rotated else setting, kept


def held_settings(
    qubits: int, settings: np.ndarray, members: int
) -> tuple[Measurement, np.ndarray, list[str]]:
    """A Pauli measurement with these settings, their places in it, and any note."""
    if (held := settings_to_hold(qubits, settings, members)) is None:
        return pauli(qubits), settings, []
    part = Subset(Pauli(qubits), held)  # pyright: ignore[reportArgumentType]
    return part, np.searchsorted(held, settings), [f"{too_few_settings(len(held), qubits)}."]


def _is_shadow(qubits: int, settings: np.ndarray, members: int) -> bool:
    """Whether the outcomes that were seen are better held one by one than as whole tables."""
    distinct = len(np.unique(settings))
    is_too_large = members * distinct * 2**qubits > MAX_ENTRIES
    return qubits > MAX_QUBITS and (len(settings) <= _FEW_OUTCOMES * distinct or is_too_large)


def _shots(qubits: int, settings: np.ndarray, outcomes: np.ndarray) -> tuple[Shots, np.ndarray]:
    pairs, places = np.unique(settings << qubits | outcomes, return_inverse=True)
    return Shots(Subset(Pauli(qubits), pairs >> qubits), pairs % 2**qubits), places  # pyright: ignore[reportArgumentType]


def are_decimal(keys: Iterable[Any]) -> bool:
    """Whether outcomes are written as numbers from 0 to 2ⁿ − 1, and not as bits."""
    texts = {str(key).strip().removesuffix(".0") for key in keys}
    plain = all(re.fullmatch("0|[1-9][0-9]{0,17}", text) for text in texts)
    return plain and any(text.strip("01") for text in texts)


def register_bits(key: Any, least: int) -> str:
    """The bits of a key in binary, in hexadecimal or as an integer, padded to `least`."""
    text = (
        hex(key)
        if isinstance(key, numbers.Integral)
        else re.sub(r"^0b|[\s_]", "", str(key).lower())
    )
    if len(text) <= _WIDEST_REGISTER and least <= _WIDEST_REGISTER:
        if re.fullmatch("0x[0-9a-f]+", text):
            return f"{int(text, 16):0{least}b}"
        if text and not text.strip("01"):
            return text.zfill(least)
    raise InputError(f"expected an outcome such as 01 or 0x1, got {shortened(str(key))}")


def count_of(value: Any, key: Any) -> float:
    """A count as JSON holds it: a number, or a number in quotes."""
    try:
        if not isinstance(value, bool) and math.isfinite(count := float(value)):
            return count
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"expected a count for {shortened(str(key))}, got {shortened(str(value))}")
