"""Classical shadows: for each shot, the axis and the outcome of every qubit."""

import re
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.registers import Tally
from qtomo_jax.measurements.qubits import AXES
from qtomo_jax.model.data import Data
from qtomo_jax.numerics.arrays import numeric

_SHOT = re.compile(r"(?:[XYZ][\s,;]*+(?:[-+]?1|0)(?:[\s,;]++|$))++", re.IGNORECASE)
_PAIR = re.compile(r"([XYZ])[\s,;]*([-+]?[01])")
_SIGNS = "The outcomes were read as eigenvalues, with +1 as bit 0."


def read_shadow(bits: Any, recipes: Any, options: ReadOptions, wires: Any = None) -> Data:
    """A recipe is 0, 1 or 2 for X, Y or Z. Column i is wire `wires[i]`, and the lowest is first."""
    if isinstance(recipes, np.ndarray) and recipes.dtype.kind in "US":
        letters = np.char.upper(recipes.astype(str))
        recipes = np.select([letters == axis for axis in AXES], [0, 1, 2], -1)
    bits, recipes = numeric("bits", bits, real=True), numeric("recipes", recipes, real=True)
    if bits.ndim != 2 or bits.shape != recipes.shape or not bits.size:
        shapes = f"{bits.shape} and {recipes.shape}"
        raise InputError(f"expected bits and recipes of one shape (shots, qubits), got {shapes}")
    signed = bool((bits == -1).any())
    if not (np.isin(bits, (-1 if signed else 0, 1)).all() and np.isin(recipes, (0, 1, 2)).all()):
        raise InputError("expected bits of 0 or 1, or signs ±1, and then recipes of 0, 1 or 2")
    order, notes = _wire_order(wires, bits.shape[1])
    bits = (bits < 0 if signed else bits)[:, order]
    return _tallied(recipes[:, order], bits, options, notes + [_SIGNS] * signed)


def _wire_order(wires: Any, width: int) -> tuple[list[int], list[str]]:
    try:
        labels = list(range(width)) if wires is None else np.ravel(np.array(list(wires), object))
        distinct = len(set(labels))
    except TypeError:
        labels, distinct = [], 0
    if not len(labels) == distinct == width:
        raise InputError(f"wire_map: expected {width} different wires, one for each column")
    order = list(range(width))
    if all(isinstance(label, int | float | np.integer) for label in labels):
        order.sort(key=labels.__getitem__)
    if list(labels) == list(range(width)):
        return order, []
    listed = ", ".join(str(labels[place]) for place in order)
    return order, [f"The tensor factors are the wires {listed}, in that order."]


def is_shadow_text(text: str) -> bool:
    lines = [line for _, line in _lines(text[:100_000])[:6]]
    shots = lines[1:] if lines and lines[0].isdigit() else lines
    # Three lines of one qubit could be expectation values.
    enough = len(shots) > 3 or any(len(_PAIR.findall(line.upper())) > 1 for line in shots)
    return enough and all(map(_SHOT.fullmatch, shots[:4]))


def read_shadow_text(text: str, name: str, options: ReadOptions) -> Data:
    """A line such as `Z 1 X -1 Y 1` for each shot, perhaps below the number of qubits."""
    lines = _lines(text)
    stated = lines.pop(0)[1] if lines[0][1].isdigit() else None
    width, axes, values = len(_PAIR.findall(lines[0][1].upper())), [], []
    if stated is not None and stated != str(width):
        raise InputError(f"{name}: it states {shortened(stated)} qubits, but a shot has {width}")
    for number, line in lines:
        if not _SHOT.fullmatch(line) or len(pairs := _PAIR.findall(line.upper())) != width:
            raise InputError(
                f"{name}, line {number}: expected an axis and an outcome for each of {width} "
                f"qubits, such as Z 1 X -1; got {shortened(line)}"
            )
        axes.append("".join(axis for axis, _ in pairs))
        values.append("".join("-" if x == "-1" else x[-1] for _, x in pairs))
    recipes, outcomes = (
        np.frombuffer("".join(rows).encode(), np.uint8).reshape(-1, width)
        for rows in (axes, values)
    )
    signed = not (outcomes == ord("0")).any()
    if not signed and (outcomes == ord("-")).any():
        raise InputError(f"{name}: the outcomes mix the bits 0 and 1 with the signs ±1")
    bits = outcomes == ord("-" if signed else "1")
    return _tallied(recipes - ord("X"), bits, options, [_SIGNS] * signed)


def _lines(text: str) -> list[tuple[int, str]]:
    stripped = (line.partition("#")[0].strip(" \t,;") for line in text.splitlines())
    return [(number, line) for number, line in enumerate(stripped, 1) if line]


def _tallied(recipes: np.ndarray, bits: np.ndarray, options: ReadOptions, notes: list[str]) -> Data:
    options.refuse("shadows", "selection")
    shots = np.hstack([recipes + ord("X"), bits + ord("0")]).astype(np.uint8, order="C")
    rows, counts = np.unique(shots.view(f"S{shots.shape[1]}"), return_counts=True)
    tally, width = Tally(options.selection), bits.shape[1]
    for row, count in zip(rows.tolist(), counts.tolist(), strict=True):
        tally.add(row[:width].decode(), [(row[width:].decode(), count)])
    return tally.data(notes=notes)
