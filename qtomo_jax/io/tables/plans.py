"""Shot plans: tables of settings that `read` accepts once their counts are filled in."""

from typing import Any, NamedTuple

import numpy as np

from qtomo_jax.io.interpreter.angles import statement
from qtomo_jax.io.interpreter.columns import Columns
from qtomo_jax.io.interpreter.fields import Field, Fields
from qtomo_jax.io.interpreter.roles import give_roles
from qtomo_jax.io.interpreter.settings import NAMED_SETTING, read_settings
from qtomo_jax.io.interpreter.titles import PAULI
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.sheets import csv_text
from qtomo_jax.io.sources import named_errors
from qtomo_jax.io.tables.grid import check_format, split_text
from qtomo_jax.io.tables.header import from_grid
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.measurements.optics import Waveplates
from qtomo_jax.measurements.tensor import Subset
from qtomo_jax.numerics.formatting import basis_labels
from qtomo_jax.storage.files import FilePath, decode, read_bytes


class Plan(NamedTuple):
    """`name` is that of a measurement whose settings have no labels of their own."""

    measurement: Measurement
    shots: np.ndarray | None = None
    name: str = ""


def read_plan(path: FilePath, options: ReadOptions) -> Plan:
    """The settings that a table lists, and their shots if it has that column."""
    text, _ = decode(read_bytes(path), str(path))
    check_format(text, str(path))
    with named_errors(str(path)):
        fields = Fields.of(from_grid(split_text(text, str(path)), needs_counts=False), options)
        give_roles(fields)
        is_whole = "counts" not in fields if fields.plates else fields.kind == "bases"
        if is_whole and "outcome" not in fields:
            fields.all.append(Field("", np.zeros((), int), (), role="outcome"))
        columns = Columns.of_rows(fields)
        measurement, places, outcomes, _ = read_settings(columns)
        listed, shots = np.array(list(dict.fromkeys(places))), None
        if "shots" in columns:
            shots = np.zeros(measurement.shape)
            np.add.at(shots, (places, outcomes), columns.numbers("shots", signed=False))
            shots = shots.max(1)[listed]  # a setting's shots stand beside each of its outcomes
    if not np.array_equal(listed, np.arange(measurement.shape[0])):
        measurement = Subset(measurement, listed)  # pyright: ignore[reportArgumentType]
    named = "setting" in columns and NAMED_SETTING.fullmatch(columns["setting"].cells[0])
    return Plan(measurement, shots, named[1] if named else "")


def setting_columns(plan: Plan) -> tuple[list[str], list[list[Any]]]:
    """The header and the cells that name each setting."""
    measurement, places = plan.measurement, np.arange(plan.measurement.shape[0])
    if isinstance(measurement, Waveplates):
        header = [f"{kind}{i + 1}" for i in range(len(measurement.dims)) for kind in "hq"]
        return header, [[float(f"{x:.10g}") for x in row] for row in np.degrees(measurement.angles)]
    labels = [measurement.setting_label(int(place)) for place in places]
    if measurement.shape[1] == 1 or PAULI.fullmatch(labels[0]):
        return ["setting"], [[label] for label in labels]
    places = measurement.settings if isinstance(measurement, Subset) else places
    return ["setting"], [[f"{plan.name}/{place}"] for place in places]


def plan_text(plan: Plan, shots: np.ndarray, counts: np.ndarray | None = None) -> str:
    """The settings that have shots, with their counts or with blanks for them."""
    header, settings = setting_columns(plan)
    table = np.full(plan.measurement.shape, "") if counts is None else counts.astype(int)
    used = [([*settings[i], int(shots[i])], table[i].tolist()) for i in np.flatnonzero(shots)]
    if NAMED_SETTING.fullmatch(str(settings[0][0])):
        columns = ["outcome", "counts"]
        rows = [[*start, *entry] for start, row in used for entry in enumerate(row)]
    else:
        columns = (
            ["counts"]
            if table.shape[1] == 1
            else [f"n{x}" for x in basis_labels(plan.measurement.dims)]
        )
        rows = [start + row for start, row in used]
    is_plates = isinstance(plan.measurement, Waveplates)
    stated = statement(plan.measurement.convention) if is_plates else ""  # pyright: ignore[reportAttributeAccessIssue]
    return f"# qtomo plan format 1\n{stated}" + csv_text([*header, "shots", *columns], rows)
