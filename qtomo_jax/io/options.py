"""The choices that a caller makes for a reader."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError, one_of, whole_number
from qtomo_jax.states.labels import HANDEDNESS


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
    right: str = "-i"
    decimal: str | None = None
    encoding: str | None = None
    bit_order: str = "big"
    selection: Selection = dataclasses.field(default_factory=Selection)
    conf: Any = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        one_of("right", self.right, HANDEDNESS)
        one_of("bit_order", self.bit_order, ("big", "little"))
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal: expected "." or ",", got {self.decimal!r}')

    def refuse(self, kind: str, *allowed: str) -> None:
        """An option that this kind of input cannot honour must not pass in silence."""
        given = {
            "bit_order": self.bit_order != "big",
            "selection": bool(self.selection),
            "conf": self.conf is not None,
        }
        for name, is_given in given.items():
            if is_given and name not in allowed:
                title = "qubits and postselect do" if name == "selection" else f"{name} does"
                raise InputError(f"{title} not apply to {kind}")
