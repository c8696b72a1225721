"""Tables of waveplate angles, and the convention under which they are read."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qtomo_jax.errors import Doubt, InputError
from qtomo_jax.io.interpreter.columns import Columns
from qtomo_jax.io.interpreter.labels import handedness_notes, kind_of
from qtomo_jax.io.interpreter.titles import PAULI, PROJECTOR
from qtomo_jax.io.options import flag
from qtomo_jax.measurements import Measurement, waveplates
from qtomo_jax.measurements.optics import (
    CHOICES,
    Convention,
    Waveplates,
    checked_choices,
    conventions_with,
)
from qtomo_jax.states.named import letter_kets

# A plate that is a few degrees off still agrees with its label.
_LEAST_OVERLAP = 0.9
_OPTIONS = ", ".join(map(flag, CHOICES))
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?\b", re.IGNORECASE)
_STATEMENT = "waveplates"


class _Labels(NamedTuple):
    title: str
    rows: list[int]
    words: list[str]
    binding: bool  # whether the header says that they are the settings


def statement(convention: Convention) -> str:
    """The comment with which a table states a convention other than the default."""
    pairs = " ".join(f"{name}={value}" for name, value in convention.changes().items())
    return f"# {_STATEMENT} {pairs}\n" if pairs else ""


def read_waveplates(
    columns: Columns, both_ports: bool
) -> tuple[Measurement, Int[np.ndarray, " rows"], list[str]]:
    """The measurement, each row's setting in it, and notes."""
    plates = [x.role for x in columns.plates]
    wanted = [f"{kind}{photon + 1}" for photon in range(-(-len(plates) // 2)) for kind in "hq"]
    if missing := [role for role in wanted if role not in plates]:
        raise InputError(
            f"the waveplate column {missing[0]} is missing; name it with "
            f"--column {missing[0]}=TITLE, or read labels alone with --column angles=none"
        )
    units = [1 if _RADIANS.search(columns[role].title) else np.pi / 180 for role in wanted]
    angles = np.stack([columns.numbers(role) for role in wanted], axis=1) * units
    distinct, firsts, places = np.unique(angles, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    convention, notes = _convention(columns, angles, places.ravel())
    if 0 < abs(angles).max() < np.radians(2 * np.pi):
        notes.append(
            "The angles are tiny, read as degrees. For radians, put (rad) in their titles."
        )
    measurement = waveplates(distinct[order], both_ports=both_ports, **convention._asdict())
    return measurement, np.argsort(order)[places.ravel()], notes


def _convention(
    columns: Columns, angles: np.ndarray, places: np.ndarray
) -> tuple[Convention, list[str]]:
    candidates, right = conventions_with(_fixed(columns)), columns.options.right
    assumed = f"For the waveplates, {candidates[0].describe()} (see {_OPTIONS})."
    if (labels := _labels(columns, angles.shape[1] // 2, places)) is None:
        unused = [
            f"The angles define the settings; {x.shown!r} is not used."
            for x in columns.each("setting")
        ]
        return candidates[0], [assumed, *unused]
    passed = [Waveplates(angles, False, x).local_kets()[:, :, 0] for x in candidates]  # pyright: ignore[reportArgumentType]
    agree = np.array([_agrees(kets[:, labels.rows], labels.words, right) for kets in passed])
    if not len(good := np.flatnonzero(agree.all(1))):
        place = int(np.argmin(agree[best := agree.sum(1).argmax()]))
        conflict = (
            f"the label {labels.words[place]} under {labels.title!r} contradicts the angles beside "
            f"it, under {'the given' if len(candidates) < 16 else 'every'} waveplate convention. "
            f"The nearest is that {candidates[best].describe()}. Read the labels alone with "
            "--column angles=none, or the angles alone with --column setting=none"
        )
        if labels.binding:
            columns.fail(labels.rows[place], conflict)
        return candidates[0], [assumed, Doubt(f"The angles were used, but {conflict}.")]
    notes = [
        f"For the waveplates, {candidates[good[0]].describe()}. That agrees with the labels under "
        f"{labels.title!r}.",
        *handedness_notes(labels.words, right),
    ]
    if any(abs((passed[x].conj() * passed[good[0]]).sum(-1)).min() < _LEAST_OVERLAP for x in good):
        notes.append(f"Other conventions agree too, and give another state (see {_OPTIONS}).")
    return candidates[good[0]], notes


def _fixed(columns: Columns) -> dict[str, str]:
    """The caller's choices, and those that the table states."""
    given = dict(columns.options.plates)
    for remark in columns.source.remarks:
        if remark.startswith(_STATEMENT) and (pairs := re.findall(r"(\w+)=(\w+)", remark)):
            stated = checked_choices(**{name: value for name, value in pairs if name in CHOICES})
            if wrong := [name for name in stated if given.get(name, stated[name]) != stated[name]]:
                raise InputError(f"it states {wrong[0]}={stated[wrong[0]]} itself")
            given |= stated
    return given


def _labels(columns: Columns, photons: int, places: np.ndarray) -> _Labels | None:
    others = [x for x in columns.each(None) if len(x.cells) > 1 and x.title]
    others *= columns.options.columns.get("setting") != []
    found = {
        x.title: x.texts() for x in others if kind_of(x.cells, 1) in ("bases", "polarisations")
    }
    apart = [title for title, cells in found.items() if max(map(len, cells)) == 1]
    if len(apart) == photons > 1:  # each photon's letter beside its own plates
        joined = list(map("".join, zip(*(found[title] for title in apart), strict=True)))
        found = {", ".join(apart): joined} | found
    if "setting" in columns:
        found = {columns["setting"].shown: columns["setting"].texts()}
    for title, cells in found.items():
        words = [re.sub(r"[\W_]", "", cell).upper() for cell in cells]
        rows = [
            row
            for row, word in enumerate(words)
            if len(word) == photons and (PROJECTOR.fullmatch(word) or PAULI.fullmatch(word))
        ]
        binding = "setting" in columns
        # Labels that change while the angles stay name something else, such as the prepared state.
        follow = len({(places[row], words[row]) for row in rows}) == len(set(places[rows]))
        if rows and (binding or follow):
            return _Labels(title, rows, [words[row] for row in rows], binding)
    return None


def _agrees(passed: np.ndarray, words: list[str], right: str) -> np.ndarray:
    """For each row, whether every photon's transmitted ket is its letter's, or on its axis."""
    letters = "".join(words)
    kets = letter_kets(letters.translate(str.maketrans("XYZ", "DRH")), right)
    overlaps = abs((kets.conj() * passed.swapaxes(0, 1).reshape(-1, 2)).sum(-1)) ** 2
    is_axis = np.isin(list(letters), list("XYZ"))
    overlaps = np.where(is_axis, np.maximum(overlaps, 1 - overlaps), overlaps)
    return (overlaps > _LEAST_OVERLAP).reshape(len(words), -1).all(1)
