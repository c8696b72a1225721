"""Labels that a caller gives to counts which have none, and other spellings of labels."""

import itertools
from collections.abc import Collection, Sequence

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_QUBITS
from qtomo_jax.states.labels import HANDEDNESS

_DIAGONALS = str.maketrans("+−-PMpm", "DAADADA")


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
