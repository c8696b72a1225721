"""The choices that a caller makes for a reader."""

import dataclasses
import math
import numbers
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError, one_of, whole_number
from qtomo_jax.states.named import HANDEDNESS


@dataclasses.dataclass(frozen=True)
class Selection:
    """Which qubits to keep, in which order, and the value that other bits must have."""

    qubits: Sequence[int] | None = None
    postselect: Mapping[int, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def checked(cls, qubits: Any, postselect: Any) -> "Selection":
        if qubits is not None:
            qubits = [whole_number("qubits", x, least=0) for x in np.ravel(qubits)]
            if not qubits or len(set(qubits)) < len(qubits):
                raise InputError(f"qubits: expected one or more distinct numbers, got {qubits}")
        if not isinstance(postselect or {}, Mapping) or not all(
            value in (0, 1) for value in (postselect or {}).values()
        ):
            raise InputError(f"postselect: expected {{bit: 0 or 1}}, got {postselect!r}")
        bits = {
            whole_number("postselect", x, least=0): int(y) for x, y in (postselect or {}).items()
        }
        return cls(qubits, bits)

    def __bool__(self) -> bool:
        return self.qubits is not None or bool(self.postselect)


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read`. `plates` holds the choices of convention that were made."""

    right: str = "-i"
    decimal: str | None = None
    encoding: str | None = None
    bit_order: str = "big"
    selection: Selection = dataclasses.field(default_factory=Selection)
    conf: Any = None
    sheet: str | None = None
    columns: Mapping[str, list[str | int]] = dataclasses.field(default_factory=dict)
    time: float | None = None
    plates: Mapping[str, str] = dataclasses.field(default_factory=dict)
    settings: Sequence[str] | None = None
    prepared: Sequence[str] | None = None
    measured_qubits: Sequence[int] | None = None
    inputs: Sequence[str] | None = None
    pool: Sequence[str | int] = ()
    mode: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # its levels and conventions

    def __post_init__(self) -> None:
        one_of("right", self.right, HANDEDNESS)
        one_of("bit_order", self.bit_order, ("big", "little"))
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal: expected "." or ",", got {self.decimal!r}')
        if self.time is not None and not (
            isinstance(self.time, numbers.Real) and 0 < float(self.time) < math.inf
        ):
            raise InputError(f"time: expected the counting time in seconds, got {self.time!r}")

    def refuse(self, kind: str, *allowed: str) -> None:
        """An option that this kind of input cannot honour must not pass in silence."""
        if "mode" not in allowed and (of_mode := set(self.mode) - {"efficiency"}):
            raise InputError(NO_MODE.format(min(of_mode)))
        given = {
            "bit_order": self.bit_order != "big",
            "selection": self.selection,
            **{name: getattr(self, name) for name in _OF_ONE_KIND},
        }
        titles = {"selection": "qubits and postselect do", "plates": "waveplate conventions do"}
        for name, value in given.items():
            if value and name not in allowed:
                raise InputError(f"{titles.get(name, f'{name} does')} not apply to {kind}")

    def without(self, *names: str) -> "ReadOptions":
        """For the next reader, once these have been honoured."""
        return dataclasses.replace(self, **{name: getattr(_NONE, name) for name in names})

    def titles(self) -> set[str]:
        """All that the caller named."""
        return {str(x) for listed in (*self.columns.values(), self.pool) for x in listed}

    def words(self) -> set[str]:
        """Those of the titles that were not given as numbers."""
        return {x for y in (*self.columns.values(), self.pool) for x in y if isinstance(x, str)}

    def command(self, name: str, **columns: Any) -> str:
        """The command line that reads a file with these options, and with these columns too."""
        words = ["qtomo", "fit", name]
        for role, titles in ({**self.columns} | checked_columns(columns)).items():
            for title in titles or ["none"]:
                words += ["--column", f"{role}={title}"]
        words += [x for title in self.pool for x in ("--pool", str(title))]
        plain = {x: getattr(self, x) for x in ("time", "sheet", "decimal", "encoding")}
        plain["right"] = None if self.right == "-i" else self.right
        plain |= {x: ",".join(getattr(self, x) or ()) for x in ("settings", "inputs")}
        plain["qubits"] = ",".join(map(str, self.selection.qubits or ()))
        plain["postselect"] = ",".join(f"{x}={y}" for x, y in self.selection.postselect.items())
        for option, value in (plain | dict(self.plates)).items():
            words += [flag(option), str(value)] * bool(value)
        return shlex.join(words)


NO_MODE = (
    "{}: this is for a mode, and found none of its columns: re, im and parity (or wigner), or "
    "phase and quadrature. Name them with --column"
)
_OF_ONE_KIND = (
    "conf",
    "columns",
    "time",
    "plates",
    "settings",
    "measured_qubits",
    "inputs",
    "pool",
)
_NONE = ReadOptions()


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def plain_title(title: str) -> str:
    return " ".join(title.split()).casefold()


def checked_columns(columns: Any) -> dict[str, list[str | int]]:
    """For each role, its columns' titles or places. None, or "none", leaves a role empty."""
    if not isinstance(columns or {}, Mapping):
        raise InputError(f'columns: expected such as {{"counts": "pairs"}}, got {columns!r}')
    checked = {}
    for role, value in (columns or {}).items():
        listed = list(value) if isinstance(value, list | tuple) else [value]
        listed = [] if listed in ([None], ["none"], [""]) else listed
        checked[str(role).strip()] = [
            x if isinstance(x, str) else whole_number(f"columns[{role!r}], counted from 1", x)
            for x in listed
        ]
    return checked


def checked_labels(name: str, labels: Any) -> list[str] | None:
    """A list of names, which may be one text with commas."""
    if labels is None:
        return None
    listed = labels.split(",") if isinstance(labels, str) else labels
    listed = list(listed) if np.iterable(listed) else []
    if not listed or not all(isinstance(x, str) for x in listed):
        raise InputError(f'{name}: expected names such as ["XX", "XY"], got {labels!r}')
    return [label.strip().upper() for label in listed]
