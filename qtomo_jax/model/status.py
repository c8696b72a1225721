"""How each fit ended, in a form that compiled code can return."""

import enum
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from qtomo_jax.errors import one_of
from qtomo_jax.numerics.arrays import is_traced
from qtomo_jax.numerics.module import Module


class Code(enum.IntEnum):
    CONVERGED = 0
    STEP_LIMIT = 1
    NOT_UNIQUE = 2
    NO_DATA = 3
    INVALID = 4
    PRECISION_LIMIT = 5


NAMES = tuple(code.name.lower().replace("_", " ") for code in Code)
_BY_SEVERITY = np.array([0, 1, 5, 2, 3, 4], np.int32)
_SEVERITIES = np.argsort(_BY_SEVERITY).astype(np.int32)


class Status(Module):
    """How the fit of each data set ended.

    It is "converged", "step limit", "not unique", "no data", "invalid" or "precision limit", and
    compares with those words, member by member and under `jit` too. `code` numbers them from 0, in
    that order. To NumPy and pandas, the status of a batch is an array of the words.

    >>> status = Status(["converged", "no data"])
    >>> (status == "no data").tolist(), str(status[0])
    ([False, True], 'converged')
    """

    code: Int[Array, "*batch"]

    def __init__(self, status: Any = "converged") -> None:
        if not is_traced(status) and not _are_codes(status):
            status = np.vectorize(_code_of, [int])(np.asarray(status, object))
        self.code = jnp.asarray(status, jnp.int32)

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.code == (other if isinstance(other, Status) else Status(other)).code

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self == other)

    def __getitem__(self, index: Any) -> "Status":
        return Status(np.asarray(self.code)[index] if not is_traced(self) else self.code[index])

    def tolist(self) -> Any:
        """The words, nested as the batch is."""
        return np.asarray(self).tolist()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.array(NAMES)[np.asarray(self.code)], dtype)

    @property
    def ndim(self) -> int:
        """The number of batch axes."""
        return self.code.ndim

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Iterator["Status"]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __str__(self) -> str:
        if is_traced(self):
            return "traced"
        if self.code.ndim == 0:
            return self.tolist()
        tally = np.bincount(np.ravel(self.code))
        return ", ".join(f"{count:,} {NAMES[code]}" for code, count in enumerate(tally) if count)

    def __repr__(self) -> str:
        return f"Status({self})"


def _are_codes(status: Any) -> bool:
    array = np.asarray(status)
    return array.dtype.kind in "iu" and bool(((array >= 0) & (array < len(NAMES))).all())


def _code_of(name: str) -> int:
    return NAMES.index(one_of("status", name, NAMES))


def is_void(status: Status) -> Bool[Array, "*batch"]:
    """Whether ρ is only a placeholder."""
    return (status.code == Code.NO_DATA) | (status.code == Code.INVALID)


def worst(*conditions: tuple[Any, Any]) -> Status:
    """The most severe of the (applies, code) pairs that apply."""
    severity = jnp.int32(0)
    for applies, code in conditions:
        own = _SEVERITIES[code] if isinstance(code, int) else jnp.asarray(_SEVERITIES)[code]
        severity = jnp.maximum(severity, jnp.where(applies, own, 0))
    return Status(jnp.asarray(_BY_SEVERITY)[severity])
