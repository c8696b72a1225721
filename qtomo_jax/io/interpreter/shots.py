"""Single shots, counted block by block, so that a file need not fit in memory."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.interpreter.fields import LABELS, Field, Fields
from qtomo_jax.io.interpreter.titles import signal_of, word_of
from qtomo_jax.io.labelled import ROW, blocks, combined, factorised, firsts_of, listed

_BLOCK, _MOST_GROUPS = 2**21, 5_000_000
_MISSING = "Shots whose value is missing were left out."
Classifier = Callable[[np.ndarray, list[np.ndarray]], list[np.ndarray]]


class Shots:
    """The shots of one container, in groups that have the same labels.

    Attributes:
        groups: The number of each group, by its labels. It grows as blocks are read.
    """

    def __init__(self, fields: Fields[Field], main: list[Field], qubits: int = 0) -> None:
        self.groups: dict[tuple, int] = {}
        self._fields, self._main, self._parts = fields, sorted(main, key=lambda x: x.order), []
        self._register, self._wires = self._register_axes(qubits or fields.qubits), _wires(fields)
        for field in fields.each("time", "intensity", "background", "shots", "dataset"):
            field.role = field.role if field.role == "dataset" and field.title != "sample" else None
        others = [x for x in fields.all if x not in main and x.role not in ("wires", "counter")]
        others = [x for x in others if not x.shape or not set(x.axes) <= set(self._register)]
        self._labels = [x for x in others if x.role != "ignored" and (x.role or len(x.shape) == 1)]
        fields.unused += [x.shown for x in others if x not in self._labels]
        counters = [shortened(x.shown) for x in fields.each("counter") + self._drop_counters()]
        what = (
            "Each row is one shot"
            if fields.is_table
            else f"Single shots: {listed([shortened(x.shown) for x in self._main])}"
        )
        fields.notes.append(what + f", added up over {listed(counters)}" * bool(counters) + ".")

    def check_like(self, other: "Shots") -> None:
        """A calibration must be of the same signals and qubits, in the same order and units."""
        signals = [[x.title for x in y._main] for y in (self, other)]
        words = [sorted(map(word_of, x)) for x in signals]
        units = [{x.partition("(")[2] for x in y} - {""} for y in signals]
        qubits = [
            [
                x.cells
                for x in y._fields.each("qubit")
                if x.axes[0] in y._register and not x.is_index
            ]
            for y in (self, other)
        ]
        are_swapped = words[0] == words[1] and [*map(word_of, signals[0])] != [
            *map(word_of, signals[1])
        ]
        for pair, differ in (
            (signals, are_swapped or (all(units) and units[0] != units[1])),
            (qubits, all(qubits) and qubits[0] != qubits[1]),
        ):
            if differ:
                raise InputError(
                    "the data hold {} and their calibration {}; save both alike".format(*pair)
                )

    def _register_axes(self, qubits: int) -> list[str | None]:
        """Those along which one shot's values lie: the qubits, and then I and Q."""
        first, fields = self._main[0], self._fields
        sizes = dict(zip(first.axes, first.shape, strict=True))
        named = [x.axes[0] for x in fields.each("qubit")]
        if own := [x for x in fields.each("setting") if x.shape == first.shape and len(sizes) == 2]:
            # A shadow, whose settings have a letter for each qubit too.
            is_last = word_of(own[0].title) == "recipes" or first.shape[1] <= first.shape[0]
            return named or [first.axes[is_last]] * (qubits < 2 and min(first.shape) < 1000)
        labels = [x for x in fields.each(*LABELS, "counter", "dataset") if x not in self._main]
        taken = {x for y in labels for x, n in zip(y.axes, y.shape, strict=True) if n > 1}
        titled = {x.axes[0] for x in fields.each(None) if x.is_coordinate and not x.is_index}
        free = [x for x in reversed(sizes) if x not in taken | titled and x != ROW]
        pairs = [x.axes[0] for x in fields.each(None) if "".join(x.cells[:3]).upper() == "IQ"]
        is_signal, is_pair = first.role == "signal", signal_of(first.title) is not None
        is_split = (is_signal or first.width == 1) and len(self._main) < qubits * (1 + is_pair)
        found = [x for x in named + free if sizes[x] == qubits > 1 and x not in pairs][:is_split]
        if is_signal and len(self._main) == 1 and first.values.dtype.kind != "c":
            found += pairs or [x for x in free if sizes[x] == 2 and x not in found + named][:1]
        return found

    def _drop_counters(self) -> list[Field]:
        """The other variables that only tell shots apart: noise, or what leaves one in a group."""
        index, dropped = next(self._indices(2**17)), []
        codes = {x: [factorised(y)[1] for y in self._read(x, index)] for x in self._labels}
        shots = self._read(self._main[0], index)[0].size

        def groups(without: Field | None) -> int:
            return (
                combined(*(y for x in self._labels if x is not without for y in codes[x])).max() + 1
            )

        free = [x for x in self._labels if x.role is None]
        are_counting = {x: len(x.cells) > 9 and x.cells[:3] in ([*"012"], [*"123"]) for x in free}
        for field in sorted(free, key=lambda x: (not are_counting[x], -len(x.cells))):
            sizes = np.unique(field.numbers, return_counts=True)[1]
            is_noise = len(sizes) and not field.is_steady and sizes.max() > 1.5 * sizes.min()
            if is_noise or max(shots / 2 + 0.5, 2 * groups(field)) <= groups(None):
                self._labels.remove(field)
                dropped.append(field)
        return dropped

    def _indices(self, most: int) -> Iterator[tuple[slice, ...]]:
        first = self._main[0]
        unit = list(getattr(first.values, "chunks", None) or [1] * len(first.shape))
        for place in map(first.axes.index, self._register):
            unit[place] = first.shape[place]
        return blocks(first.shape, most // len(self._main), unit)

    def _read(self, field: Field, index: tuple[slice, ...]) -> list[np.ndarray]:
        """A block that broadcasts with the others, for each place in the register."""
        axes, sizes = self._main[0].axes, zip(field.axes, field.shape, strict=True)
        own = tuple(index[axes.index(x)] if n > 1 else slice(None) for x, n in sizes)
        block = field.along(axes, np.asarray(field.values[own]))
        places = list(map(axes.index, self._register))
        block = np.moveaxis(block, places, range(len(places)))
        parts = list(block.reshape(-1, *block.shape[len(places) :]))
        if not self._wires or not set(field.axes) & set(self._register):
            return parts
        if len(parts) != len(self._wires):
            raise InputError(
                f"wire_map: expected {len(parts)} different wires, one for each column"
            )
        return [parts[x] for x in self._wires]

    def blocks(self) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Each shot's group and its values, qubit by qubit. Missing shots are left out."""
        for index in self._indices(_BLOCK):
            places = zip(*(self._read(x, index) for x in self._main), strict=True)
            values = [x for place in places for x in place]
            values = [y for x in values for y in ((x.real, x.imag) if x.dtype.kind == "c" else [x])]
            labels = [(x, y) for x in self._labels for y in self._read(x, index)]
            self._parts, groups = (
                [x for x, _ in labels],
                _numbered(self.groups, [x for _, x in labels]),
            )
            groups = np.broadcast_to(groups, values[0].shape)
            if (kept := np.all([x == x for x in values if x.dtype.kind in "fO"], 0)).all():
                yield groups.ravel(), [x.ravel() for x in values]
                continue
            self._fields.notes += [_MISSING] * (_MISSING not in self._fields.notes)
            if kept.any():
                yield groups[kept], [x[kept] for x in values]

    def as_rows(self, groups: np.ndarray | slice, lines: list[int] | None = None) -> Fields[Field]:
        """The labels of these groups."""
        table = np.array(list(self.groups), object).reshape(len(self.groups), -1)[groups]
        pairs = zip(self._parts, table.T, strict=True)
        rows = [dataclasses.replace(x, values=y, axes=(ROW,)) for x, y in pairs]
        source = dataclasses.replace(self._fields.source, lines=lines)
        return dataclasses.replace(
            self._fields, source=source, all=rows, notes=[*self._fields.notes]
        )

    def counted(self, classify: Classifier | None = None) -> Fields[Field]:
        """One row for each outcome of each group. Signals need a function that gives their bits."""
        known, counts, first, every = {}, np.zeros(0), self._main[0], self._fields.source.lines
        lines, start = [], 0
        for groups, values in self.blocks():
            places = _numbered(known, [groups, *(classify(groups, values) if classify else values)])
            counts = np.pad(counts, (0, len(known) - len(counts))) + np.bincount(
                places, None, len(known)
            )
            if every and len(first.shape) == 1:
                numbers, firsts = np.unique(places, return_index=True)
                lines += [every[start + x] for x in firsts[numbers >= len(lines)]]
            start += len(places)
        if not known:
            raise InputError("there are no shots")
        groups, *outcomes = np.array(list(known), object).T
        rows = self.as_rows(groups.astype(int), lines or None)
        rows.all += [
            Field(
                first.title,
                values,
                (ROW,),
                first.name,
                role="outcome",
                rank=0,
                parts=[x.shown for x in self._main],
            )
            for values in outcomes
        ]
        rows.all.append(Field("counts", counts, (ROW,), is_index=True, role="counts"))
        return rows


def _wires(fields: Fields[Field]) -> list[int]:
    """Column i is wire `wire_map[i]`, and the lowest is first."""
    labels = fields["wires"].meaning if "wires" in fields else []
    if len(set(labels)) < len(labels):
        raise InputError("wire_map: expected different wires, one for each column")
    are_numbers = not any(isinstance(x, str) for x in labels)
    order = sorted(range(len(labels)), key=lambda i: labels[i] if are_numbers else 0)
    if labels != list(range(len(labels))):
        wires = ", ".join(str(labels[i]) for i in order)
        fields.notes.append(f"The tensor factors are the wires {wires}, in that order.")
    return order


def _numbered(known: dict[tuple, int], arrays: list[np.ndarray]) -> np.ndarray:
    """The number of each combination of values. New ones join those that are `known`."""
    codes = np.atleast_1d(combined(*(factorised(x)[1] for x in arrays)))
    firsts = np.unravel_index(firsts_of(codes), codes.shape)
    rows = zip(*(np.broadcast_to(x, codes.shape)[firsts].tolist() for x in arrays), strict=True)
    numbers = [known.setdefault(row, len(known)) for row in (rows if arrays else [()])]
    if len(known) > _MOST_GROUPS:
        raise InputError(f"the shots have over {_MOST_GROUPS:,} different labels, the limit")
    return np.array(numbers)[codes]
