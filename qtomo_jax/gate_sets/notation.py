"""Circuits as text, in pyGSTi's notation, and the gates that the usual names stand for."""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from qtomo_jax.channels.named import FIXED_GATES, gate
from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.targets import reversed_qubits


class Power(NamedTuple):
    word: "Word"
    exponent: int


Word: TypeAlias = tuple["str | Power", ...]


class Circuit(NamedTuple):
    word: Word
    qubits: tuple[str, ...] | None  # in the order of an outcome's bits, if it says


LONGEST, _DEEPEST = 2**40, 20
_GATE = r"G[a-z0-9_]+(?:;[-+]?[\d.]+(?:e[-+]?\d+)?)?(?::(?:[a-z0-9_]+|[QT][a-z0-9_]*))*"
_TOKEN = re.compile(rf"(?P<gate>{_GATE}|\[(?:{_GATE})*\])|\^(?P<power>[0-9]{{1,18}})|\{{\}}|[()*]")
_WHOLE = re.compile(r"(?:rho0)?(.*?)(?:Mdefault)?(?:@\(([\w*,]*)\))?", re.DOTALL)
_ROTATION = re.compile(r"([xyz])(?:(m?)pi([248]?))?")
_ALIASES = {"idle": "i", "p": "s", "pdag": "sdg", "sdag": "sdg", "tdag": "tdg", "cphase": "cz"}


@functools.lru_cache(2**16)
def parse(text: str) -> Circuit:
    body, lines = _WHOLE.fullmatch(text).groups()  # pyright: ignore[reportOptionalMemberAccess]
    words: list[list[str | Power]] = [[]]
    place, opening = 0, f"{shortened(text)} is no circuit:"
    while place < len(body):
        token = _TOKEN.match(body, place)
        if (
            token is None
            or (token["power"] and not words[-1])
            or (token[0], len(words)) == (")", 1)
        ):
            raise InputError(
                f"{opening} {shortened(body[place:])} was not expected. Write gates such as Gx or "
                "Gxpi2:0, powers such as (GxGy)^4, and {} for no gate"
            )
        if name := token["gate"]:
            inner = re.findall(_GATE, name)
            words[-1].append(inner[0] if len(inner) == 1 else f"[{''.join(sorted(inner))}]")
        elif token["power"]:
            last = words[-1].pop()
            word, exponent = last if isinstance(last, Power) else ((last,), 1)
            words[-1].append(Power(word, min(exponent * int(token["power"]), LONGEST + 1)))
        elif token[0] == "(":
            words.append([])
        elif token[0] != "*":
            closed = Power(tuple(words.pop()) if token[0] == ")" else (), 1)
            words[-1].append(closed)
        if len(words) > _DEEPEST:
            raise InputError(f"{opening} its brackets are nested more than {_DEEPEST} deep")
        place = token.end()
    if len(words) > 1 or not text:
        raise InputError(f"{opening} {'a bracket is not closed' if text else 'write {} for none'}")
    if length(word := tuple(words[0])) > LONGEST:
        raise InputError(f"{shortened(text)} has more gates than the limit of {LONGEST:,}")
    return Circuit(word, None if lines in (None, "*", "") else tuple(lines.split(",")))


def length(word: Word) -> int:
    return sum(1 if isinstance(x, str) else x.exponent * length(x.word) for x in word)


def gates_in(word: Word) -> Iterator[str]:
    for item in word:
        if isinstance(item, str):
            yield item
        elif item.exponent:
            yield from gates_in(item.word)


def qubit_labels(circuits: Sequence[Circuit], names: Sequence[str], count: int) -> tuple[str, ...]:
    """In the order of an outcome's bits."""
    stated = {x.qubits for x in circuits if x.qubits is not None}
    used = {y for name in names for x in re.findall(_GATE, name) for y in x.split(":")[1:]}
    if len(stated) > 1:
        lists = " and ".join(f"@({','.join(x)})" for x in sorted(stated)[:2])
        raise InputError(f"the circuits are on different qubits, such as {lists}")
    numbered = tuple(map(str, range(count)))
    ordered = tuple(sorted(used, key=lambda x: (len(x), x)))
    labels = stated.pop() if stated else numbered if used <= set(numbered) else ordered
    if len(set(labels)) != count or not used <= set(labels):
        raise InputError(
            f"the outcomes are those of {count} qubit{'s' * (count > 1)}, and the circuits name "
            f"the qubits {', '.join(sorted(used | set(labels)))}"
        )
    return labels


def usual_gate(name: str, qubits: tuple[str, ...]) -> np.ndarray | None:
    """The unitary on all the qubits, if the name is a usual one. A layer is its gates' product."""
    unitary = np.eye(2 ** len(qubits), dtype=complex)
    for part in re.findall(_GATE, name):
        stem, *labels = part[1:].split(":")
        if (own := _usual(stem, len(labels) or len(qubits), bool(labels))) is None:
            return None
        unitary = placed(own, labels, qubits) @ unitary
    return unitary


def labels_of(name: str) -> list[str]:
    return [] if name.startswith("[") else name.split(":")[1:]


def placed(unitary: np.ndarray, labels: Sequence[str], qubits: tuple[str, ...]) -> np.ndarray:
    """A gate on the qubits with these labels, as one on all of the one or two."""
    whole = np.kron(unitary, np.eye(2 ** len(qubits) // len(unitary)))
    return reversed_qubits(whole) if labels and labels[0] != qubits[0] else whole


def _usual(stem: str, count: int, has_labels: bool) -> np.ndarray | None:
    stem, _, angle = _ALIASES.get(stem, stem).partition(";")
    if angle:
        is_z = (stem, count) == ("zr", 1) and angle.count(".") < 2 and angle.strip("+-.")
        return np.asarray(gate("rz", float(angle))) if is_z else None
    if stem == "i":
        return np.eye(2**count)
    if count == 1 and (found := _ROTATION.fullmatch(stem)):
        share = 2 if found[2] is None else int(found[3] or 1)
        return np.asarray(gate(f"r{found[1]}", (-1 if found[2] else 1) * math.pi / share))
    if count == 2 and not has_labels and re.fullmatch("[ixyz]{2}", stem):
        return np.kron(*(_usual(x, 1, False) for x in stem))  # pyright: ignore[reportCallIssue, reportArgumentType]
    fixed = None if stem in ("xc", "ecr") else FIXED_GATES.get(stem)
    return fixed if fixed is not None and len(fixed) == 2**count else None
