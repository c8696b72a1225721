"""Whether a column of times holds each row's counting time, or the time at which it was taken."""

import re

import numpy as np

from qtomo_jax.errors import Doubt
from qtomo_jax.io.interpreter.columns import Columns
from qtomo_jax.measurements import Measurement

_OF_EXPOSURES = re.compile("expos|durat|integ|count")
_LEAST_READINGS, _LARGEST_DIMENSION = 4, 16
_FIRST_DATE = 1e8  # in seconds since 1970


def settle_clock(
    columns: Columns, measurement: Measurement, members: np.ndarray, effects: np.ndarray
) -> None:
    """Drop the column of times if it says when each row was taken, and not for how long.

    The counts are fitted with the times as exposures and without, and a much better fit decides.
    For each row, `members` numbers its data set and `effects` its effect in the measurement.
    """
    title = columns["time"].shown
    if columns["time"].is_chosen or _OF_EXPOSURES.search(title.lower()):
        return
    first = members == members[0]
    times, counts = columns.numbers("time")[first], columns.numbers("counts")[first]
    steps, as_exposure = np.diff(times), "--column time=NUMBER makes it the counting time"
    if len(np.unique(times)) < _LEAST_READINGS:
        return
    rises = bool((steps >= 0).all())
    # In any order, a clock's readings hardly repeat, and zero marks what was not measured.
    if not rises and (times.min() <= 0 or len(np.unique(times)) < 0.9 * len(times)):
        return
    is_clock = True if times.min() <= 0 or times.min() > _FIRST_DATE else None
    if "outcome" in columns and columns["counts"].parts:  # a row's outcomes share its time
        is_clock, rises = bool(is_clock), False
    if is_clock is None and measurement.dim <= _LARGEST_DIMENSION:
        rows = np.asarray(measurement.effects()).reshape(-1, measurement.dim**2)[effects[first]]
        timed, untimed = _misfit(rows, counts, times), _misfit(rows, counts, np.ones_like(times))
        if max(timed, untimed) > 25 + 3 * min(timed, untimed):
            is_clock = untimed < timed
    if is_clock is None and rises:
        is_clock = steps.max() <= 2 * steps.min()
        remedy = as_exposure if is_clock else "--column time=none ignores it"
        columns.notes.append(
            Doubt(
                f"{title!r} only ever rises, and the counts do not tell whether it is a clock or "
                f"the counting time. It was taken for the {'former' if is_clock else 'latter'}; "
                f"{remedy}."
            )
        )
    if is_clock:
        columns.drop("time", f"it reads like a clock; {as_exposure}")


def _misfit(effects: np.ndarray, counts: np.ndarray, times: np.ndarray) -> float:
    """χ² at the positive matrix nearest to linear inversion."""
    dim = round(effects.shape[1] ** 0.5)
    matrix = np.linalg.lstsq(effects.conj(), counts / times)[0].reshape(dim, dim)
    values, vectors = np.linalg.eigh(matrix)
    means = times * np.real(
        effects.conj() @ ((vectors * values.clip(0)) @ vectors.conj().T).ravel()
    )
    means *= counts.sum() / max(means.sum(), 1e-300)
    return float(((counts - means) ** 2 / np.maximum(np.maximum(counts, means), 1)).sum())
