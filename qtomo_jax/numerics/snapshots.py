"""The values of all the variables that a user's code can reach, to tell whether any has changed.

This is much quicker than tracing the code again, and does not run it.
"""

import dis
import enum
import re
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from qtomo_jax.numerics.tracing import value_key

_MOST_OBJECTS = 5000
# Code of these modules gives the same for the same arguments, but for the names in `_INDIRECT`.
_PURE = {"qtomo_jax", "jax", "jaxlib", "jaxtyping", "equinox", "optax", "numpyro", "numpy"}
_PURE |= {"builtins", "math", "cmath", "functools", "itertools", "operator", "collections"}
_PURE |= {"abc", "dataclasses", "enum", "types", "typing"}
# These may read a file, a clock or the environment.
_IMPURE = {"scipy", "pandas", "h5py", *sys.stdlib_module_names} - _PURE
_PLAIN = (type(None), int, float, complex, str, bytes, range, enum.Enum, np.dtype, np.generic)
# With these, code reaches values that no walk over its variables would find.
_INDIRECT = re.compile(
    r"globals|eval|exec|open|input|__import__|read|load.*|.*from(file|txt|regex)|memmap|random"
)


class _OpaqueError(Exception):
    """An object may hold a value that cannot be seen."""


def snapshot(root: Any) -> list[Any] | None:
    """A list that is equal to an earlier one only if nothing has changed; None if in doubt."""
    marks: list[Any] = []
    seen: dict[int, tuple[int, Any]] = {}  # each object is kept, so that its id stays its own
    waiting = [root]
    try:
        while waiting:
            if len(marks) > _MOST_OBJECTS or len(waiting) > _MOST_OBJECTS:
                return None
            if isinstance(item := waiting.pop(), _PLAIN):
                marks.append((type(item), item))
            elif id(item) in seen:
                marks.append(seen[id(item)][0])
            else:
                seen[id(item)] = len(seen), item
                mark, parts = _opened(item)
                marks.append((type(item), mark, len(parts)))
                waiting += parts
    except _OpaqueError:
        return None
    return marks


def _opened(item: Any) -> tuple[Any, list[Any]]:
    """What identifies an object, and the objects that it holds."""
    is_odd = isinstance(item, np.ndarray) and (type(item) is not np.ndarray or item.dtype.hasobject)
    if isinstance(item, Tracer) or is_odd or _INDIRECT.fullmatch(_name_of(item)):
        raise _OpaqueError
    if isinstance(item, np.ndarray | jax.Array):
        return value_key(item), []
    if isinstance(item, types.FunctionType):
        return item.__code__, list(_variables(item))
    if isinstance(item, types.ModuleType):
        return item, [] if _is_library(item.__name__) else _attributes(item)
    if isinstance(item, type):
        return item, [] if _is_library(item.__module__) else [*item.__bases__, *_attributes(item)]
    if isinstance(item, types.MethodType):
        return None, [item.__func__, item.__self__]
    if isinstance(item, property):
        return None, [item.fget]
    if isinstance(item, staticmethod | classmethod):
        return None, [item.__func__]
    if isinstance(item, dict):
        return None, [type(item), getattr(item, "__dict__", None), *item, *item.values()]
    if isinstance(item, tuple | list | set | frozenset):
        return None, [type(item), getattr(item, "__dict__", None), *item]
    if isinstance(item, jax.stages.Wrapped | jax.numpy.ufunc):
        return item, [getattr(item, "__wrapped__", None)]
    if isinstance(item, types.BuiltinFunctionType | np.ufunc):
        return item, [getattr(item, "__self__", None)]
    if not hasattr(item, "__dict__") or getattr(item, "__slots__", ()):
        raise _OpaqueError
    # A partial function keeps what it was given outside its dictionary.
    return None, [
        type(item),
        vars(item),
        *(getattr(item, x, None) for x in ("func", "args", "keywords")),
    ]


def _is_library(module: str | None) -> bool:
    if (package := (module or "").partition(".")[0]) in _IMPURE or module == "numpy.random":
        raise _OpaqueError
    return package in _PURE


def _name_of(item: Any) -> str:
    return item.__name__ if isinstance(item, types.FunctionType | types.BuiltinFunctionType) else ""


def _attributes(owner: Any) -> list[Any]:
    """Less Python's own bookkeeping, but with special methods such as `__call__`."""
    return [
        value
        for name, value in vars(owner).items()
        if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc_"))
    ]


def _variables(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # it has no value yet
            yield None
    if _is_library(function.__globals__.get("__name__")):
        return
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    for name in _names(function.__code__):
        if _INDIRECT.fullmatch(name):
            raise _OpaqueError
        yield function.__globals__.get(name)


def _names(code: types.CodeType) -> Iterator[str]:
    if dis.opmap["IMPORT_NAME"] in code.co_code[::2]:
        raise _OpaqueError
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
