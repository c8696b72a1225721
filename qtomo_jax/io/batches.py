"""The parts of one file as one batch, and one member of it."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import numpy as np

from qtomo_jax.channels.libraries import UNLIKE_WIRES
from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.labelled import listed
from qtomo_jax.io.numbers import parse_number
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import built_in
from qtomo_jax.measurements.joined import Joined
from qtomo_jax.model.data import Data, clouds, replace


def by_measurement(parts: list[Data]) -> list[Data]:
    """Single data sets, gathered into a batch for each measurement."""
    groups: list[list[Data]] = []
    for part in parts:
        same = (x for x in groups if eqx.tree_equal(x[0].measurement, part.measurement))
        if (group := next(same, None)) is None:
            groups.append(group := [])
        group.append(part)
    return [
        x[0] if len(x) == 1 else _batch(x[0].measurement, [y.counts for y in x], x) for x in groups
    ]


def as_one_batch(parts: list[Data]) -> Data:
    """Where the measurements differ, each member has counts in its own settings alone."""
    if len(groups := by_measurement(parts)) == 1:
        return groups[0]
    if len({built_in(part.measurement).unknown().kind for part in parts}) > 1:
        raise InputError(
            "this run holds both states and channels, which cannot be one batch. Choose one with "
            "dataset=; qtomo fit reads them all"
        )
    members: list[Any] = [built_in(part.measurement) for part in parts]
    if len({x.unknown().wires for x in members}) > 1:
        members = [dataclasses.replace(x, wires=UNLIKE_WIRES) for x in members]
    if len({x.unknown() for x in members}) > 1:
        sizes = ", ".join(f"{(x.names or '?')[0]} has {len(x.measurement.dims)}" for x in parts)
        raise InputError(
            f"the parts of this run have different numbers of qubits ({sizes}), so they cannot be "
            "one batch. Choose one with dataset=; qtomo fit reads them all"
        )
    joined = Joined(tuple(members))
    check_entries("the counts", len(parts), *joined.shape)
    counts, first = np.zeros((len(parts), *joined.shape)), 0
    for table, part in zip(counts, parts, strict=True):
        table[first : (first := first + len(part.counts))] = part.counts
    return _batch(joined, counts, parts)


def _batch(measurement: Any, counts: Any, parts: list[Data]) -> Data:
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    names = [name for part in parts for name in part.names or ()]
    shared = [x for x in parts[0].coordinates if all(x in part.coordinates for part in parts)]
    coordinates = {x: np.array([part.coordinates[x] for part in parts]) for x in shared}
    tables: Any = {
        name: np.array([np.broadcast_to(getattr(x, name), x.counts.shape) for x in parts])
        for name in ("exposure", "background")
        if getattr(parts[0], name) is not None and parts[0].counts.shape == measurement.shape
    }
    data = Data(
        measurement,
        np.array(counts),
        names=names or None,
        notes=list(notes),
        coordinates=coordinates,
        **tables,
    )
    return replace(data, _clouds=clouds(parts[0]))


def chosen_member(parts: list[Data], wanted: Any) -> tuple[int, Data]:
    """By its name, or failing that by its number; and which of the parts it is from."""
    members = [(i, x, j) for i, x in enumerate(parts) for j in range(math.prod(x.batch_shape))]
    names = [x.names[j] if x.names else str(number) for number, (_, x, j) in enumerate(members)]
    number = parse_number(str(wanted), ".") if "." in str(wanted) else None
    if isinstance(wanted, str) and wanted in names:
        wanted = names.index(wanted)
    elif number is not None and number in (values := [parse_number(x, ".") for x in names]):
        wanted = values.index(number)
    if not str(wanted).isdecimal() or len(str(wanted)) > 9 or int(wanted) >= len(members):
        known = listed(list(map(shortened, names)))
        raise InputError(f"dataset: expected one of {known}, or its number from 0; got {wanted!r}")
    part, data, place = members[int(wanted)]
    return part, data[np.unravel_index(place, data.batch_shape)] if data.batch_shape else data
