"""Dictionaries, lists and files of arrays, as the labelled form."""

import collections
import io
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.interpreter.labels import is_like_a_label
from qtomo_jax.io.interpreter.titles import role_of, signal_of, vague_roles
from qtomo_jax.io.labelled import ROW, Labelled, Variable, cell_text, stacked
from qtomo_jax.numerics.arrays import numeric

NETCDF_MARKS = (b"CDF\x01", b"CDF\x02")
_DEEPEST = 32
_Path = tuple[Any, ...]


class Arrays(dict[str, Any]):
    """A file's arrays, by paths such as run/counts. What is no array is None."""

    def __init__(self, arrays: Mapping[str, Any], is_matlab: bool = False) -> None:
        super().__init__(arrays)
        self.is_matlab = is_matlab


class _Place(int):
    """A key that is only the place in a list."""


def from_tree(tree: Any, name: str, chosen: set[str]) -> Labelled:
    """Keys that are labels or names become coordinates along the rows, and the others titles.

    `chosen` holds the titles that the caller named.
    """
    chosen = {part for x in chosen for part in (x, *x.split("/"))}
    leaves: dict[_Path, dict[_Path, Any]] = collections.defaultdict(dict)
    for path, keys, leaf in _walk(
        _nested(tree) if isinstance(tree, Arrays) else tree, (), (), chosen
    ):
        leaves[path][keys] = leaf
    found = Labelled(name, [], is_matlab=getattr(tree, "is_matlab", False))

    def rank(path: _Path) -> tuple[bool, bool, int]:
        role = role_of(path[-1]) if path else "counts"
        return bool(path) and path[-1] in chosen, role == "counts", len(leaves[path])

    keyed = [path for path, entries in leaves.items() if () not in entries]
    rows = list(leaves[max(keyed, key=rank)]) if keyed else []
    if len(set(map(len, rows))) > 1:
        where = " ".join(map(str, min(rows, key=len)))
        raise InputError(f'expected counts such as {{"XZ": {{"01": 245}}}}; see {shortened(where)}')
    for level, keys in enumerate(zip(*rows, strict=True), 1):
        values, is_index = np.fromiter(keys, object, len(keys)), isinstance(keys[0], _Place)
        found.variables.append(Variable("", values, (ROW,), f"key {level}", True, is_index))
    for path, entries in leaves.items():
        depth, full = len(next(iter(entries))), "/".join(path)
        listed = [entries.get(row[:depth]) for row in rows] if depth else [entries[()]]
        if (variable := _variable(path[-1] if path else "", listed, bool(depth))) is None:
            found.unread.append(full)
        else:
            variable.name = full or "values"
            found.variables.append(variable)
    return found


def _nested(arrays: Arrays) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for path, array in arrays.items():
        *groups, last = path.replace(".", "/").split("/") if arrays.is_matlab else path.split("/")
        node = tree
        for group in groups:
            node = node.setdefault(group, {}) if isinstance(node.get(group, {}), dict) else node
        node[last] = (
            np.squeeze(np.asarray(array)) if arrays.is_matlab and array is not None else array
        )
    return tree


def _walk(
    node: Any, path: _Path, keys: _Path, chosen: set[str]
) -> Iterator[tuple[_Path, _Path, Any]]:
    if len(path) + len(keys) > _DEEPEST:
        raise InputError("the values are nested too deeply")
    node = _opened(node)
    if isinstance(node, Mapping):
        members = {key: _opened(x) for key, x in node.items()}
        is_key = _keys_among(members, chosen)
        for key, x in members.items():
            place = (path, (*keys, key)) if is_key(key) else ((*path, cell_text(key)), keys)
            yield from _walk(x, *place, chosen)
    elif isinstance(node, list | tuple) and has_mappings(node):
        for place, x in enumerate(node):
            yield from _walk(x, path, (*keys, _Place(place)), chosen)
    else:
        yield path, keys, node


def _opened(node: Any) -> Any:
    """An array of records, as a dictionary of its fields."""
    if not (fields := getattr(getattr(node, "dtype", None), "names", None)):
        return node
    return {
        x: node.field(x) if hasattr(node, "field") and hasattr(node, "dims") else node[x]
        for x in fields
    }


def has_mappings(node: Any) -> bool:
    for _ in range(_DEEPEST):
        node = node[0] if isinstance(node, list | tuple) and node else node
    return isinstance(node, Mapping)


def _keys_among(members: dict[Any, Any], chosen: set[str]) -> Callable[[Any], bool]:
    """Which keys tell like entries apart, as labels and the names of runs do."""

    def form(x: Any) -> str:
        if isinstance(x, Mapping) or has_mappings(x):
            return "tree"
        return "array" if isinstance(x, list | tuple) or getattr(x, "shape", ()) else "number"

    forms = {key: form(x) for key, x in members.items()}
    texts = {key: cell_text(key) for key in members}
    labels = {key for key, x in texts.items() if is_like_a_label(x) and x not in chosen}
    labels -= {x for x in labels if len(members) == 1 and texts[x] in tuple("hvdarl")}  # a group
    titles = {
        x
        for x in members.keys() - labels
        if texts[x] in chosen or role_of(texts[x]) or vague_roles(texts[x])
    }
    if any(role_of(texts[x]) == "counts" or texts[x] in chosen for x in titles) or {"i", "q"} <= {
        y[0] for x in texts.values() if (y := signal_of(x))
    }:
        return lambda key: False
    trees = [x for x in members.values() if isinstance(x, Mapping)]
    are_alike = len(trees) == len(members) > 0 and all(x.keys() & trees[0].keys() for x in trees)
    if are_alike and (len(trees) > 1 or all(isinstance(x, Mapping) for x in trees[0].values())):
        return lambda key: True
    # A mistyped label stays among its like, so that its counts are not lost.
    usual = {forms[key] for key in labels} - {"array"}
    return lambda key: forms[key] in usual and (key in labels or not titles)


def _variable(key: str, leaves: list[Any], has_rows: bool) -> Variable | None:
    first = next((x for x in leaves if x is not None), None)
    if first is None:
        return None
    if has_rows and not any(isinstance(x, list | tuple) or getattr(x, "shape", ()) for x in leaves):
        cells = (np.asarray(x).item() if hasattr(x, "shape") else x for x in leaves)
        return Variable(key, np.fromiter(map(_hashable, cells), object, len(leaves)), (ROW,))
    try:
        parts = [_array(x) for x in leaves]
        values = stacked(parts) if has_rows else parts[0]
    except (ValueError, TypeError, OverflowError) as error:
        if isinstance(error, InputError) and not has_rows:
            raise
        return None
    attributes = {x: _attribute(y) for x, y in getattr(first, "attrs", {}).items()}
    axes = first.dims if hasattr(first, "attrs") else (None,) * len(parts[0].shape)
    axes = (ROW,) * has_rows + tuple(None if x is None else str(x) for x in axes)
    # Quantify calls what it sets x0, x1, … and what it gets y0, y1, …
    own_name = attributes.get("name") if re.fullmatch(r"[xy]\d+", key) else None
    title, unit = own_name or key, attributes.get("units") or attributes.get("unit")
    title += f" ({unit})" if unit and unit not in ("#", "1") else ""
    return Variable(
        title, values, axes, is_coordinate=key in axes or bool(own_name and key[0] == "x")
    )


def _hashable(cell: Any) -> Any:
    return (
        cell
        if isinstance(cell, str | int | float | None) and cell is not True and cell is not False
        else cell_text(cell)
    )


def _attribute(value: Any) -> str:
    text = cell_text(value) if isinstance(value, str | bytes) else ""
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text  # as JSON


def _array(leaf: Any) -> Any:
    if hasattr(leaf, "attrs"):
        return _Decoded(leaf)
    if isinstance(leaf, list | tuple) and leaf and hasattr(leaf[0], "full"):  # QuTiP's
        return numeric("effects", leaf).squeeze()
    array = np.asarray(leaf)
    if array.dtype.kind == "O":
        return np.array(list(map(_hashable, array.flat)), object).reshape(array.shape)
    return array


class _Decoded:
    """A stored array, with netCDF's missing values as NaN and its packed ones unpacked."""

    def __init__(self, stored: Any) -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape, stored.dtype
        self.chunks = stored.chunks if hasattr(stored, "field") else None

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self._decoded(np.asarray(self._stored))

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self._decoded(np.asarray(self._stored[index]))

    def _decoded(self, array: np.ndarray) -> np.ndarray:
        given = {
            x: np.ravel(y)[:1]
            for x, y in self._stored.attrs.items()
            if np.ravel(y).dtype.kind in "iuf"
        }
        if array.dtype.kind not in "iuf":
            return array
        for key in given.keys() & {"_FillValue", "missing_value"}:
            if (is_missing := np.isin(array, given[key])).any():
                array = np.where(is_missing, np.nan, array)
        if given.keys() & {"scale_factor", "add_offset"}:
            array = array * given.get("scale_factor", [1])[0] + given.get("add_offset", [0])[0]
        return array


class _Named(np.ndarray):
    dims: tuple[str, ...]
    attrs: dict[str, Any]


def read_netcdf(content: bytes, name: str) -> Arrays:
    """Of format 3, in which text is an array of characters. Format 4 is HDF5."""
    from scipy.io import netcdf_file

    arrays = Arrays({})
    try:
        for key, stored in netcdf_file(io.BytesIO(content)).variables.items():
            array, dims = stored.data, stored.dimensions
            if array.dtype.char in "Sc" and array.ndim:
                array, dims = (
                    np.ascontiguousarray(array).view(f"S{array.shape[-1]}")[..., 0],
                    dims[:-1],
                )
            arrays[key] = named = array.astype(array.dtype.newbyteorder("=")).view(_Named)
            named.dims, named.attrs = dims, stored._attributes
    except (ValueError, TypeError, LookupError, OverflowError, MemoryError, OSError):
        raise InputError(f"{name}: this netCDF file is damaged or cut short") from None
    return arrays
