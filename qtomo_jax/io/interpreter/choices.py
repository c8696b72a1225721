"""The roles that the caller gives to variables, by title, by number or by pattern."""

import fnmatch
import re
from collections.abc import Sequence

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.interpreter.fields import LABELS, TITLES, Field, Fields
from qtomo_jax.io.interpreter.titles import SWEPT, outcome_of, role_of, without_unit
from qtomo_jax.io.options import plain_title

_ROLES = (
    "setting (or projector, observable), outcome, counts, signal, dataset, delay, input, probe, "
    "time, background, singles, window, intensity, shots, expectation, error, effects, kets, h1, "
    "q1, h2, …, angles, or an outcome such as 01"
)
_OWN: dict[str, str] = dict.fromkeys(("label", "labels", "state", "prepared"), "setting")
_OWN |= {
    "rate": "counts",
    "rates": "counts",
    "angles": "angles",
    "delay": "dataset",
    "signal": "signal",
}
_MANY = (*LABELS, "counts", "expectation", "signal", "singles", "dataset", "counter")
_AXIS = re.compile(rf"axis \d+|{TITLES}")  # these are named only once the values are known


def choose(fields: Fields, *, axes: bool = False) -> set[str]:
    """Returns the roles that no other variable may take. Unnamed `axes` are looked for later."""
    options = fields.options
    wanted = {_role(name, titles): titles for name, titles in options.columns.items()}
    if len(wanted) < len(options.columns):
        raise InputError(f"columns: two of {', '.join(options.columns)} are the same role")
    for role, titles in [*wanted.items(), ("counter", options.pool)]:
        named = [str(x) for x in titles if bool(_AXIS.fullmatch(str(x))) == axes]
        found = [x for title in named for x in _find(fields, title)]
        if len(found) > 1 and role not in _MANY:
            raise InputError(f"columns: got {len(found)} for {role.lstrip('=')}, which takes one")
        for rank, field in enumerate(found):
            if field.is_chosen:
                raise InputError("columns: one column is named twice")
            field.role, field.rank = role, rank
        if found and role != "counter":
            shown = ", ".join(shortened(x.shown) for x in found)
            fields.notes.append(f"{shown}: {role.lstrip('=')}, as asked.")
    closed = {x for x, y in wanted.items() if not any(_AXIS.fullmatch(str(z)) for z in y)}
    values = {"counts", "expectation", "signal"}
    return (
        closed | values if any(wanted[x] for x in wanted if x in values or x[0] == "=") else closed
    )


def _role(name: str, titles: Sequence[str | int]) -> str:
    role = _OWN.get(name.lower()) or role_of(name) or (outcome_of(name) and f"={outcome_of(name)}")
    if not role or (role == "angles" and titles):
        raise InputError(f"columns: unknown role {shortened(name)}. Expected {_ROLES}")
    return role


def _find(fields: Fields, title: str) -> list[Field]:
    for key in str, plain_title, lambda x: without_unit(x.rpartition("/")[2]):
        wanted = key(title if fields.is_table else title.lstrip("/"))
        found = [x for x in fields.all if wanted in (key(x.title.removeprefix(SWEPT)), key(x.name))]
        if len(found) > 1 and not title.isdecimal():
            names = " and ".join(x.name for x in found)
            raise InputError(f"{names} are titled {title!r}; name one as it is written here")
        if found and not title.isdecimal():
            return found
    # A number is a place, unless it is a title too. A pattern such as *_exp may name several.
    found = [x for x in fields.all if x.title == title and title in fields.options.words()]
    found = found or [x for x in fields.all if x.name == f"column {title}"]
    if found := found or [
        x for x in fields.all if "*" in title and fnmatch.fnmatch(x.title, title)
    ]:
        return found
    kind = "column" if fields.is_table else "array"
    raise InputError(f"there is no {kind} {shortened(title)}. {fields.listing()}")
