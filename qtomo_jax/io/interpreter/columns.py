"""The labelled form with one value in each row, and each row traceable to its line."""

import copy
import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.interpreter.axes import assumed_order
from qtomo_jax.io.interpreter.fields import LABELS, Field, Fields
from qtomo_jax.io.interpreter.labels import expanded
from qtomo_jax.io.interpreter.titles import rate_unit, time_unit, word_of
from qtomo_jax.io.labelled import ROW, cell_text, combined, factorised, firsts_of, is_text
from qtomo_jax.io.numbers import decimal_mark, parse_number
from qtomo_jax.limits import check_entries

T = TypeVar("T")
Rows = Int[np.ndarray, " rows"]


_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d[ T]\d\d?:\d\d|\d:\d\d ?[AP]M")
_DURATION = re.compile(r"(\d{1,3}):(\d\d):(\d\d(?:\.\d+)?)")


@dataclasses.dataclass(eq=False)
class Column(Field):
    """Its `values` are flat, and row i has the one at `places[i]`."""

    places: Any = None

    @functools.cached_property
    def _coded(self) -> tuple[list[str], Rows]:
        distinct, codes = factorised(self.values)
        texts, merged = factorised(np.array(list(map(cell_text, distinct.tolist())), object))
        used, rows = factorised(merged[codes][self.places])
        return texts[used].tolist(), rows

    @property
    def cells(self) -> list[str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The distinct texts, in order of appearance."""
        return self._coded[0]

    @property
    def codes(self) -> Rows:
        """Each row's place among the cells."""
        return self._coded[1]

    def texts(self) -> list[str]:
        return np.array(self.cells, object)[self.codes].tolist()

    def with_cells(self, cells: Sequence[str], places: Rows | None = None) -> "Column":
        places = self.codes if places is None else places
        return dataclasses.replace(self, values=np.array(cells, object), places=places)


class Columns(Fields[Column]):
    """The fields, spread over a row for each value of the main one, with one for each label."""

    def __init__(self, fields: Fields[Field], main: Field) -> None:
        check_entries("the table of all the values", 6, main.size)

        def column(field: Field) -> Column:
            own = np.arange(field.size, dtype=np.min_scalar_type(field.size)).reshape(field.shape)
            places = np.broadcast_to(field.along(main.axes, own), main.shape).ravel()
            given: Any = {x.name: getattr(field, x.name) for x in dataclasses.fields(field)}
            given["values"] = np.asarray(field.values).ravel()
            return Column(**given, places=places)

        # What has a value for each entry of an array can neither label it nor split it.
        apart = [x for x in fields.each(None, "ignored") if len(x.shape) != 1]
        columns = [column(x) for x in fields.all if x not in apart]
        unused = fields.unused + [x.shown for x in apart]
        super().__init__(fields.source, fields.options, columns, list(fields.notes), unused)
        self._lines = None
        if lines := self.source.lines:
            self._lines = np.array(lines)[column(Field("", np.array(lines), (ROW,))).places]
            self._check_cells()
        self._settle_time()
        self._decimal = self.options.decimal or self._decimal_mark()
        for role in LABELS:
            self._join(role)

    @classmethod
    def of_rows(cls, fields: Fields[Field]) -> "Columns":
        return cls(fields, max(fields.all, key=lambda x: x.size))

    def __len__(self) -> int:
        return len(self.all[0].places)

    def drop(self, role: str, reason: str) -> None:
        self.notes.append(f"{self[role].shown!r} was not used, as {reason}.")
        self.all.remove(self[role])

    def take(self, kept: Bool[np.ndarray, " rows"]) -> "Columns":
        part = copy.copy(self)
        part.all = [dataclasses.replace(x, places=x.places[kept]) for x in self.all]
        part._lines = None if self._lines is None else self._lines[kept]
        return part

    def fail(self, row: int, cause: str) -> NoReturn:
        where = "" if self._lines is None else f"{self.source.name}, line {self._lines[row]}: "
        raise InputError(f"{where}{cause}")

    def each_cell(
        self, column: Column, found: Sequence[T | None], cause: Callable[[str], str]
    ) -> list[T]:
        """What was found for each cell. One for which that is None is refused."""
        for place, value in enumerate(found):
            if value is None:
                self.fail(int(np.argmax(column.codes == place)), cause(column.cells[place]))
        return list(found)  # pyright: ignore[reportReturnType]

    def parsed(self, column: Column) -> list[float | None]:
        return [parse_number(cell, self._decimal) for cell in column.cells]

    def numbers(
        self, role: str | Column, *, blank: float | None = None, signed: bool = True
    ) -> Float[np.ndarray, " rows"]:
        """A rate comes as counts, and a percentage as a share."""
        column = self[role] if isinstance(role, str) else role
        if is_text(column.values):
            found = [
                x if cell else blank
                for x, cell in zip(self.parsed(column), column.cells, strict=True)
            ]
            values = np.array(found, float)[column.codes]
        elif (plain := np.real_if_close(column.values, 1e-9)).dtype.kind in "biuf":
            values = plain[column.places].astype(float)
        else:
            raise InputError(
                f"expected real numbers under {column.shown!r}, got {column.values.dtype}"
            )
        if (wrong := ~np.isfinite(values) | ((values < 0) & (not signed))).any():
            row = int(wrong.argmax())
            cell, title = cell_text(column.values[column.places[row]]), column.shown
            if column.parts and self.is_table:
                title = column.parts[column.places[row] % len(column.parts)]
            kind = "a count" if column.role == "counts" and not column.title else "a number"
            kind += " that is not negative" * bool(values[row] < 0)
            self.fail(
                row,
                f"expected {kind} under {title!r}, got {shortened(cell) if cell else 'nothing'}",
            )
        return values * self._unit(column)

    def _unit(self, column: Column) -> Any:
        if column.role in ("expectation", "error") and "%" in column.title:
            return np.array([1 if cell.endswith("%") else 0.01 for cell in column.cells])[
                column.codes
            ]
        if column.role not in ("counts", "background", "singles"):
            return 1
        rate = rate_unit(column.title)
        if rate is None and "(" not in column.title and "counts" in self:
            rate = rate_unit(self["counts"].title)  # it is in the counts' unit, unless it says not
        if self.options.time is not None:
            return self.options.time * (rate or 1)
        if rate is None:
            return 1
        if "time" not in self or (unit := time_unit(self["time"].title)) is None:
            raise InputError(
                f"{column.title!r} holds rates, whose noise depends on the counting time. Give it "
                "in seconds (time= in Python), or as a column in s or ms: "
                f"{self.options.command(self.source.name or 'FILE')} --time SECONDS"
            )
        return self.numbers("time", signed=False) * rate * unit

    def _check_cells(self) -> None:
        for column in self.all:
            is_absent = (
                is_text(column.values) and np.equal(column.values, np.array(None))[column.places]
            )
            if column.role not in (None, "ignored", "counter") and np.any(is_absent):
                width = len(self.source.variables)
                self.fail(
                    int(np.argmax(is_absent)), f"expected {width} cells, and this row has fewer"
                )

    def _settle_time(self) -> None:
        if self.options.time is not None:
            self.notes.append(
                "The counts and any background were read as rates a second, and multiplied by "
                f"the counting time of {self.options.time:g} s."
            )
        if "time" not in self:
            return
        time = self["time"]
        if self.options.time is not None:
            self.drop("time", "--time replaces it")
        elif all(matches := [_DURATION.fullmatch(x) for x in time.cells]):
            seconds = np.array([x.groups() for x in matches if x], float) @ [3600, 60, 1]
            self.replace([time], [dataclasses.replace(time, values=seconds, places=time.codes)])
        elif all(map(_DATE.search, time.cells)):
            self.drop("time", "it is a clock")

    def _decimal_mark(self) -> str:
        texts = [
            x
            for x in self.all
            if is_text(x.values) and x.role not in (None, *LABELS, "dataset", "ignored", "counter")
        ]
        counts = {cell for x in texts if x.role in ("counts", "shots") for cell in x.cells}
        mark, cell = decimal_mark(
            counts, {cell for x in texts for cell in x.cells}, self.source.delimiter
        )
        if cell is None:
            return mark or "."
        if mark is None:
            row = min(
                int(np.argmax(x.codes == x.cells.index(cell))) for x in texts if cell in x.cells
            )
            low, high = sorted(parse_number(cell, either) or 0 for either in ".,")
            self.fail(
                row,
                f"{cell!r} could be {low:g} or {high:g}. Name the decimal mark: --decimal . or "
                "--decimal , (decimal= in Python)",
            )
        self.notes.append(f"{cell!r} was read as {parse_number(cell, mark):.10g}.")
        return mark

    def _join(self, role: str) -> None:
        """One column of labels, from one for each qubit or from numbers that stand for them."""
        if not (found := self.each(role)) or found[0].meaning is not None:
            return
        found.sort(key=lambda x: x.order)
        first, *others = [x if role == "outcome" else self._named(x) for x in found]
        if others:
            firsts = firsts_of(codes := combined(*(x.codes for x in (first, *others))))
            blank = "?" * (role == "outcome")
            each = [
                np.array([y or blank for y in x.cells], object)[x.codes[firsts]]
                for x in (first, *others)
            ]
            first = first.with_cells(list(map(" ".join, zip(*each, strict=True))), codes)
            first.parts = first.parts or [x.shown for x in found]
            if (
                len(titles := dict.fromkeys(map(shortened, first.parts))) > 1
                and not first.is_chosen
            ):
                self.notes.append(
                    f"The qubits' {role}s are under {', '.join(titles)}, in that order."
                )
        self.replace(found, [first])

    def _named(self, column: Column) -> Column:
        """Numbers stand for the caller's labels, in rising order."""
        option = "settings" if column.role == "setting" else "inputs"
        names, is_recipe = getattr(self.options, option), word_of(column.title) == "recipes"
        is_known = column.role == "setting" and (column.is_index or is_recipe)
        if not (names or is_known) or not all(re.fullmatch(r"\d{1,9}", x) for x in column.cells):
            return column
        numbers = np.array(column.cells, int)
        count = 3 if is_recipe else len(numbers)
        labels = expanded(names or ["XYZ"], count)
        if labels is None or (is_recipe and numbers.max() > 2):
            raise InputError(
                f"{option}: {column.shown!r} holds the numbers {numbers.min()} to {numbers.max()}. "
                f"Give a name for each with --{option}, or those of one qubit, such as XYZ"
            )
        if not names and not is_recipe:
            self.notes.insert(0, assumed_order(labels[:3], count > 3))
        named = column.with_cells(
            [labels[x] for x in (numbers if is_recipe else numbers.argsort().argsort())]
        )
        return dataclasses.replace(named, is_index=True)
