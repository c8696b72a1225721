"""The parities, Wigner values or homodyne samples of a bosonic mode, in any container."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import Doubt, InputError, shortened
from qtomo_jax.io.interpreter.columns import Columns
from qtomo_jax.io.interpreter.fields import Field, Fields
from qtomo_jax.io.interpreter.titles import is_counter, word_of
from qtomo_jax.io.labelled import Labelled, combined, listed
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.measurements.modes import Parities
from qtomo_jax.model.data import Data, noted
from qtomo_jax.model.modes import (
    from_parities,
    from_quadratures,
    levels_for_parities,
    levels_for_quadratures,
)

_AMPLITUDE = "(?:alphas?|betas?|α|β|disp(?:lacement)?)?"
_TITLES = {
    "re": f"{_AMPLITUDE}re(?:al)?{_AMPLITUDE}",
    "im": f"{_AMPLITUDE}im(?:ag(?:inary)?)?{_AMPLITUDE}",
    "x": "x|xvec|q",
    "p": "p|pvec|y|yvec",
    "parity": "(?:mean)?parit(?:y|ies)",
    "wigner": "w|wigner(?:function)?",
    "signal": "signal",
    "vacuum": "vacuum(?:signal)?",
    "even": "even",
    "odd": "odd",
    "error": "(?:parity|wigner|std|standard)?(?:err(?:or)?s?|sigma|std)",
    "phase": "(?:lo)?(?:phases?|thetas?|θ)",
    "quadrature": "quadratures?",
}
_VALUES = ("parity",), ("wigner",), ("signal", "vacuum"), ("even", "odd")
_FEWEST_ROWS = 9  # of a data set, if a column splits the file into several


def read_mode(source: Labelled, options: ReadOptions) -> list[Data] | None:
    """One `Data` for each value of whatever was swept, or None if these are no mode's."""
    fields = Fields.of(source, options)
    if (roles := _roles(fields)) is None:
        return None
    options.refuse("a mode", "columns", "pool", "mode")
    if unknown := set(options.columns) - set(roles):
        raise InputError(
            f"columns: {listed(sorted(unknown))} does not apply to these data of a mode"
        )
    if "phase" not in roles and (wrong := set(options.mode) - {"levels", "efficiency"}):
        raise InputError(f"{listed(sorted(wrong))}: this applies to homodyne samples alone")
    for role, field in roles.items():
        field.role = f"mode {role}"
    main = max(reversed(roles.values()), key=lambda x: x.size)
    notes = _name_axes(fields, roles, main)
    for field in [x for x in fields.all if not set(x.axes) <= set(main.axes)]:
        if field.role is not None:
            raise InputError(f"{shortened(field.shown)} fits no axis of {shortened(main.shown)}")
        fields.all.remove(field)
        fields.unused.append(field.shown)
    columns = Columns(fields, main)
    values = {role: columns.numbers(f"mode {role}") for role in roles}
    if "phase" in roles and re.search("deg|°", roles["phase"].title, re.IGNORECASE):
        values["phase"] = np.radians(values["phase"])
    groups = _groups(columns, notes)
    reader = _of_samples if "phase" in roles else _of_points
    parts = [{x: y[rows] for x, y in values.items()} for rows in groups.values()]
    found = reader(parts, dict(options.mode))
    return [
        Data(
            x.measurement,
            x.counts,
            names=[" ".join(str(value) for _, value in key)] if key else None,
            notes=[*columns.notes, *notes, *x.notes],
            coordinates=dict(key),
        )
        for key, x in zip(groups, found, strict=True)
    ]


def are_titles_of_mode(titles: Sequence[str]) -> bool:
    return _layout(set(map(_usual_role, titles))) is not None


def _usual_role(title: str) -> str | None:
    word = word_of(title[:80].lower())
    return next((x for x, y in _TITLES.items() if re.fullmatch(y, word)), None)


def _layout(roles: Collection[str | None]) -> tuple[str, ...] | None:
    layouts = [(*x, *y) for x in (("re", "im"), ("x", "p")) for y in _VALUES]
    return next((x for x in [*layouts, ("phase", "quadrature")] if set(x) <= set(roles)), None)


def _roles(fields: Fields[Field]) -> dict[str, Field] | None:
    found: dict[str, list[Field]] = {}
    wishes = {x: {str(z).lower() for z in y} for x, y in fields.options.columns.items()}
    for place, field in enumerate(fields.all, 1):
        names, usual = (
            {field.title.lower(), field.name.lower(), str(place)},
            _usual_role(field.title),
        )
        if role := next((x for x, y in wishes.items() if names & y), usual not in wishes and usual):
            found.setdefault(role, []).append(field)
    if len(fields.all) == 2 and set(found) == {"phase", "x"}:
        found["quadrature"] = found.pop("x")
    layout = _layout(found)
    if layout is None:
        return None
    if "error" in found and not {"even", "phase"} & set(layout):
        layout = (*layout, "error")
    if twice := [x for x in layout if len(found[x]) > 1]:
        raise InputError(
            f"several columns could be {twice[0]}. Name one with --column {twice[0]}=TITLE"
        )
    return {x: found[x][0] for x in layout}


def _name_axes(fields: Fields[Field], roles: dict[str, Field], main: Field) -> list[str]:
    """Arrays whose axes have no names are matched by their shapes."""
    if None not in main.axes:
        return []
    main.axes = axes = tuple(f"axis {i}" for i in range(len(main.shape)))
    first, second = list(roles.values())[:2]
    for field in fields.all:
        if field.shape == main.shape:
            field.axes = axes
        elif field is not main and field in roles.values():
            places = [i for i, size in enumerate(main.shape) if size == field.size]
            if not places and field.size > 1:
                raise InputError(
                    f"{shortened(field.shown)} fits no axis of {shortened(main.shown)}"
                )
            chosen = (
                axes[places[0 if field is second or "phase" in roles else -1]] if places else None
            )
            field.values = np.asarray(field.values).reshape(-1 if places else ())
            field.axes = (chosen,) * bool(places)
    if main.shape == (first.size,) * 2 and first.size == second.size:
        return [
            f"The rows of {shortened(main.shown)} are taken to run along "
            f"{shortened(second.shown)}, as in QuTiP. If they do not, the state is mirrored; "
            "exchange the two with --column."
        ]
    return []


def _groups(columns: Columns, notes: list[str]) -> dict[tuple, np.ndarray]:
    """The rows of each data set, by its titles and values."""
    others = [x for x in columns.each(None) if not x.is_index or len(x.cells) > 1]
    pooled = {str(x).lower() for x in columns.options.pool}
    if missing := pooled - {x.shown.lower() for x in others}:
        raise InputError(f"pool: found no column {listed(sorted(missing))}")
    swept = [
        x
        for x in others
        if 1 < len(x.cells) <= len(columns) / _FEWEST_ROWS
        and not (x.shown.lower() in pooled or is_counter(x.title))
    ]
    if unused := [*columns.unused, *(x.shown for x in others if x not in swept)]:
        notes.append(
            "Not used, so that rows which differ in them count alike: "
            f"{listed(list(map(shortened, unused)))}."
        )
    if not swept:
        return {(): np.arange(len(columns))}
    notes += [f"Each value of {shortened(x.shown)} is a data set (see --pool)." for x in swept]
    members = combined(*(x.codes for x in swept))
    labels = [x.cells if None in (y := columns.parsed(x)) else y for x in swept]
    each = (np.flatnonzero(members == x) for x in range(members.max() + 1))
    return {
        tuple((x.shown, y[x.codes[rows[0]]]) for x, y in zip(swept, labels, strict=True)): rows
        for rows in each
    }


def _levels(wishes: dict[str, Any], needed: Any) -> list[str]:
    """Fills in the levels if they were not given, and says so."""
    if "levels" in wishes:
        return []
    wishes["levels"] = max(needed)
    return [f"The data suggested {wishes['levels']} levels (see --levels)."]


def _of_samples(parts: list[dict[str, np.ndarray]], wishes: dict[str, Any]) -> list[Data]:
    scale = wishes.get("vacuum_variance", 0.5), wishes.get("efficiency", 1.0)
    notes = _levels(wishes, (levels_for_quadratures(x["quadrature"], *scale) for x in parts))
    return [noted(from_quadratures(x["phase"], x["quadrature"], **wishes), *notes) for x in parts]


def _of_points(parts: list[dict[str, np.ndarray]], wishes: dict[str, Any]) -> list[Data]:
    each = list(map(_parities, parts))
    notes = _levels(wishes, (levels_for_parities(*x[:2]) for x in each))
    found = []
    for part, (alphas, values, errors, remarks) in zip(parts, each, strict=True):
        if "even" in part:
            measurement = Parities.of(alphas, wishes["levels"], has_errors=False)
            data = Data(measurement, np.stack([part["even"], part["odd"]], -1))
        else:
            data = from_parities(alphas, values, errors, levels=wishes["levels"])
        if (share := wishes.get("efficiency")) is not None:
            lossy: Any = data.measurement
            data = Data(lossy.after_loss(share), data.counts, notes=data.notes)
            remarks.append(f"The fit corrects for a loss of {1 - share:.1%} of the photons.")
        found.append(noted(data, *remarks, *notes))
    return found


def _parities(part: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, Any, list[str]]:
    """The points, the parities, any errors, and notes on how they were scaled."""
    notes, is_alpha = [], "re" in part
    alphas = part["re"] + 1j * part["im"] if is_alpha else (part["x"] + 1j * part["p"]) / 2**0.5
    if not is_alpha:
        notes.append(
            "The axes are taken as x and p, with α = (x + ip)/√2. If they are those of α, give "
            "--column re=TITLE --column im=TITLE."
        )
    if "even" in part:
        return (
            alphas,
            (part["even"] - part["odd"]) / (part["even"] + part["odd"]).clip(1e-9),
            None,
            notes,
        )
    if "signal" in part:
        scale, offset = _vacuum(alphas, part["vacuum"], notes)
        values = part["signal"] - offset
    else:
        values = part.get("parity", part.get("wigner"))
        scale = 1.0 if "parity" in part else _wigner_scale(alphas, values, is_alpha, notes)
    errors = part["error"] / abs(scale) if "error" in part else None
    return alphas, values / scale, errors, notes  # pyright: ignore[reportOptionalOperand]


def _wigner_scale(alphas: np.ndarray, values: Any, is_alpha: bool, notes: list[str]) -> float:
    """The vacuum's peak: the usual one for such axes, unless the integral says otherwise."""
    scales, chosen = {"2/π": 2 / np.pi, "1/π": 1 / np.pi, "1": 1.0}, "2/π" if is_alpha else "1/π"
    across, up = np.unique(np.real(alphas)), np.unique(np.imag(alphas))
    if min(len(across), len(up)) > 4 and len(across) * len(up) == len(alphas):
        peak = 2 / np.pi * values.sum() * np.diff(across).mean() * np.diff(up).mean()
        chosen = next((x for x, y in scales.items() if abs(peak / y - 1) < 0.12), chosen)
    notes.append(f"The Wigner function is taken to be {chosen} times the parity.")
    return scales[chosen]


def _vacuum(alphas: np.ndarray, signal: np.ndarray, notes: list[str]) -> tuple[float, float]:
    """The height and the offset of a Gaussian through the vacuum run. Its width is left free."""
    from scipy.optimize import minimize_scalar

    def fit(width: float) -> tuple[float, np.ndarray, np.ndarray]:
        terms = np.stack([np.exp(-2 * abs(alphas / width) ** 2), np.ones(len(alphas))], 1)
        solution = np.linalg.lstsq(terms, signal)[0]
        return ((terms @ solution - signal) ** 2).mean(), solution, terms

    best: Any = minimize_scalar(lambda x: fit(x)[0], bounds=(0.2, 5), method="bounded")
    variance, (height, offset), terms = fit(best.x)
    error = (variance * np.linalg.pinv(terms.T @ terms)[0, 0]) ** 0.5
    if not error < 0.2 * abs(height):
        raise InputError("the vacuum run shows no peak at α = 0 by which to scale the signal")
    notes.append(
        f"The signal was scaled by the vacuum run's height, {height:.5g}, after taking off its "
        f"offset, {offset:.3g}. The error bars leave out that height's error, about "
        f"{error / abs(height):.1%}."
    )
    if abs(best.x - 1) > 0.15:
        notes.append(
            Doubt(
                f"The vacuum run is {best.x:.2f} times as wide as a vacuum. Check the units of α."
            )
        )
    return float(height), float(offset)
