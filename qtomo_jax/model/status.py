"""How each fit ended, in a form that compiled code can return."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from qtomo_jax.errors import one_of
from qtomo_jax.numerics.arrays import Module
from qtomo_jax.runtime.placement import is_placed, placed_like
from qtomo_jax.runtime.staging import is_traced, namespace, on_host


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

    Args:
        status: One of those words or its number, or an array of them.

    >>> status = Status(["converged", "no data"])
    >>> (status == "no data").tolist(), str(status[0])
    ([False, True], 'converged')
    """

    code: Int[Array, "*batch"]

    def __init__(self, status: str | ArrayLike | list = "converged") -> None:
        if not is_traced(status) and not _are_codes(status):
            status = np.vectorize(_code_of, [int])(np.asarray(status, object))
        self.code = jnp.asarray(namespace(status).asarray(status, np.int32))

    def __eq__(self, other: Any) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        own, given = on_host((self, other if isinstance(other, Status) else Status(other)))
        return _on_device(own.code == given.code, self.code)

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self == other)

    def __getitem__(self, index: Any) -> "Status":
        return Status(np.asarray(self.code)[index] if not is_traced(self) else self.code[index])

    def tolist(self) -> str | list:
        """The status in words.

        Returns:
            One word, or lists of words that are nested as the batch is.
        """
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
            return str(self.tolist())
        tally = np.bincount(np.ravel(self.code))
        return ", ".join(f"{count:,} {NAMES[code]}" for code, count in enumerate(tally) if count)

    def __repr__(self) -> str:
        return f"Status({self})"


def _on_device(array: Any, model: Any = None) -> Array:
    """An eager JAX operation would compile, so statuses are compared on the host and put back."""
    if is_traced(array):
        return array
    return placed_like(array, model) if is_placed(model) else jax.device_put(array)


def _are_codes(status: Any) -> bool:
    array = np.asarray(status)
    return array.dtype.kind in "iu" and bool(((array >= 0) & (array < len(NAMES))).all())


def _code_of(name: str) -> int:
    return NAMES.index(one_of("status", name, NAMES))


def is_void(status: Status) -> Bool[Array, "*batch"]:
    """Whether ρ is only a placeholder."""
    code = on_host(status.code)
    return (code == Code.NO_DATA.value) | (code == Code.INVALID.value)


def worst(*conditions: tuple[Any, Any]) -> Status:
    """The most severe of the (applies, code) pairs that apply."""
    severity = jnp.int32(0)
    for applies, code in conditions:
        own = _SEVERITIES[code] if isinstance(code, int) else jnp.asarray(_SEVERITIES)[code]
        severity = jnp.maximum(severity, jnp.where(applies, own, 0))
    return Status(jnp.asarray(_BY_SEVERITY)[severity])
