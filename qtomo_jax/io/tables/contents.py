"""What a column holds, judged by its cells, where the header does not say enough."""

import re
from collections.abc import Sequence

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.numbers import parse_number
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.tables.choices import listing
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.io.tables.header import (
    PAULI,
    Roles,
    Titled,
    checked_header,
    header_roles,
    is_complete,
    likely_header,
)

_SAMPLE_ROWS = 2000
_LABEL = re.compile(r"[|⟨<]?([HVDARL][ _,]?)+[>⟩]?|([IXYZ][ _,]?)+", re.IGNORECASE)
_OUTCOME = re.compile(r"[01 ]+|([-+]?1 ?)+|[-+]+")
_OF_COUNTS = re.compile("coinc|pair|double|count|click|rate|cc", re.IGNORECASE)
_NOT_COUNTS = re.compile("single|err|sem|std|dark|acc|time|angle|index", re.IGNORECASE)


def header_by_content(
    grid: Grid, options: ReadOptions, needs_counts: bool, notes: list[str]
) -> tuple[Sequence[str], Roles, int]:
    """As `find_header` gives it; or a refusal that says which columns to name."""
    index, is_titled = likely_header(grid)
    header = grid.rows[index] if is_titled else [""] * len(grid.rows[index])
    body = [row for row in grid.rows[index + is_titled :][:_SAMPLE_ROWS] if row != header]
    cells = [[row[place] for row in body if row[place : place + 1]] for place in range(len(header))]
    roles: Roles = header_roles(header) if is_titled else [None] * len(header)
    free = [x for x, role in enumerate(roles) if not role and not isinstance(header[x], Titled)]
    labelled = [place for place in free if are_labels(cells[place])]
    if is_titled and len(labelled) == 1 and not {"setting", "h1"} & set(roles):
        roles[labelled[0]] = "setting"
        title = shortened(header[labelled[0]])
        notes.append(f"The labels under {title} were taken for the settings (see --column).")
    numbers = {x: y for x in free if (y := _numbers(cells[x])) is not None and not roles[x]}
    if is_complete(roles, needs_counts) or _are_shots(roles, cells, numbers, options):
        return checked_header(grid, index, header, roles)

    def name(place: int) -> str | int:
        return header[place] if header[place] and header.count(header[place]) == 1 else place + 1

    def each_qubit(places: list[int]) -> list[str | int]:
        """All of them if each holds one qubit's part, and otherwise the first."""
        are_parts = all(len(x.lstrip("+-")) <= 1 for place in places for x in cells[place])
        return list(map(name, places if are_parts else places[:1]))

    missing, guesses = [], {}
    if not {"setting", "h1"} & set(roles):
        missing.append("the settings")
        guesses["setting"] = each_qubit(labelled) or "TITLE"
    elif "setting" not in roles and "q1" not in roles:
        missing.append("the quarter-wave plate")
        guesses["q1"] = "TITLE"
    labels = cells[roles.index("setting")] if "setting" in roles else []
    labels = labels or (cells[labelled[0]] if labelled else [""])
    has_numbers = any(x in ("counts", "expectation") or (x or " ")[0] == "=" for x in roles)
    is_wide = has_numbers and "counts" not in roles
    if PAULI.fullmatch(labels[0]) and "outcome" not in roles and not is_wide:
        outcomes = [x for x in free if cells[x] and all(map(_OUTCOME.fullmatch, cells[x]))]
        missing.append("the outcomes")
        guesses["outcome"] = each_qubit(outcomes) or "TITLE"
        numbers = {place: x for place, x in numbers.items() if place not in outcomes}
    if needs_counts and not has_numbers:
        missing.append("the counts")
        best = max(numbers, key=lambda x: _like_counts(header[x], numbers[x]), default=None)
        guesses["counts"] = "TITLE" if best is None else name(best)
    found = (
        f"The columns are {listing(header)}"
        if is_titled
        else f"The first row is {listing(body[0])}"
    )
    advice = "For example" if "TITLE" in guesses.values() else "If this guess is right, run"
    lacking = " or ".join(missing)
    shots = " With one shot in each row, give --column counts=none." * ("outcome" in roles)
    raise InputError(
        f"{grid.name}, line {grid.lines[index]}: found no header for {lacking}. "
        f"{found}.{shots} Name each by its title or its number (columns= in Python). "
        f"{advice}: "
        f"{options.command(grid.name, **guesses)}"
    )


def are_labels(cells: Sequence[str]) -> bool:
    distinct = set(cells) - {""}
    return len(distinct) > 1 and all(len(x) < 40 and _LABEL.fullmatch(x) for x in distinct)


def _numbers(cells: Sequence[str]) -> np.ndarray | None:
    for mark in ".,":
        values = [parse_number(cell, mark) for cell in cells if cell]
        if values and values.count(None) <= len(values) // 10:
            return np.array([x for x in values if x is not None])
    return None


def _are_shots(
    roles: Roles, cells: list[list[str]], numbers: dict[int, np.ndarray], options: ReadOptions
) -> bool:
    """Whether each row is one shot: no column could hold counts, as a running number cannot."""
    if "outcome" not in roles or not {"setting", "h1"} & set(roles):
        return False
    if options.columns.get("counts") == []:
        return True
    rows = list(zip(*(x for x, role in zip(cells, roles, strict=True) if role), strict=False))
    are_running = all((np.diff(values) > 0).all() for values in numbers.values())
    return not numbers or (are_running and len(set(rows)) < len(rows))


def _like_counts(title: str, values: np.ndarray) -> tuple[bool, bool, bool, float]:
    """Counts are named so, and they change with the setting far more than singles do."""
    steady = (np.diff(values) >= 0).all() or values.min() < 0
    spread = values.std() / values.mean() if values.mean() >= 5 else 0
    return not steady, not _NOT_COUNTS.search(title), bool(_OF_COUNTS.search(title)), float(spread)
