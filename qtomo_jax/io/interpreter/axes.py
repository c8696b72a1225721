"""Axes that have no name or no labels: which variables lie along them, and what they run over."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from qtomo_jax.errors import Doubt, InputError
from qtomo_jax.io.interpreter.choices import choose
from qtomo_jax.io.interpreter.effects import number_the_operators
from qtomo_jax.io.interpreter.fields import LABELS, Field, Fields
from qtomo_jax.io.interpreter.labels import kind_of, width_of
from qtomo_jax.io.interpreter.roles import index_of
from qtomo_jax.io.labelled import ROW, cell_text, factorised, is_text
from qtomo_jax.limits import MAX_KET_QUBITS

_NAME_THEM = "--settings names another order, as in ZXY, XX,XY,… or HVDARL."
_NEEDED = ("time", "intensity", "background", "error", "signal")


def arrange(fields: Fields[Field], main: list[Field]) -> None:
    """Give every variable the axes of the `main` ones, or leave it out."""
    first, numbers = main[0], itertools.count(1)
    first.axes = tuple(x or f"axis {next(numbers)}" for x in first.axes)
    if len(set(first.axes)) < len(first.axes) or not first.size:
        raise InputError(f"{first.shown!r} is empty, or has one axis twice. {fields.listing()}")
    pairs = zip(first.axes, first.shape, strict=True)
    fields.all += [index_of(x, n) for x, n in pairs if str(x).startswith("axis ")]
    choose(fields, axes=True)
    number_the_operators(fields, first)
    order = {"outcome": 0, "setting": 1, "input": 2, "probe": 2}
    for field in sorted(fields.all, key=lambda x: order.get(str(x.role), 3)):
        if field is not first and not _align(fields, field, first):
            _leave_out(fields, field, first)
    _name_places(fields, first)
    labels = [x for x in (*fields.each(*LABELS), *fields.plates) if x not in main]
    for index in [x for x in fields.all if x.is_index and len(x.axes) == 1 and x.axes != (ROW,)]:
        if any(index.axes[0] in _spans(x) for x in labels if x is not index):
            if index.role not in LABELS or len(fields.each(index.role)) > 1:
                fields.all.remove(index)
        elif index.role is None and first.role in ("counts", "expectation"):
            index.role = "dataset" if index.size > 1 or index.axes == first.axes[:1] else None


def assumed_order(first_labels: Sequence[str], are_more: bool) -> str:
    order = ", ".join(x.replace(" ", "") for x in first_labels) + ", …" * are_more
    return (
        f"The array names no settings. They were taken to be in the order {order}, with the "
        f"outcome +1 first and the first qubit as the highest bit. {_NAME_THEM}"
    )


def _spans(field: Field) -> set[str | None]:
    return {x for x, n in zip(field.axes, field.shape, strict=True) if n > 1 or field.size == 1}


def _align(fields: Fields[Field], field: Field, main: Field) -> bool:
    """Name a variable's axes after those of `main` that have their lengths."""
    if field.shape != main.shape and isinstance(field.values, np.ndarray):
        kept = [i for i, n in enumerate(field.shape) if n > 1 or field.axes[i]]
        field.values = field.values.reshape([field.shape[i] for i in kept])
        field.axes = tuple(field.axes[i] for i in kept)
    sizes = dict(zip(main.axes, main.shape, strict=True))
    choices = [
        [x for x in sizes if sizes[x] == size and axis in (None, x)]
        for axis, size in zip(field.axes, field.shape, strict=True)
    ]
    products = itertools.islice(itertools.product(*choices), 1000)
    found = [x for x in products if len(set(x)) == len(x)]
    are_letters = field.role in LABELS and len(field.shape) == 2 and is_text(field.values)
    is_by_qubit = not found or (field.kind == "bases" and "outcome" not in fields)
    if are_letters and is_by_qubit and field.width == 1 and main.role != "outcome":
        words = np.array(list(map(cell_text, np.asarray(field.values).tolist())), object)
        joined = dataclasses.replace(field, values=words, axes=field.axes[:1])
        fields.replace([field], [joined])
        return _align(fields, joined, main) or _leave_out(fields, joined, main)
    if found:
        field.axes = _likeliest(fields, field, main, found) if found[1:] else found[0]
    return bool(found)


def _likeliest(fields: Fields[Field], field: Field, main: Field, found: list[tuple]) -> tuple:
    """Among axes of equal length. Those that are free run over inputs, settings and outcomes."""
    found = [x for x in found if list(x) == sorted(x, key=main.axes.index)] or found
    if field.role not in LABELS:
        settings = [x.axes for x in fields.each("setting") if x.axes in found]
        return (settings or found[-2:] if field.role in _NEEDED else found)[0]
    if chosen := [x.axes for x in fields.each(field.role) if x.is_index and x.axes in found]:
        return chosen[0]
    taken = [x.axes for x in fields.all if x.role in LABELS or x.is_chosen]
    if fields.kind == "bases" and "outcome" not in fields and main.shape[-1] == 2**fields.qubits:
        taken.append(main.axes[-1:])
    if len(found := [x for x in found if x not in taken] or found[-1:]) == 1:
        return found[0]
    rivals = [x for x in fields.each(*LABELS) if (x.axes, x.shape) == (field.axes, field.shape)]
    doubt = f"{field.shown!r} could label {' or '.join(x[0] for x in found)} of {main.shown!r}"
    advice = f"--column {field.role}='{found[0][0]}'"
    if any(x.role != field.role for x in rivals):
        raise InputError(f"{doubt}. Name the axis, as in {advice}")
    chosen = found[-len(rivals) :][0]
    fields.notes.append(f"{doubt}. It was taken for {chosen[0]}; {advice} changes that.")
    return chosen


def _leave_out(fields: Fields[Field], field: Field, main: Field) -> bool:
    """What fits no axis may still list every entry, or the labels of one qubit."""
    fields.all.remove(field)
    values = np.asarray(field.values) if field.role and field.size <= main.size else np.zeros(0)
    flat = values.ravel("F" if fields.source.is_matlab and len(main.shape) == 1 else "C")
    if len(flat) == main.size and None in field.axes:
        fields.all.append(
            dataclasses.replace(field, values=flat.reshape(main.shape), axes=main.axes)
        )
    elif field.role in ("setting", "input") and is_text(values) and kind_of(field.cells, 1):
        names = getattr(fields.options, option := f"{field.role}s") or list(map(cell_text, flat))
        fields.options = dataclasses.replace(fields.options, **{option: names})
    elif field.is_chosen or field.role in _NEEDED:
        raise InputError(
            f"{field.shown!r} has the shape {field.shape}, which does not go with {main.shown!r} "
            f"of {main.shape}. --column {field.role}=none ignores it"
        )
    elif not field.is_index:
        fields.unused.append(field.name or field.title)
    return True


def _name_places(fields: Fields[Field], main: Field) -> None:
    """Find the axes that run over the inputs, settings and outcomes, where these have no labels."""
    options, is_detector = fields.options, bool(fields.each("probe", "x"))
    names = {"input": options.inputs, "setting": options.settings or ["XYZ"], "outcome": ["01"]}
    lacks = {
        "input": options.inputs and not fields.each("input", "probe"),
        "setting": "setting" not in fields and not fields.plates and not is_detector,
        "outcome": main.role == "counts" and "outcome" not in fields and not fields.plates,
    }
    has_bases = (fields.kind or kind_of(names["setting"])) == "bases" and not is_detector
    roles = [x for x in names if lacks[x] and (x != "outcome" or has_bases)]
    taken = {x for y in fields.each(*LABELS, "counter") if y is not main for x in _spans(y)} - {ROW}
    slots = [x for x in fields.each(None) if x.is_coordinate and len(x.axes) == 1]
    slots = [
        x for x in slots if x.axes[0] not in taken and (x.is_index or x.kind in ("codes", "bits"))
    ]
    slots = [x for x in slots if len(x.cells) > 1 and (main.role == "counts" or x.size < 2**20)]
    slots = sorted(slots, key=lambda x: main.axes.index(x.axes[0]))
    codes = [factorised(np.asarray(x.values))[1] for x in slots]
    sizes, is_named = [int(x.max()) + 1 for x in codes], options.settings or options.inputs
    for run, lengths in _readings(sizes, [names[x] for x in roles], fields.qubits):
        # With no names at all, only the shapes that can hardly be anything else are taken.
        is_plain = ([sizes[i] for i in run] == lengths and len(sizes) - 1 in run) or len(sizes) == 1
        if not (is_named or "setting" not in roles or (is_plain and ROW not in main.axes)):
            continue
        spread = np.broadcast_arrays(*(slots[i].along(main.axes, codes[i]) for i in run))
        each = np.unravel_index(np.ravel_multi_index(spread, [sizes[i] for i in run]), lengths)
        new = [
            Field("", x, main.axes, "places", True, True, y)
            for x, y in zip(each, roles, strict=True)
        ]
        fields.replace([slots[i] for i in run], new)
        if len(run) < len(roles) and "setting" in roles and not is_named:
            _doubt_totals(fields, np.real(np.asarray(main.values)).reshape(lengths).sum(-1))
        if len(roles) > 1 and "input" in roles:
            fields.notes.append(
                f"The counts were taken to run over the {'s, then the '.join(roles)}s."
            )
        return
    if lacks["outcome"] and "setting" not in fields and not options.settings:  # of a detector
        if lacks["input"] and len(slots) == 2:
            slots[0].role = "input"
        if slots and fields.each("input", "probe", "x"):
            slots[-1].role = "outcome"


def _readings(
    sizes: list[int], names: list[Sequence[str]], known: int
) -> Iterator[tuple[Sequence[int], list[int]]]:
    """Neighbouring slots that run over the products of these labels, and each product's length."""
    count, labels = len(sizes), [list(x[0]) if len(x) == 1 else x for x in names]
    runs: list[Sequence[int]] = [range(2)] * (len(set(sizes)) == len(names) == 1 and count == 2)
    runs += [range(i, j) for j in range(count, 0, -1) for i in reversed(range(j))]
    runs += [range(count)[::-1]] * (count > 1)
    widths = list(map(width_of, labels))
    for run, qubits in itertools.product(runs, [known] if known else range(1, MAX_KET_QUBITS + 1)):
        pairs = list(zip(labels, widths, strict=True))
        digits = [[len(x)] * (qubits if width == 1 else 1) for x, width in pairs]
        steps = list(itertools.accumulate(itertools.chain(*digits), lambda x, y: x * y))
        ends = list(itertools.accumulate((sizes[i] for i in run), lambda x, y: x * y))
        fit = set(ends) <= set(steps) or widths == [qubits]  # no axis cuts a qubit's labels
        if steps and ends[-1] == steps[-1] and fit and set(widths) <= {1, qubits}:
            yield run, list(map(math.prod, digits))


def _doubt_totals(fields: Fields[Field], totals: np.ndarray) -> None:
    if np.ptp(totals) > 8 * abs(totals.mean()) ** 0.5:
        doubt = "The counts were cut into Pauli settings, but these have very different totals"
        fields.notes.append(Doubt(f"{doubt}, so the order may be another. {_NAME_THEM}"))
