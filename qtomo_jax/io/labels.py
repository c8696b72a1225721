"""Labels that a caller gives, other spellings of them, and the names of a channel's inputs."""

import itertools
import re
from collections.abc import Collection, Sequence

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.limits import MAX_QUBITS
from qtomo_jax.measurements.inputs import EIGENKETS
from qtomo_jax.states.named import HANDEDNESS

_DIAGONALS = str.maketrans("+−-PMpm", "DAADADA")
_DECORATION = re.compile(r"[\s|>⟩⊗_,;'\"()]")
_KETS = {"0": "Z+", "1": "Z-", "+": "X+", "-": "X-", "+I": "Y+", "-I": "Y-", "I": "Y+"}
_BY_AXIS = {x + y: x + z for x in "XYZ" for y, z in zip("+-PM", "+-+-", strict=True)}
_BY_SIGN = {label[::-1]: label for label in EIGENKETS}
FORMS = "X+, Y-, Z+ and so on; 0, 1, +, -, +i, -i; or H, V, D, A, R, L, with one for each qubit"


def expanded(labels: Sequence[str], count: int) -> list[str]:
    """One label for each of `count` settings. One word stands for all products of its letters."""
    if len(labels) == 1 < count and len(letters := labels[0]) == len(set(letters)):
        for length in range(1, MAX_QUBITS + 1):
            if len(letters) ** length == count:
                return list(map("".join, itertools.product(letters, repeat=length)))
    if len(labels) != count:
        raise InputError(
            f"settings: expected a name for each of the {count:,} settings, or letters such as XYZ "
            f"whose products name them all; got {len(labels)}"
        )
    return list(labels)


def diagonal_spelling(labels: Collection[str]) -> str | None:
    """What stands for D and A, if other signs do.

    Without a plus somewhere, a minus only separates letters. Without H and V, they are not
    polarisations at all.
    """
    text = "".join(labels).upper()
    if not {"H", "V"} <= set(text) or {"D", "A"} & set(text):
        return None
    if "+" in text:
        return "+ and −"
    return "P and M" if sum("P" in x.upper() for x in labels) >= 0.15 * len(labels) else None


def with_diagonals(label: str, spelling: str) -> str:
    signs = "PMpm" if "P" in spelling else "+−-"
    return "".join(x.translate(_DIAGONALS) if x in signs else x for x in label)


def handedness_notes(labels: Collection[str], right: str) -> list[str]:
    circular = any("R" in label or "L" in label for label in labels)
    return [f"Circular polarisation: {HANDEDNESS[right]} (see --right)."] if circular else []


def eigenstate_label(cell: str, right: str) -> str | None:
    """A name such as 0+i or HL, as the Pauli eigenstates Z+Y+. None if it is no such name."""
    text = _DECORATION.sub("", cell.replace("−", "-")).upper()
    circular = dict(zip("RL" if right == "+i" else "LR", ("Y+", "Y-"), strict=True))
    polarisations = {"H": "Z+", "V": "Z-", "D": "X+", "A": "X-"} | circular
    for names in (_BY_AXIS, _BY_SIGN, _KETS, polarisations):
        pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        if 0 < len(text) <= 32 and "".join(words := re.findall(pattern, text)) == text:
            return "".join(names[word] for word in words)
    return None


def checked_label(cell: str, right: str) -> str:
    if (label := eigenstate_label(cell, right)) is None:
        raise InputError(f"unknown input {shortened(cell)}: expected {FORMS}")
    return label


def in_order(labels: Sequence[str]) -> list[str]:
    """Product order, in which 0, 1, + and +i run as in `pauli_process`."""
    names = list(EIGENKETS)
    return sorted(labels, key=lambda x: [names.index(x[i : i + 2]) for i in range(0, len(x), 2)])


def input_notes(cells: Sequence[str], right: str) -> list[str]:
    return handedness_notes({cell.upper() for cell in cells}, right)
