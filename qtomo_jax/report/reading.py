"""How a file was understood, as text."""

import math

import numpy as np

from qtomo_jax.errors import Doubt
from qtomo_jax.gate_sets.counts import Counts
from qtomo_jax.gate_sets.products import products_of
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.measurements.observables import Observables, Operators
from qtomo_jax.measurements.optics import Waveplates
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.data import Data
from qtomo_jax.numerics.formatting import basis_labels
from qtomo_jax.report.corrections import corrections
from qtomo_jax.report.terminal import paragraph, printable, table

_MOST_ROWS, _MOST_OUTCOMES = 40, 8


def describe(name: str, data: Data | Counts) -> str:
    if isinstance(data, Counts):
        gates, products = products_of(data.circuits)
        opening = (
            f"{name}: a gate set on {_counted(data.qubits, 'qubit')}, with the gates "
            f"{', '.join(gates)}; {_counted(len(data.circuits), 'circuit')} of up to "
            f"{products.lengths.max():,.0f} gates; {data.counts.sum():,.10g} counts"
        )
        return "\n".join([paragraph("", opening), *(paragraph("Note: ", x) for x in data.notes)])
    members, (settings, outcomes) = math.prod(data.batch_shape), data.measurement.shape
    unknown = unknown_of(data.measurement)
    fitted = KINDS[unknown.kind].describe(unknown.system, unknown.input_dims)
    model = data.noise.describe(float(data.counts.sum()))
    parts = [
        f"{printable(name)}: {_counted(members, 'data set')} of {fitted}; "
        f"{_counted(settings, 'setting')} with {_counted(outcomes, 'outcome')} each; {model}"
    ]
    first = data[(0,) * len(data.batch_shape)] if data.batch_shape else data
    if data.names or data.batch_shape:
        tables = np.asarray(data.counts).reshape(members, settings, outcomes)[:_MOST_ROWS]
        names = data.names or [str(number) for number in range(len(tables))]
        rows = [
            [x, f"{y.any(1).sum():,}", f"{y.sum():,.10g}"]
            for x, y in zip(names, tables, strict=False)
        ]
        last = "counts" if data.noise.counts_events else "weight"
        parts.append(
            _listed(
                [", ".join(data.coordinates) or "data set", "settings with counts", last],
                rows,
                members,
            )
        )
    parts.append("The first data set:\n" * (members > 1) + _settings(first))
    notes = [
        paragraph("Warning: " if isinstance(x, Doubt) else "Note: ", x)
        for x in (*corrections(data), *data.notes)
    ]
    return "\n\n".join([*parts, "\n".join(notes)] if notes else parts)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _listed(header: list[str], rows: list[list[str]], total: int) -> str:
    return table([header, *rows]) + f"\n… and {total - len(rows):,} more" * (total > len(rows))


def _outcome_labels(unknown: Unknown, outcomes: int) -> list[str]:
    labels = basis_labels(unknown.dims) + ["lost"] * unknown.lost_levels
    return labels if len(labels) == outcomes else list(map(str, range(outcomes)))


def _settings(data: Data) -> str:
    measurement, counts = data.measurement, np.asarray(data.counts)
    outcomes, totals = counts.shape[1], counts.sum(1)
    shown = np.flatnonzero(counts.any(1)) if outcomes > 1 else np.arange(len(counts))
    is_of_means = not data.noise.counts_events and not isinstance(measurement, Operators)
    if is_of_means or isinstance(measurement, Observables):
        last = (
            {"shots": totals}
            if data.noise.counts_events
            else {"error": totals.clip(1e-300) ** -0.5}
        )
        columns = {"expectation": (counts[:, 0] - counts[:, 1]) / totals.clip(1e-300), **last}
    elif isinstance(measurement, Operators):
        offsets, scales = measurement.scaling()
        means = offsets + scales * (counts[:, 0] - counts[:, 1]) / totals.clip(1e-300)
        columns = {"mean": means, "error": scales * totals.clip(1e-300) ** -0.5}
    elif 1 < outcomes <= _MOST_OUTCOMES:
        labels = _outcome_labels(unknown_of(measurement), outcomes)
        columns = {str(label): counts[:, place] for place, label in enumerate(labels)}
    else:
        columns = {"counts": totals}
    for title, extra in (("exposure", data.exposure), ("background", data.background)):
        if extra is not None:
            columns[f"{'mean ' * (outcomes > 1)}{title}"] = np.broadcast_to(
                extra, counts.shape
            ).mean(1)

    def label(setting: int) -> str:
        if isinstance(measurement, Waveplates):
            return " ".join(f"{x:z.4g}°" for x in np.degrees(measurement.angles[setting]).round(2))
        return measurement.setting_label(setting)

    rows = [
        [label(int(x)), *(f"{y[x]:,.8g}" for y in columns.values())] for x in shown[:_MOST_ROWS]
    ]
    first = "h1 q1 …" if isinstance(measurement, Waveplates) else "setting"
    return _listed([first, *columns], rows, len(shown))
