"""The variables of a container, with what their values show and the roles that they were given."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.interpreter.labels import kind_of, width_of
from qtomo_jax.io.interpreter.titles import is_plate
from qtomo_jax.io.labelled import (
    ROW,
    Labelled,
    Variable,
    blocks,
    cell_text,
    combined,
    factorised,
    is_text,
    listed,
    stacked,
)
from qtomo_jax.io.numbers import parse_number
from qtomo_jax.io.options import ReadOptions

TITLES = "titles"  # the name of the coordinate that stacked variables' titles become
LABELS = ("setting", "input", "probe", "outcome")
STATES = ("polarisations", "states")
_HEAD = 2**16
_ADVICE = {
    "counts": "With one shot in each row, give --column counts=none.",
    "setting": "If their names are missing, list them in order with --settings XX,XY,…, where XYZ "
    "or HVDARL stands for all products of those letters.",
    "outcome": "Pauli settings need an outcome column, or one column for each outcome. A qubit's "
    "share of outcome 1 is --column 1=TITLE, and a mean is --column expectation=TITLE.",
}


@dataclasses.dataclass(eq=False)
class Field(Variable):
    """A variable that is being interpreted.

    Attributes:
        role: What it means, if that is known.
        rank: If the caller gave it that role, its place among those that have it.
        parts: The titles of the variables that it was made of.
        meaning: The measurement or the input states, if its values number those.
        order: Its place in the register, if each qubit has its own.
    """

    role: str | None = None
    rank: int | None = None
    parts: Sequence[str] = ()
    meaning: Any = None
    order: int = 0

    @property
    def is_chosen(self) -> bool:
        return self.rank is not None

    @functools.cached_property
    def head(self) -> np.ndarray:
        """The first entries, by which it is judged."""
        if isinstance(self.values, np.ndarray):
            return self.values.ravel() if is_text(self.values) else self.values.flat[:_HEAD]
        return np.ravel(self.values[next(blocks(self.shape, _HEAD))] if self.size else ())

    @functools.cached_property
    def cells(self) -> list[str]:
        """The distinct texts among them, but for a blank."""
        return [x for x in dict.fromkeys(map(cell_text, factorised(self.head)[0].tolist())) if x]

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The first values, or none if most are not numbers."""
        if not is_text(self.values):
            values = self.head * 1.0 if self.head.dtype.kind in "biufc" else np.zeros(0)
            return np.real_if_close(values[np.isfinite(values)], 1e-9)
        cells = [x for x in map(cell_text, self.head[:2000]) if x]
        found = ([parse_number(x, mark) for x in cells] for mark in ".,")
        values = next((x for x in found if x.count(None) <= len(x) // 10), [])
        return np.array([x for x in values if x is not None])

    @functools.cached_property
    def kind(self) -> str | None:
        """As `kind_of` gives it, or "codes" for small whole numbers that could stand for labels."""
        values = self.numbers
        if np.iscomplexobj(values) or (values % 1).any() or not self.shape:
            return None
        are_codes = len(values) and values.min() >= 0 and len(self.cells) > values.max() / 20
        return kind_of(self.cells) or ("codes" if are_codes else None)

    @property
    def width(self) -> int:
        """The number of qubits that its labels are of."""
        return 0 if self.kind in (None, "codes") else width_of(self.cells)

    @property
    def is_steady(self) -> bool:
        """Whether it runs like a clock or steps like a sweep, as counts do not."""
        steps = np.diff(np.real(self.numbers))
        usual = (steps == 0) | np.isclose(
            steps, np.median(steps[steps > 0]) if steps.max(initial=0) else 0
        )
        return bool(
            (steps >= 0).all()
            or (len(steps) > 7 and (usual | (steps < -steps.max())).mean() > 0.95)
        )

    def along(self, axes: Sequence[str | None], values: np.ndarray) -> np.ndarray:
        """An array with its axes, ready to broadcast along all these."""
        order = sorted(range(values.ndim), key=lambda i: axes.index(self.axes[i]))
        sizes = dict(zip(self.axes, values.shape, strict=True))
        return values.transpose(order).reshape([sizes.get(x, 1) for x in axes])


F = TypeVar("F", bound=Field)


@dataclasses.dataclass
class Fields(Generic[F]):
    """`notes` tell of whatever was decided, and `unused` names what was left out."""

    source: Labelled
    options: ReadOptions
    all: list[F]
    notes: list[str]
    unused: list[str]

    @staticmethod
    def of(source: Labelled, options: ReadOptions) -> "Fields[Field]":
        fields = [Field(**vars(x)) for x in source.variables]
        return Fields(source, options, fields, list(source.notes), list(source.unread))

    def __contains__(self, role: str) -> bool:
        return bool(self.each(role))

    def __getitem__(self, role: str) -> F:
        return self.each(role)[0]

    def each(self, *roles: str | None) -> list[F]:
        return [x for x in self.all if x.role in roles]

    @property
    def is_table(self) -> bool:
        return self.source.lines is not None

    @property
    def plates(self) -> list[F]:
        return [x for x in self.all if is_plate(x.role)]

    @property
    def kind(self) -> str | None:
        """That of the settings' labels."""
        kinds = [x.kind for x in self.each("setting") if x.kind not in ("bits", "codes")]
        return "observables" if "observables" in kinds else next(iter(kinds), None)

    @property
    def qubits(self) -> int:
        """By the settings' labels, or 0 if they do not tell."""
        return sum(x.width for x in self.each("setting")) if self.kind else 0

    def replace(self, old: Sequence[F], new: Sequence[F]) -> None:
        """The new ones take the place of the first."""
        place = min(map(self.all.index, old))
        self.all[place:] = [*new, *(x for x in self.all[place:] if x not in old)]

    def stack(self, group: Sequence[Any], labels: Sequence[str], role: str | None) -> Field:
        """Make these one variable with a further axis, whose coordinate holds the labels."""
        first, axis = group[0], f"{TITLES} {' '.join(labels)}"
        place = int(first.axes[:1] == (ROW,))
        whole = dataclasses.replace(
            first,
            values=stacked([x.values for x in group], place),
            axes=(*first.axes[:place], axis, *first.axes[place:]),
            role="counts" if role == "outcome" else first.role,
            parts=[x.shown for x in group],
        )
        labelled: Any = Field("", np.array(labels, object), (axis,), TITLES, True, role=role)
        self.replace(group, [labelled, whole])
        return whole

    def refusal(self, role: str, guess: str | None = None) -> InputError:
        """What was found, and the command that would name the variable of this role."""
        what = f"{'header for the' if self.is_table else 'array of'} {role.rstrip('s')}s"
        advice = _ADVICE[role] * (role != "counts" or "outcome" in self)
        command = self.options.command(self.source.name or "FILE", **{role: guess or "TITLE"})
        return InputError(
            f"found no {what}. {self.listing()} {advice} Name each by its title or its "
            "number (columns= in Python). "
            f"{'If this guess is right, run' if guess else 'For example'}: "
            f"{command}"
        )

    def listing(self) -> str:
        variables, unread = self.source.variables, list(map(shortened, self.source.unread))
        if self.is_table:
            titles = (x.title or x.values[0] or "" for x in variables)
            numbered = [f"{place} {shortened(x)}" for place, x in enumerate(titles, 1)]
            return f"The columns are {listed(numbered)}."
        arrays = listed([f"{shortened(x.name)} {x.shape}" for x in variables]) or "none"
        others = f" Links, which are never followed, and other objects: {listed(unread)}."
        return f"The arrays are: {arrays}.{others * bool(unread)}"


def distinct_rows(fields: Sequence[Field]) -> int:
    """How many combinations the first entries of these, which have one shape, show."""
    length = min((len(x.head) for x in fields), default=1)
    return int(combined(*(factorised(x.head[:length])[1] for x in fields)).max()) + 1
