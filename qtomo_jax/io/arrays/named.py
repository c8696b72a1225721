"""Arrays that have names, as .npz, MATLAB, HDF5 and JSON files hold them."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.arrays.counts import labelled, read_array, select_from
from qtomo_jax.io.arrays.effects import beside_counts
from qtomo_jax.io.arrays.shadows import read_shadow
from qtomo_jax.io.dictionaries import read_members
from qtomo_jax.io.options import ReadOptions, checked_labels
from qtomo_jax.io.tables.header import Titled, cell_role
from qtomo_jax.io.tables.reading import read_table
from qtomo_jax.io.tables.records import grid_of_array, grid_of_columns
from qtomo_jax.io.tables.units import rate_unit
from qtomo_jax.model.data import Data, noted, per_count
from qtomo_jax.numerics.arrays import numeric

# Beyond the words that title a table's columns.
_NAMES = {
    "effects": "effects povm povms projectors operators",
    "kets": "kets",
    "bits": "bits",
    "recipes": "recipes",
    "wire_map": "wiremap",
    "dims": "dims",
    "counts": "rate rates countrates",
    "setting": "labels",
}
_ROLES = {word: role for role, words in _NAMES.items() for word in words.split()}
_OF_ARRAYS = {"effects", "kets", "dims", "counts", "time", "intensity", "background"}
# XZ, or a list that ends in its letters, as in [0, 1, "X", "Z"].
_SETTING_KEY = re.compile(
    r"""(?P<qubits>.*?)[/_\s,]*(?P<label>(?<![A-Za-z])(?:["']?[XYZ]["']?,? ?)+)[])]?"""
)
_MOST_LISTED = 20


def read_named_arrays(arrays: Mapping[str, Any], options: ReadOptions, name: str) -> Data:
    keys = [_SETTING_KEY.fullmatch(str(key)[-200:]) for key in arrays]
    if len(keys) > 1 and all(keys):
        return _by_setting(arrays, [key for key in keys if key], options)
    if len(arrays) == 1:
        (key,) = arrays
        if not options.columns or options.columns.get("counts") != [key]:
            return read_one_array(_plain(arrays, key), options, name)
    found, given = _roles(arrays, options, name), options
    values, options = (
        {x: _plain(arrays, key) for x, key in found.items()},
        options.without("columns"),
    )
    if {"bits", "recipes"} <= set(found):
        used = {"bits", "recipes", "wire_map"}
        data = read_shadow(values["bits"], values["recipes"], options, values.get("wire_map"))
    elif not {"counts", "outcome", "expectation"} & set(found):
        raise InputError(_missing(arrays, given, name))
    elif _are_columns(values):
        used, columns = set(found), [np.ravel(x).tolist() for x in values.values()]
        titles = [
            Titled(key, role if role not in _NAMES or cell_role(role) else None)
            for role, key in found.items()
        ]
        data = read_table(grid_of_columns(titles, columns, name or "the table"), options)
    elif "counts" in found:
        is_matlab, title = getattr(arrays, "is_matlab", False), found["counts"]
        data, used = _counts(values, title, options, is_matlab, "setting" in given.columns)
    else:
        raise InputError(_missing(arrays, given, name))
    for role in given.columns:
        if given.columns[role] and _role(role) not in used:
            raise InputError(f"columns: {role} does not apply to these arrays, which are no table")
    kept = {key for role, key in found.items() if role in used}
    unused = sorted(
        repr(key) for key in [*arrays, *getattr(arrays, "links", ())] if key not in kept
    )
    more = f" and {len(unused) - _MOST_LISTED} more" * (len(unused) > _MOST_LISTED)
    return noted(data, f"Not used: {', '.join(unused[:_MOST_LISTED])}{more}.") if unused else data


def read_one_array(value: Any, options: ReadOptions, name: str) -> Data:
    """Counts; or a table, if it has named fields or the caller names its columns."""
    if isinstance(value, np.ndarray) and (
        value.dtype.names or value.dtype.kind in "US" or options.columns
    ):
        return read_table(grid_of_array(value, name or "the table"), options)
    return read_array(value, options)


def _plain(arrays: Mapping[str, Any], key: str) -> Any:
    value = arrays[key]
    if getattr(arrays, "is_matlab", False) and value.ndim == 2 and 1 in value.shape:
        return value.ravel()
    return value


def _roles(arrays: Mapping[str, Any], options: ReadOptions, name: str) -> dict[str, str]:
    """For each role, the name of its array."""
    ends = {key: re.split("[./]", str(key))[-1] for key in arrays}
    candidates: dict[str, list[str]] = {}
    for key, end in ends.items():
        # A single letter, such as the N of a number of shots, says too little.
        if len(end) > 1 and (role := _role(end)) is not None and role[0] != "=":
            candidates.setdefault(role, []).append(key)
    for given, titles in options.columns.items():
        if (role := _role(given)) is None or len(titles) > 1:
            raise InputError(
                f"columns: expected one array for a role such as counts, got {given!r}"
            )
        wanted = str(titles[0]).lstrip("/") if titles else None
        keys = [wanted] if wanted in ends else [x for x, end in ends.items() if end == wanted]
        if titles and not keys:
            raise InputError(f"no array is named {wanted!r}. {_listing(arrays)}")
        candidates = {x: [key for key in y if key not in keys] for x, y in candidates.items()}
        candidates[role] = keys
    found = {}
    if len(counted := candidates.get("counts", [])) == 1:  # other groups hold other runs
        for role in set(candidates) - set(map(_role, options.columns)):
            own = (x for x in candidates[role] if counted[0].startswith(x[: -len(ends[x])]))
            candidates[role] = list(own)
    for role, keys in candidates.items():
        exact = [key for key in keys if ends[key] in (role, "exposure")]
        if len(keys := exact or keys) > 1:
            raise InputError(
                f"{keys[0]!r} and {keys[1]!r} could both be the {role}. Name one, as in: "
                f"{options.command(name or 'FILE', **{role: keys[0]})}"
            )
        if keys:
            found[role] = keys[0]
    return found


def _role(word: str) -> str | None:
    return _ROLES.get(word.lower().replace("_", "")) or cell_role(word)


def _are_columns(values: dict[str, Any]) -> bool:
    if not {"setting", "h1"} & set(values) or {"kets", "effects"} & set(values):
        return False
    try:
        shapes = {np.shape(x) for x in values.values()} - {()}
    except ValueError:
        return False
    if len(shapes) != 1 or len(next(iter(shapes))) != 1:
        return False
    for role in [role for role, x in values.items() if not np.shape(x)]:
        values[role] = np.full(next(iter(shapes)), values[role])
    return True


def _counts(
    values: dict[str, Any], title: str, options: ReadOptions, is_matlab: bool, is_labelled: bool
) -> tuple[Data, set[str]]:
    """The data, and the roles that went into them. `is_labelled`: the caller named the labels."""
    if isinstance(values["counts"], np.ndarray) and values["counts"].dtype.names:
        return read_one_array(values["counts"], options, ""), {"counts"}
    given, used = numeric("counts", values["counts"], real=True), set(_OF_ARRAYS)
    if kind := next((role for role in ("kets", "effects") if role in values), None):
        dims = np.ravel(values["dims"]).tolist() if "dims" in values else None
        measurement, counts, notes = beside_counts(kind, values[kind], given, dims, is_matlab)
    else:
        found = None
        if "setting" in values and options.settings is None:
            found = _by_labels(given, values["setting"], options, is_labelled)
        used |= {"setting"} if found else set()
        measurement, counts, notes = found or labelled(given, options)
        options = options.without("settings")

    def extra(role: str) -> Any:
        if role not in values:
            return None
        array = numeric(role, values[role], real=True)
        array = array.reshape(counts.shape) if array.shape == given.shape else array
        return per_count(role, array, counts.shape)

    time, intensity, background = map(extra, ("time", "intensity", "background"))
    if options.time is not None:
        time, used = None, used - {"time"}
    if (rate := rate_unit(title)) or options.time is not None:
        if (seconds := options.time or time) is None:
            raise InputError(f"{title!r} holds rates; give the counting time with --time SECONDS")
        scale = (rate or 1) * seconds
        counts, background = counts * scale, None if background is None else background * scale
        notes.append(
            f"{title!r} was read as rates, and multiplied by the counting time in seconds."
        )
    factors = [x for x in (time, intensity) if x is not None]
    exposure = math.prod(factors) if factors else None
    data = Data(measurement, counts, exposure=exposure, background=background, notes=notes)
    return select_from(data, options.without("time")), used


def _by_labels(counts: np.ndarray, labels: Any, options: ReadOptions, required: bool) -> Any:
    """As `labelled` gives it; or None if an array of that name turns out to hold something else."""
    try:
        rows = np.atleast_1d(np.asarray(labels).astype(str))
        words = ["".join(row) for row in rows.reshape(len(rows), -1).tolist()]
        if max(map(len, words)) == 1 and counts.ndim > 1 and counts.shape[-1] > 2:
            words = ["".join(words)]  # one qubit's settings, for all their products
        named = dataclasses.replace(options, settings=checked_labels("settings", words))
        measurement, table, notes = labelled(counts, named)
        Data(measurement, table)
    except ValueError as error:
        if required:
            raise InputError(str(error)) from None
        return None
    return measurement, table, notes


def _by_setting(arrays: Mapping[str, Any], keys: list[re.Match[str]], options: ReadOptions) -> Data:
    """An array for each setting, of its outcomes' counts or of its single shots."""
    field = options.columns.get("counts", [None])
    options.without("columns").refuse("arrays", "bit_order", "selection")
    members: dict[str, list[tuple[Any, Any]]] = {}
    for key, match in zip(arrays, keys, strict=True):
        label, value, is_shots = re.sub("[^XYZ]", "", match["label"]), arrays[key], False
        if fields := getattr(getattr(value, "dtype", None), "names", None):
            known = [
                x for x in fields if x in field or (field == [None] and cell_role(x) == "counts")
            ]
            if not known and not (is_shots := "samples" in fields):
                raise InputError(f"name the counts among the fields {fields}: --column counts=NAME")
            value = value[known[0] if known else "samples"]
        row = numeric(shortened(str(key)), value, real=True).ravel()
        if is_shots and len(label) == 1 and np.isin(row, (0, 1)).all():
            row = np.bincount(row.astype(int), minlength=2)
        if (is_shots and len(label) > 1) or len(row) != 2 ** len(label):
            raise InputError(f"expected {2 ** len(label)} counts for {key}, got {len(row)} numbers")
        qubits = match["qubits"].strip("[(,/ ").replace('"', "")
        members.setdefault(qubits, []).append((label, dict(enumerate(row.tolist()))))
    return read_members(
        list(members.values()), list(members) if len(members) > 1 else None, options
    )


def _listing(arrays: Mapping[str, Any]) -> str:
    shape_of = getattr(arrays, "shape_of", lambda key: getattr(arrays[key], "shape", ""))
    listed = [
        f"{shortened(str(key))} {shape_of(key)}".strip() for key in list(arrays)[:_MOST_LISTED]
    ]
    more = f" and {len(arrays) - _MOST_LISTED} more" * (len(arrays) > _MOST_LISTED)
    links = ", ".join(map(repr, getattr(arrays, "links", [])[:_MOST_LISTED]))
    unfollowed = f" The links {links} are never followed." * bool(links)
    return f"The arrays are: {', '.join(listed) or 'none'}{more}.{unfollowed}"


def _missing(arrays: Mapping[str, Any], options: ReadOptions, name: str) -> str:
    return (
        f"found no array of counts. {_listing(arrays)} Name it, and any effects, kets or setting "
        f"labels (columns= in Python), as in: {options.command(name or 'FILE', counts='NAME')}"
    )
