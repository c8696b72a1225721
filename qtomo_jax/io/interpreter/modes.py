"""The parities, Wigner values or homodyne samples of a bosonic mode, in any container."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import Doubt, InputError, shortened
from qtomo_jax.io.interpreter.columns import Column, Columns
from qtomo_jax.io.interpreter.fields import Field, Fields
from qtomo_jax.io.interpreter.titles import is_counter, role_of, word_of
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
    "alpha": "alphas?|betas?|α|β|displacements?",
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
    "error": "(?:parity|wigner|std|standard)?(?:err(?:or)?s?|sigma|std|uncertaint(?:y|ies))",
    "phase": "(?:lo)?(?:phases?|thetas?|θ)",
    "quadrature": "quadratures?",
}
_VALUES = ("parity",), ("wigner",), ("signal", "vacuum"), ("even", "odd")
_SPLITTING = {"dataset", "delay"}  # roles that name a column with a value for each data set
_FEWEST_ROWS = 9  # of a data set, if a column splits the file into several


def read_mode(source: Labelled, options: ReadOptions) -> list[Data] | None:
    """One `Data` for each value of whatever was swept, or None if these are no mode's."""
    fields = Fields.of(source, options)
    if (roles := _roles(fields)) is None:
        return None
    options.refuse("a mode", "columns", "pool", "mode")
    if unknown := set(options.columns) - {*roles, *_SPLITTING, "alpha"}:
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
    if "phase" in roles:
        values["phase"] = values["phase"] * _radians_in_unit(roles["phase"].title)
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


def _radians_in_unit(title: str) -> float:
    if re.search("deg|°", title, re.IGNORECASE):
        return np.pi / 180
    return np.pi * (1 + bool(x[1])) if (x := re.search(r"\b(2\W*)?(pi|π)\b", title)) else 1.0


def _layout(roles: Collection[str | None]) -> tuple[str, ...] | None:
    layouts = [(*x, *y) for x in (("re", "im"), ("x", "p"), ("alpha",)) for y in _VALUES]
    return next((x for x in [*layouts, ("phase", "quadrature")] if set(x) <= set(roles)), None)


def _roles(fields: Fields[Field]) -> dict[str, Field] | None:
    found: dict[str, list[Field]] = {}
    wishes = {x: {str(z).lower() for z in y} for x, y in fields.options.columns.items()}
    for place, field in enumerate(fields.all, 1):
        names, usual = (
            {field.title.lower(), field.name.lower(), str(place)},
            _usual_role(field.title),
        )
        usual = None if usual in wishes else usual
        if role := next((x for x, y in wishes.items() if names & y), usual):
            found.setdefault(role, []).append(field)
    if not wishes.keys() & (_TITLES.keys() - {"signal", "error"}) and _is_of_qubits(fields):
        return None
    _complete(fields, found)
    if (layout := _layout(found)) is None or "alpha" in layout:
        return None
    if "phase" in layout and any(role_of(x.title) == "counts" for x in fields.all):
        raise InputError(
            "this is a histogram of quadratures, and its bins are not known. Give one row for each "
            "sample; they are then counted in bins that suit the levels"
        )
    if "error" in found and not {"even", "phase"} & set(layout):
        layout = (*layout, "error")
    if twice := [x for x in layout if len(found[x]) > 1]:
        raise InputError(
            f"several columns could be {twice[0]}. Name one with --column {twice[0]}=TITLE"
        )
    return {x: found[x][0] for x in layout}


def _is_of_qubits(fields: Fields[Field]) -> bool:
    """Beside labelled settings, columns such as x, y and phase are only a run's parameters."""
    roles = {*(role_of(x.title) for x in fields.all), *fields.options.columns}
    return "setting" in roles and bool(roles & {"counts", "outcome", "expectation"})


def _complete(fields: Fields[Field], found: dict[str, list[Field]]) -> None:
    """Adds the roles that others imply: α's two parts, a grid's second axis, or the samples."""
    if _layout(found.keys() - {"alpha"}):
        return
    if len(found.get("alpha", ())) == 1 and np.iscomplexobj(np.asarray(found["alpha"][0].values)):
        (whole,) = found.pop("alpha")
        parts = [dataclasses.replace(whole, values=x(whole.values)) for x in (np.real, np.imag)]
        fields.replace([whole], parts)
        found |= {"re": parts[:1], "im": parts[1:]}
    elif len(found.get("x", ())) == 1 and "p" not in found:
        (axis,), grids = found["x"], [*found.get("wigner", ()), *found.get("parity", ())]
        if grids and grids[0].shape[-2:] == axis.shape * 2 and None in grids[0].axes:
            fields.all.append(second := dataclasses.replace(axis, title="p", name="p"))
            found["p"] = [second]
        elif "phase" in found and not grids and len(fields.all) <= 3:
            found["quadrature"] = found.pop("x")


def _name_axes(fields: Fields[Field], roles: dict[str, Field], main: Field) -> list[str]:
    """Arrays whose axes have no names are matched by their shapes."""
    if None not in main.axes:
        return []
    main.axes = axes = tuple(f"axis {i}" for i in range(len(main.shape)))
    (first, second), sizes = list(roles.values())[:2], dict(zip(axes, main.shape, strict=True))
    is_guessed, taken = False, set()
    # The last axes are the grid's, and the real part runs along the very last.
    for field in sorted(fields.all, key=lambda x: (x is not first, x is not second)):
        fitting = [x for x in axes if sizes[x] == field.size and x not in taken]
        if len(field.shape) == len(axes) and all(
            x in (1, y) for x, y in zip(field.shape, main.shape, strict=True)
        ):
            own = tuple(x for x, size in zip(axes, field.shape, strict=True) if size == sizes[x])
        elif field.shape == main.shape[-2:] and len(axes) > 2:
            own = axes[-2:]
        elif fitting or (field.size == 1 and field.role):
            own = tuple(fitting[:1] if "phase" in roles else fitting[-1:])
            is_guessed |= field is first and len(fitting) > 1 and "phase" not in roles
        elif field.role:
            raise InputError(f"{shortened(field.shown)} fits no axis of {shortened(main.shown)}")
        else:
            continue
        if field is not main:
            field.values, field.axes = np.reshape(field.values, [sizes[x] for x in own]), own
            taken |= set(own) if len(own) == 1 or field in (first, second) else set()
    # Homodyne samples fill the longest axis that is left. Any other holds several data sets.
    free = sorted((x for x in axes if x not in taken and sizes[x] > 1), key=sizes.__getitem__)
    for axis in free[: -1 if "phase" in roles and len(first.axes) < len(axes) else None]:
        fields.all.append(Field(axis, np.arange(sizes[axis]), (axis,), axis, True, True))
    return [
        f"The rows of {shortened(main.shown)} are taken to run along {shortened(second.shown)}, as "
        "in QuTiP. If they do not, the state is mirrored; exchange the two with --column."
    ] * is_guessed


def _groups(columns: Columns, notes: list[str]) -> dict[tuple, np.ndarray]:
    """The rows of each data set, by its titles and values."""
    others = [x for x in columns.each(None) if not x.is_index or len(x.cells) > 1]
    wishes = columns.options.columns
    pooled = {str(x).lower() for x in columns.options.pool}
    named = {str(x).lower() for role in _SPLITTING for x in wishes.get(role, ())}
    if missing := (pooled | named) - {x.shown.lower() for x in others}:
        raise InputError(f"found no column {listed(sorted(missing))} to pool or to split by")
    axes = columns.each(*(f"mode {x}" for x in ("re", "im", "x", "p", "phase")))

    def is_swept(column: Column) -> bool:
        if not 1 < len(column.cells) <= len(columns) / _FEWEST_ROWS or is_counter(column.title):
            return False
        # A column that only numbers the phases, or the rows of a grid, splits nothing.
        return not any(combined(column.codes, x.codes).max() < len(column.cells) for x in axes)

    swept = [
        x
        for x in others
        if x.shown.lower() in named or (x.shown.lower() not in pooled and is_swept(x))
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
    if "parity" in part and np.array_equal(np.unique(part["parity"]), [0, 1]):
        raise InputError(
            "the parities are all 0 or 1, which leaves open which is even. Give single shots as "
            "+1 for even and −1 for odd, or count them in the columns even and odd"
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
