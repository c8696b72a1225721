"""What the library raises and warns, and the checks on plain arguments."""

from __future__ import annotations

import contextlib
import contextvars
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterator


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause.

    >>> import qtomo_jax as qtomo
    >>> try:
    ...     qtomo.measurements.pauli(0)
    ... except qtomo.InputError as error:
    ...     print(error)
    qubits: expected a whole number of at least 1, got 0
    """


class FitWarning(UserWarning):
    """A result was returned, but should not be taken at face value.

    >>> import qtomo_jax as qtomo
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=qtomo.FitWarning):
    ...     fit = qtomo.estimate(qtomo.Data(qtomo.measurements.pauli(1, ["Z"]), [[80, 20]]))
    >>> str(fit.status)
    'not unique'
    """


class Doubt(str):
    """A note on some counts that every fit of them repeats as a `FitWarning`."""


_held = contextvars.ContextVar[list[str] | None]("held_warnings", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Within it, `warn` adds to this list and shows nothing."""
    token = _held.set(causes := [])
    try:
        yield causes
    finally:
        _held.reset(token)


@contextlib.contextmanager
def one_warning() -> Iterator[list[str]]:
    """Whatever is warned of within it becomes one warning, or a part of the refusal."""
    with held_warnings() as causes:
        try:
            yield causes
        except InputError as error:
            error.args = (". ".join([str(error), *dict.fromkeys(causes)]),)
            raise
    if causes:
        warn(". ".join(dict.fromkeys(causes)))


def warn(cause: str) -> None:
    """A `FitWarning` that points at the line from which the library was called."""
    if (causes := _held.get()) is not None:
        return causes.append(cause)
    ours = os.path.dirname(__file__) + os.sep, contextlib.__file__
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(cause, FitWarning, stacklevel=level)


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, accepting whole floats such as 1e5."""
    if hasattr(value, "item") and getattr(value, "shape", None) == ():
        value = value.item()  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= least:
            return int(number)
    raise InputError(f"{name}: expected a whole number of at least {least}, got {value!r}")


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}: expected one of {', '.join(choices)}; got {value!r}")
    return value


def check_confidence(confidence: object) -> float:
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise InputError(f"confidence: expected a number between 0 and 1, got {confidence!r}")
    return float(confidence)


def shortened(text: str) -> str:
    """A user's text, quoted for a message."""
    return repr(text if len(text) <= 60 else text[:60] + "…")
