"""Pauli counts from registers of any width, marginalised before anything is allocated."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.options import Selection
from qtomo_jax.limits import MAX_ENTRIES, MAX_KET_QUBITS, MAX_QUBITS, check_qubits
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

_WIDEST_REGISTER = 100_000
_FEW_OUTCOMES = 16  # of each setting, on average
_AS_SHOTS = "Few outcomes of each setting were seen, so each is held as a setting of its own."


class Placed(NamedTuple):
    """The setting and the outcome of each row in a measurement. A row that is left out has −1."""

    measurement: Measurement
    settings: Int[np.ndarray, " rows"]
    outcomes: Int[np.ndarray, " rows"]
    notes: list[str]


def place(
    labels: tuple[Sequence[str] | np.ndarray, np.ndarray],
    bits: tuple[Sequence[str] | np.ndarray, np.ndarray],
    selection: Selection,
    members: int = 1,
    own: tuple[Measurement, str] | None = None,
    as_shots: bool = True,
) -> Placed:
    """From the distinct labels and outcomes, each with the rows' places among them.

    Bit i of an outcome belongs to letter i. `own` is a measurement other than Pauli's, with its
    letters. With `as_shots`, a shadow of many qubits is held outcome by outcome.
    """
    width, postselect, letters = len(bits[0][0]), selection.postselect, own[1] if own else AXES
    kept = selection.qubits or [place for place in range(width) if place not in postselect]
    if not kept or max([*kept, *postselect]) >= width or set(kept) & set(postselect):
        raise InputError(
            f"qubits, postselect: expected different places among the {width} bits, from 0"
        )
    qubits = check_qubits(len(kept), "the label", most=MAX_QUBITS if own else MAX_KET_QUBITS)
    if len(label := labels[0][0]) not in (width, qubits):
        raise InputError(
            f"the setting {shortened(label)} has {len(label)} letters, but its outcomes have "
            f"{width} bits. Name the measured ones with --qubits (qubits= in Python)"
        )
    if len(set(map(len, labels[0]))) > 1 or len(set(map(len, bits[0]))) > 1:
        raise InputError("the settings or their outcomes differ in length")
    axes, ones = (np.array([list(x) for x in y]) for y in (labels[0], bits[0]))
    is_whole, chosen, powers = len(label) == width, list(postselect), np.arange(qubits)[::-1]
    digits = sum(
        i * (axes[:, kept if is_whole else slice(None)] == x) for i, x in enumerate(letters)
    )
    settings = (digits @ len(letters) ** powers)[labels[1]]
    outcomes = ((ones[:, kept] == "1") @ 2**powers)[bits[1]]
    passes = (((ones[:, chosen] == "1") != list(postselect.values())).sum(1) == 0)[bits[1]]
    if is_whole:  # a post-selected qubit must have been measured along Z
        passes &= (np.isin(axes[:, chosen], ["X", "Y"]).sum(1) == 0)[labels[1]]
    if not passes.any():
        raise InputError("no counts pass the post-selection")
    measurement, places, notes = own and own[0], settings[passes], []
    if measurement is None and _is_shadow(qubits, places, members, as_shots):
        measurement, places = _shots(qubits, places, outcomes[passes])
        outcomes, notes = np.zeros_like(outcomes), [_AS_SHOTS]
    elif measurement is None:
        measurement, places, notes = _held_settings(qubits, places, members)
    settings[passes], settings[~passes] = places, -1
    return Placed(measurement, settings, outcomes, notes)


def postselection_notes(selection: Selection, placed: Placed, counts: np.ndarray) -> list[str]:
    kept = f"{counts[placed.settings >= 0].sum():,.10g} of {counts.sum():,.10g}"
    return [f"Post-selection, on bits measured along Z, kept {kept} counts."] * bool(
        selection.postselect
    )


def _held_settings(
    qubits: int, settings: np.ndarray, members: int
) -> tuple[Measurement, np.ndarray, list[str]]:
    """A Pauli measurement with these settings, their places in it, and any note."""
    if (held := settings_to_hold(qubits, settings, members)) is None:
        return pauli(qubits), settings, []
    part = Subset(Pauli(qubits), held)  # pyright: ignore[reportArgumentType]
    return part, np.searchsorted(held, settings), [f"{too_few_settings(len(held), qubits)}."]


def _is_shadow(qubits: int, settings: np.ndarray, members: int, wanted: bool) -> bool:
    """Whether the outcomes that were seen are better held one by one than as whole tables."""
    if qubits <= MAX_QUBITS:
        return False
    distinct = len(np.unique(settings))
    is_too_large = members * distinct * 2**qubits > MAX_ENTRIES
    return (wanted and len(settings) <= _FEW_OUTCOMES * distinct) or is_too_large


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
