"""Classical shadows as text: for each shot, the axis and the outcome of every qubit."""

import re

import numpy as np

from qtomo_jax.errors import InputError, shortened

_SHOT = re.compile(r"(?:[XYZ][\s,;]*+(?:[-+]?1|0)(?:[\s,;]++|$))++", re.IGNORECASE)
_PAIR = re.compile(r"([XYZ])[\s,;]*([-+]?[01])")


def is_shadow_text(text: str) -> bool:
    lines = [line for _, line in _lines(text[:100_000])[:6]]
    shots = lines[1:] if lines and lines[0].isdigit() else lines
    # Three lines of one qubit could be expectation values.
    enough = len(shots) > 3 or any(len(_PAIR.findall(line.upper())) > 1 for line in shots)
    return enough and all(map(_SHOT.fullmatch, shots[:4]))


def parse_shadow(text: str, name: str) -> dict[str, np.ndarray]:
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
    return {
        "recipes": recipes - ord("X"),
        "bits": (1 - 2 * bits if signed else bits).astype(np.int8),
    }


def _lines(text: str) -> list[tuple[int, str]]:
    stripped = (line.partition("#")[0].strip(" \t,;") for line in text.splitlines())
    return [(number, line) for number, line in enumerate(stripped, 1) if line]
