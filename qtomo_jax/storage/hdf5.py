"""HDF5 files, MATLAB's format 7.3 among them, as named arrays that are read when asked for."""

import contextlib
import io
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.storage.archives import MOST_UNPACKED_BYTES

_MARK = b"\x89HDF\r\n\x1a\n"
_MOST_OBJECTS, _DEEPEST, _MOST_TEXTS = 20_000, 32, 2_000_000
# Deflate, shuffle, Fletcher's checksum, szip, n-bit, scale-offset and LZF. Others load a plugin.
_OWN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}


def is_hdf5(content: bytes) -> bool:
    return any(content.startswith(_MARK, place) for place in (0, 512, 1024, 2048))


class Hdf5Arrays(Mapping[str, np.ndarray]):
    """Data sets by their paths. No link is followed, and nothing is read from another file."""

    def __init__(self, content: bytes, name: str) -> None:
        import h5py

        self.name, self.is_matlab = name, content.startswith(b"MATLAB")
        self.links: list[str] = []
        self._sets: dict[str, Any] = {}
        self._loaded: dict[str, np.ndarray] = {}
        self._bytes_left = MOST_UNPACKED_BYTES
        with self._errors():
            self._file = h5py.File(io.BytesIO(content), "r")
            waiting: list[tuple[str, Any]] = [("", self._file["/"])]
            seen = set()
            while waiting:
                prefix, group = waiting.pop()
                for key in group:
                    if len(seen) > _MOST_OBJECTS or prefix.count("/") > _DEEPEST:
                        raise InputError("its groups are nested too deeply, or there are too many")
                    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                        self.links.append(f"{prefix}{key}")
                    elif (member := group[key]).id not in seen and key != "#refs#":
                        seen.add(member.id)
                        if isinstance(member, h5py.Group):
                            waiting.append((f"{prefix}{key}/", member))
                        elif isinstance(member, h5py.Dataset) and member.shape is not None:
                            self._sets[f"{prefix}{key}"] = member

    def __iter__(self) -> Iterator[str]:
        return iter(self._sets)

    def __len__(self) -> int:
        return len(self._sets)

    def __contains__(self, key: object) -> bool:
        return key in self._sets

    def __getitem__(self, key: str) -> np.ndarray:
        member = self._sets[key]
        if key not in self._loaded:
            with self._errors():
                self._loaded[key] = self._load(key, member)
        return self._loaded[key]

    def shape_of(self, key: str) -> tuple[int, ...]:
        with self._errors():
            return self._sets[key].shape[:: -1 if self.is_matlab else 1]

    def _load(self, key: str, member: Any) -> np.ndarray:
        import h5py

        layout = member.id.get_create_plist()
        if member.is_virtual or layout.get_external_count():
            raise InputError(f"{key!r} is stored in another file, which is never opened")
        if {layout.get_filter(i)[0] for i in range(layout.get_nfilters())} - _OWN_FILTERS:
            raise InputError(f"{key!r} is compressed by a plugin; save it with gzip")
        entries = max(math.prod(member.shape), math.prod(member.chunks or ()))
        self._bytes_left -= entries * max(member.dtype.itemsize, 8)
        if self._bytes_left < 0 or (member.dtype.hasobject and entries > _MOST_TEXTS):
            raise InputError(
                f"{key!r} unpacks to over {MOST_UNPACKED_BYTES // 2**20} MiB, the limit"
            )
        if h5py.check_string_dtype(member.dtype):
            return np.array(member.asstr(errors="replace")[()], str)
        if member.dtype.kind == "O":
            raise InputError(f"{key!r} is a cell array or is ragged; save it as one numeric array")
        array = np.asarray(member[()])
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        if not self.is_matlab:
            return array
        if member.attrs.get("MATLAB_class") == b"char" and array.ndim == 2:
            return np.array(["".join(map(chr, row)).strip() for row in array.T.tolist()])
        return array.T

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{self.name}: cannot read this HDF5 file: {error}") from None
