"""Rows of counts, added up into the `Data` of a state, a channel or a detector."""

import math
import shlex
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from qtomo_jax.errors import Doubt, InputError
from qtomo_jax.io.interpreter.clocks import settle_clock
from qtomo_jax.io.interpreter.columns import Columns, Rows
from qtomo_jax.io.interpreter.inputs import read_detector, read_inputs
from qtomo_jax.io.interpreter.settings import is_a_share, read_settings
from qtomo_jax.io.interpreter.sweeps import Batch, note_repeats
from qtomo_jax.io.interpreter.titles import LOST, role_of, time_unit
from qtomo_jax.io.labelled import ROW, combined, is_text
from qtomo_jax.io.registers import Placed, postselection_notes
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements import accidentals
from qtomo_jax.measurements.base import built_in
from qtomo_jax.measurements.processes import process
from qtomo_jax.model.data import MOST_FREQUENCY, Data

_Values = Float[np.ndarray, " rows"]
_INTENSITIES = (
    "The values are not whole numbers. They were taken for intensities, and each probe's were "
    "divided by their sum."
)


def read_counts(columns: Columns, kind: str, batch: Batch) -> Data:
    options = columns.options
    if options.selection and (kind != "state" or "background" in columns):
        raise InputError(
            "qubits and postselect need the Pauli settings of a state, with no background"
        )
    placed = {"state": _of_state, "channel": _of_channel, "detector": _of_detector}[kind](
        columns, batch
    )
    measurement, counts = placed.measurement, _counts(columns)
    check_entries("the counts", *(shape := (batch.size, *measurement.shape)))
    places = (batch.members.astype(int) * shape[1] + placed.settings) * shape[2] + placed.outcomes
    places[placed.settings < 0] = math.prod(shape)

    def total(values: _Values | None = None) -> Float[np.ndarray, "members settings outcomes"]:
        return np.bincount(places, values, math.prod(shape) + 1)[:-1].reshape(shape).astype(float)

    table, listed = total(counts), total()
    notes = placed.notes + postselection_notes(options.selection, placed, counts)
    if shape[2] == 2 and is_a_share(columns):
        whole = total(columns.numbers("shots", signed=False)) if "shots" in columns else listed
        table += (whole - table)[..., ::-1]
        notes.append("Only one outcome is listed, and the other was taken to have the rest.")
    if kind == "detector" and (table % 1).any() and "shots" not in columns:
        table /= np.where((sums := table.sum(-1, keepdims=True)) > 0, sums, 1)
        notes.append(_INTENSITIES)
    if shape[2] > 1 and "shots" in columns and not options.selection:
        seen = table.sum(-1)[batch.members, placed.settings]
        if (short := seen < 0.99 * columns.numbers("shots")).any():
            label = measurement.setting_label(int(placed.settings[short.argmax()]))
            notes.append(f"Setting {label} has fewer counts than shots. Is an outcome missing?")
    exposure, background = _exposure(columns, counts, total, listed), _background(columns)
    has_repeats = listed.max() > 1
    if options.selection:
        has_repeats = combined(
            batch.members, *(x.codes for x in columns.each("setting", "outcome"))
        ).max() + 1 < len(columns)
    note_repeats(columns, batch, bool(has_repeats))
    tables = {
        "counts": table,
        "exposure": exposure,
        "background": None if background is None else total(background),
    }
    shaped: Any = {
        name: x if x is None else x.reshape(batch.shape + shape[1:]) for name, x in tables.items()
    }
    return Data(
        measurement, **shaped, **batch.labels, notes=list(dict.fromkeys(notes + columns.notes))
    )


def _of_state(
    columns: Columns, batch: Batch, members: Rows | None = None, count: int = 1
) -> Placed:
    placed = read_settings(columns, batch.size * count)
    if columns.options.selection:
        for column in columns.each("time", "intensity"):
            column.role = (
                column.role
                if role_of(columns["counts"].title) is None and column.role == "time"
                else "ignored"
            )
    elif "time" in columns and len(columns["time"].cells) > 1:
        effects = placed.settings * placed.measurement.shape[1] + placed.outcomes
        settle_clock(
            columns, placed.measurement, batch.members if members is None else members, effects
        )
    if members is None:
        _check_pair(columns, placed, batch)
    return placed


def _of_detector(columns: Columns, batch: Batch) -> Placed:
    return read_detector(columns)


def _of_channel(columns: Columns, batch: Batch) -> Placed:
    inputs, prepared = read_inputs(columns)
    is_lost, count = _lost_rows(columns), len(inputs.labels)
    found = _of_state(columns, batch, batch.members.astype(int) * count + prepared, count)
    settings, outcomes = found.measurement.shape

    return Placed(
        process(inputs, found.measurement, lost=bool(is_lost.any())),
        prepared * settings + found.settings,
        np.where(is_lost, outcomes, found.outcomes),
        found.notes,
    )


def _lost_rows(columns: Columns) -> Bool[np.ndarray, " rows"]:
    """Those rows get an outcome that their setting's reader accepts."""
    if "outcome" not in columns:
        return np.zeros(len(columns), bool)
    outcome = columns["outcome"]
    is_lost = np.array([LOST.fullmatch(x) is not None for x in outcome.cells])[outcome.codes]
    if is_lost.all():
        raise InputError("every outcome is lost, so there is no channel to fit")
    if is_lost.any():
        settings = columns["setting"].codes if "setting" in columns else np.zeros(len(columns), int)
        seen = np.full(settings.max() + 1, outcome.codes[np.argmin(is_lost)])
        seen[settings[~is_lost]] = outcome.codes[~is_lost]
        codes = np.where(is_lost, seen[settings], outcome.codes)
        columns.replace([outcome], [outcome.with_cells(outcome.cells, codes)])
    return is_lost


def _check_pair(columns: Columns, placed: Placed, batch: Batch) -> None:
    """A gate's inputs and outputs look like two photons, in the partial transpose of a state."""
    setting, (settings, outcomes) = (
        next(iter(columns.each("setting")), None),
        placed.measurement.shape,
    )
    dim = placed.measurement.dim
    if (
        not setting
        or len(setting.parts) != 2
        or setting.is_chosen
        or outcomes > 1
        or dim not in (4, 16)
        or settings < dim**2
    ):
        return
    first = batch.members == batch.members[0]
    effects = np.asarray(built_in(placed.measurement).dense_effects()).reshape(settings, -1).conj()
    matrix = np.linalg.lstsq(effects[placed.settings[first]], columns.numbers("counts")[first])[0]
    matrix, side = (
        matrix.reshape(dim, dim) / max(matrix.reshape(dim, dim).trace().real, 1e-300),
        math.isqrt(dim),
    )
    choi = matrix.reshape([side] * 4).swapaxes(0, 2).reshape(dim, dim)
    as_state, as_gate = (np.linalg.eigvalsh(x).clip(max=0).sum() for x in (matrix, choi))
    if as_state < -0.1 and as_gate > as_state / 4:
        one, other = (shlex.quote(x.removeprefix("column ")) for x in setting.parts)
        raise InputError(
            "no state of photons gives these counts, but a gate does. Name its inputs, as in "
            "--column "
            f"input={one}. If it is a state, R and L differ between the photons, and --column "
            f"setting={one} --column setting={other} reads it as it stands"
        )


def _counts(columns: Columns) -> _Values:
    """Frequencies are multiplied by their shots. Beside counts, shots are only a total."""
    column = columns["counts"]
    is_wide = (
        bool(column.parts)
        and "outcome" in columns
        and columns["outcome"].is_coordinate
        and ROW not in columns["outcome"].axes
    )
    if is_wide and is_text(column.values) and "" in column.cells:
        is_blank = (column.codes == column.cells.index("")).reshape(-1, len(column.parts))
        if is_blank.all(1).any():
            columns.fail(
                is_blank.all(1).argmax() * len(column.parts),
                "this row has no counts; write 0 if none was seen",
            )
        columns.notes.append("A blank cell was read as a count of zero.")
    if is_wide and "background" in columns:
        columns.notes.append("The background of a row was taken to apply to each of its outcomes.")
    counts = columns.numbers("counts", blank=0 if is_wide else None)
    if "shots" in columns and counts.max() < MOST_FREQUENCY and not columns["counts"].is_index:
        return counts * columns.numbers("shots", signed=False)
    return counts


def _exposure(
    columns: Columns, counts: _Values, total: Any, listed: np.ndarray
) -> np.ndarray | None:
    if columns.options.selection:
        return None
    for column in columns.each("intensity", "time"):
        if column.role == "intensity" and column.title.lower() != "intensity":
            columns.notes.append(
                f"{column.shown!r} was read as the source's brightness, which scales the exposure."
            )
        elif column.role == "time" and len(column.cells) > 1:
            columns.notes.append(
                f"{column.shown!r} is each row's counting time (--column time=none ignores it)."
            )
    if roles := [role for role in ("time", "intensity") if role in columns]:
        times = np.prod([columns.numbers(role, signed=False) for role in roles], axis=0)
        if (unexposed := (times == 0) & (counts != 0)).any():
            columns.fail(
                int(np.argmax(unexposed)),
                f"there are counts, but the {' or the '.join(roles)} is 0",
            )
        # An outcome that a listed setting leaves out, in one run or in all, was exposed as well.
        times, fewest = total(times), np.where(listed > 0, listed, np.inf).min(-1, keepdims=True)
        in_every_run = (listed > 0) & (fewest == listed.max(-1, keepdims=True))
        return np.where(in_every_run, times, times.max(-1, keepdims=True))
    if listed.shape[2] == 1 and "shots" in columns:
        return total(columns.numbers("shots", signed=False))
    if listed.shape[2] > 1 or (listed == listed.flat[0]).all():
        return None
    if listed.max() > 1:
        columns.notes.append(
            "A projector that is listed several times was counted for as many periods."
        )
    return listed


def _background(columns: Columns) -> _Values | None:
    """As it is listed, or else the accidentals that the singles and the window give."""
    singles = columns.each("singles")
    has_time = "time" in columns or columns.options.time is not None
    is_known = len(singles) > 1 and "window" in columns and "outcome" not in columns
    if "background" in columns or not is_known:
        for column in columns.each("singles", "window"):
            column.role = None
        return (
            columns.numbers("background", blank=0, signed=False)
            if "background" in columns
            else None
        )
    unit = time_unit(columns["window"].title, None)
    if (
        unit is None
        or not has_time
        or ("time" in columns and time_unit(columns["time"].title) is None)
    ):
        columns.notes.append(
            Doubt(
                "The accidentals were not modelled, as they need the counting time, and the unit "
                "of "
                "the window in its title, as in 'window (ns)'. --column window=none leaves them "
                "out."
            )
        )
        return None
    seconds = columns.options.time or columns.numbers("time") * time_unit(columns["time"].title)
    columns.notes.append(
        "Accidentals from the singles and the window are part of the model (--column window=none "
        "leaves them out)."
    )
    each = np.stack([columns.numbers(x, signed=False) for x in singles], -1)
    return np.asarray(accidentals(each, columns.numbers("window", signed=False) * unit, seconds))
