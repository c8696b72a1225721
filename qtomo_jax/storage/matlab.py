"""MATLAB's files of formats 5 to 7, as named arrays.

SciPy's reader trusts the sizes that a file states, and can crash on a damaged one. This one reads
only numbers, text, cells and structures, and checks each size before it allocates.
"""

import math
import struct
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.storage.archives import MOST_UNPACKED_BYTES

MARK = b"MATLAB 5.0"
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCTURE, _TEXT, _SPARSE, _NUMBERS, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
_IS_COMPLEX = 0x800
_DEEPEST, _MOST_ARRAYS = 16, 200_000


_Arrays = dict[str, np.ndarray | None]


def read_matlab(content: bytes, name: str) -> _Arrays:
    """A field of a structure is named `structure.field`. An object or the like is None."""
    reader, arrays = _Reader(">" if content[126:128] == b"MI" else "<"), {}
    try:
        for kind, body in reader.elements(memoryview(content)[_HEADER_BYTES:]):
            if kind == _COMPRESSED:
                kind, body = reader.unpacked(body)
            if kind == _MATRIX:
                arrays.update(reader.arrays(body, None, 0))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (struct.error, zlib.error, ValueError, LookupError, OverflowError, MemoryError):
        raise InputError(f"{name}: this MATLAB file is damaged or cut short") from None
    return arrays


class _Reader:
    def __init__(self, order: str) -> None:
        self._order, self._bytes_left, self._arrays_left = order, MOST_UNPACKED_BYTES, _MOST_ARRAYS

    def elements(self, block: memoryview) -> Iterator[tuple[int, memoryview]]:
        place = 0
        while place < len(block):
            kind, size = struct.unpack_from(f"{self._order}II", block, place)
            if kind >> 16:  # up to four bytes share the tag
                yield kind & 0xFFFF, block[place + 4 : place + 4 + (kind >> 16)]
                size = 0
            elif place + 8 + size > len(block):
                raise ValueError
            else:
                yield kind, block[place + 8 : place + 8 + size]
            place += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def unpacked(self, packed: memoryview) -> tuple[int, memoryview]:
        stream = zlib.decompressobj()
        kind, size = struct.unpack(f"{self._order}II", stream.decompress(packed, 8))
        self._spend(size)
        # One byte more, so that the stream's checksum is reached.
        body = stream.decompress(stream.unconsumed_tail, size + 1)
        if len(body) != size or not stream.eof:
            raise ValueError
        return kind, memoryview(body)

    def arrays(self, body: memoryview, name: str | None, depth: int) -> _Arrays:
        self._arrays_left -= 1
        if depth > _DEEPEST or self._arrays_left < 0:
            raise InputError("the variables are nested too deeply, or there are too many")
        if not len(body):
            return {}
        parts = self.elements(body)
        flags = int(self._numbers(parts)[0])
        shape = [] if (kind := flags & 0xFF) == _OPAQUE else self._numbers(parts)[:64].tolist()
        own = self._numbers(parts).tobytes().decode()
        name = name or own
        if kind == _SPARSE and not flags & _IS_COMPLEX:
            return {name: self._dense(parts, shape)}
        if kind in _NUMBERS:
            array = self._numbers(parts)
            array = array + 1j * self._numbers(parts) if flags & _IS_COMPLEX else array
            return {name: array.reshape(shape, order="F")}
        if kind == _TEXT:
            return self._text(name, parts, shape)
        if kind == _CELL:
            return _stacked([self.arrays(part, name, depth + 1) for _, part in parts], shape)
        if kind != _STRUCTURE:
            return {name: None} if name else {}
        width, letters = int(self._numbers(parts)[0]), self._numbers(parts).tobytes()
        fields = [
            letters[i : i + width].rstrip(b"\0").decode() for i in range(0, len(letters), width)
        ]
        members: list[_Arrays] = []
        for index, (_, part) in enumerate(parts):
            members += [{}] * (index % len(fields) == 0)
            members[-1] |= self.arrays(part, f"{name}.{fields[index % len(fields)]}", depth + 1)
        return members[0] if len(members) == 1 else _stacked(members, shape)

    def _dense(self, parts: Iterator[tuple[int, memoryview]], shape: list[int]) -> np.ndarray:
        self._spend(8 * math.prod(shape))
        rows, starts, values = (self._numbers(parts) for _ in range(3))
        columns = np.searchsorted(starts, np.arange(len(values))[: starts[-1]], "right") - 1
        matrix = np.zeros(shape)
        matrix[rows[: len(columns)], columns] = values[: len(columns)]
        return matrix

    def _spend(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise InputError(f"unpacks to over {MOST_UNPACKED_BYTES // 2**20} MiB, the limit")

    def _numbers(self, parts: Iterator[tuple[int, memoryview]]) -> np.ndarray:
        kind, body = next(parts, (0, b""))
        return np.frombuffer(body, self._order + _TYPES[kind])

    def _text(self, name: str, parts: Iterator, shape: list[int]) -> _Arrays:
        codes = self._numbers(parts)
        if len(shape) != 2 or not 0 < codes.size == math.prod(shape) <= _MOST_ARRAYS:
            return {name: None}
        rows = codes.reshape(shape, order="F").tolist()
        return {name: np.array(["".join(map(chr, row)).strip() for row in rows])}


def _stacked(members: list[_Arrays], shape: Sequence[int]) -> _Arrays:
    names = dict.fromkeys(name for member in members for name in member)
    return {name: cell_array([x.get(name) for x in members], shape) for name in names}


def cell_array(cells: Sequence[np.ndarray | None], shape: Sequence[int]) -> np.ndarray | None:
    """Cells of one shape as one array, whose last axes are those of the cell array.

    They come column by column, as MATLAB stores them.
    """
    present = [cell for cell in cells if cell is not None]
    if len(present) < len(cells) or len({(x.shape, x.dtype.kind == "U") for x in present}) != 1:
        return None
    return np.stack(present, -1).reshape((*present[0].shape, *shape), order="F")
