"""HDF5 files, netCDF 4 and MATLAB's format 7.3 among them, as arrays that are read on demand."""

import contextlib
import copy
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_STORED_ENTRIES
from qtomo_jax.storage.archives import MOST_UNPACKED_BYTES
from qtomo_jax.storage.matlab import cell_array

_MARK = b"\x89HDF\r\n\x1a\n"
_MOST_OBJECTS, _DEEPEST, _MOST_TEXTS = 20_000, 32, 2_000_000
# Deflate, shuffle, Fletcher's checksum, szip, n-bit, scale-offset and LZF. Others load a plugin.
_OWN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}
_BARE_AXIS = "This is a netCDF dimension but not a netCDF variable"
_ATTRIBUTES = ("name", "units", "unit", "_FillValue", "missing_value", "scale_factor", "add_offset")


def is_hdf5(content: bytes) -> bool:
    return any(content.startswith(_MARK, place) for place in (0, 512, 1024, 2048))


class Hdf5File:
    """No link is followed, and nothing is read from another file.

    Attributes:
        arrays: By their paths. A link is None.
    """

    def __init__(self, source: bytes | Path, name: str, is_matlab: bool) -> None:
        import h5py

        self.name, self.is_matlab, self.bytes_left = name, is_matlab, MOST_UNPACKED_BYTES
        self.arrays: dict[str, StoredArray | None] = {}
        with self.errors():
            opened = io.BytesIO(source) if isinstance(source, bytes) else source
            self.root = h5py.File(opened, "r", locking=False)
            waiting: list[tuple[str, Any]] = [("", self.root["/"])]
            seen = set()
            while waiting:
                prefix, group = waiting.pop(0)
                for key in group:
                    if len(seen) > _MOST_OBJECTS or prefix.count("/") > _DEEPEST:
                        raise InputError("its groups are nested too deeply, or there are too many")
                    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                        self.arrays[f"{prefix}{key}"] = None
                    elif (member := group[key]).id not in seen and key != "#refs#":
                        seen.add(member.id)
                        if isinstance(member, h5py.Group):
                            waiting.append((f"{prefix}{key}/", member))
                        elif isinstance(member, h5py.Dataset) and _has_values(member):
                            self.arrays[f"{prefix}{key}"] = StoredArray(self, member)

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {str(error).removeprefix(f'{self.name}: ')}") from None
        except (OSError, LookupError, RuntimeError, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{self.name}: cannot read this HDF5 file: {error}") from None


class StoredArray:
    """`np.asarray` reads it whole, and slices read a block.

    Attributes:
        dims: The name of each axis, or None.
        attrs: Those of netCDF's attributes that say what it is.
        chunks: The shape of the pieces in which it is stored.
    """

    def __init__(self, file: Hdf5File, member: Any) -> None:
        self._file, self._member, self._field = file, member, None
        self._key, self._whole = repr(member.name.lstrip("/")), None
        self.shape, self.dtype, self.chunks = member.shape, member.dtype, member.chunks
        if self.dtype.names in (("real", "imag"), ("r", "i")):
            self.dtype = np.dtype(complex)
        self.attrs = {x: member.attrs[x] for x in _ATTRIBUTES if x in member.attrs}
        self.dims = tuple(_axis_name(member, place) for place in range(member.ndim))

    def field(self, name: str) -> "StoredArray":
        part, dtype = copy.copy(self), self._member.dtype[name]
        part._field, part.dtype, part.shape = name, dtype.base, self.shape + dtype.shape
        part.dims, part.chunks = self.dims + (None,) * dtype.ndim, None
        return part

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self._whole is None:
            with self._file.errors():
                self._file.bytes_left -= self._checked_size(self._member.shape)
                self._whole = self._read(())
                self._whole = (
                    self._as_in_matlab(self._whole) if self._file.is_matlab else self._whole
                )
        return self._whole

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        own, shape = index[: self._member.ndim], self._member.shape
        with self._file.errors():
            self._checked_size([len(range(n)[x]) for x, n in zip(own, shape, strict=True)])
            return self._read(own)[(..., *index[len(own) :])]

    def _checked_size(self, shape: Any) -> int:
        member, layout = self._member, self._member.id.get_create_plist()
        if member.is_virtual or layout.get_external_count():
            raise InputError(f"{self._key} is stored in another file, which is never opened")
        if {layout.get_filter(i)[0] for i in range(layout.get_nfilters())} - _OWN_FILTERS:
            raise InputError(f"{self._key} is compressed by a plugin; save it with gzip")
        if (declared := math.prod(member.shape)) > MAX_STORED_ENTRIES:
            raise InputError(
                f"{self._key} has {declared:,} entries, beyond the limit of {MAX_STORED_ENTRIES:,}"
            )
        entries, itemsize = math.prod(shape), member.dtype.itemsize
        size = max(entries * max(itemsize, 8), math.prod(member.chunks or ()) * itemsize)
        if size > self._file.bytes_left or (member.dtype.hasobject and entries > _MOST_TEXTS):
            raise InputError(
                f"{self._key} unpacks to over {MOST_UNPACKED_BYTES // 2**20} MiB, the limit"
            )
        return size

    def _read(self, index: tuple[slice, ...]) -> np.ndarray:
        import h5py

        member = self._member
        if h5py.check_string_dtype(member.dtype):
            return np.array(member.asstr(errors="replace")[index], str)
        if member.dtype.kind == "O" and not self._file.is_matlab:
            raise InputError(f"{self._key} is ragged; save it as one numeric array")
        array = np.asarray(member[index])
        if array.dtype.names and self.dtype.kind == "c":
            return array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]]
        return array[self._field] if self._field else array

    def _as_in_matlab(self, array: np.ndarray) -> np.ndarray:
        import h5py

        if self._member.attrs.get("MATLAB_class") == b"char" and array.ndim == 2:
            return np.array(["".join(map(chr, row)).strip() for row in array.T.tolist()])
        if array.dtype.kind != "O":
            return array.T
        members = [self._file.root[x] for x in array.flat[:_MOST_OBJECTS]]
        is_plain = all(isinstance(x, h5py.Dataset) and x.dtype.kind != "O" for x in members)
        cells = [np.asarray(StoredArray(self._file, x)) for x in members if is_plain]
        if len(cells) < array.size or (found := cell_array(cells, array.shape[::-1])) is None:
            raise InputError(f"the cells of {self._key} differ; save it as one numeric array")
        return found


def _has_values(member: Any) -> bool:
    return member.shape is not None and _BARE_AXIS not in str(member.attrs.get("NAME"))


def _axis_name(member: Any, place: int) -> str | None:
    """From its dimension scale or its label. A scale lies along its own axis."""
    import h5py

    if member.ndim == 1 and member.attrs.get("CLASS") == b"DIMENSION_SCALE":
        return member.name.rpartition("/")[2]
    scales: Any = member.attrs["DIMENSION_LIST"][place] if "DIMENSION_LIST" in member.attrs else ()
    if len(scales) and isinstance(scale := member.file[scales[0]], h5py.Dataset) and scale.name:
        return scale.name.rpartition("/")[2]
    labels = member.attrs.get("DIMENSION_LABELS")
    return None if labels is None else str(np.asarray(labels).astype(str)[place]) or None
