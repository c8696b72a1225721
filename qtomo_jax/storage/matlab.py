"""MATLAB's files of formats 5 to 7, as named arrays.

SciPy's reader trusts the sizes that a file states, and can crash on a damaged one. This one reads
only numbers, text, cells and structures, and checks each size before it allocates.
"""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.storage.archives import MOST_UNPACKED_BYTES

MARK = b"MATLAB 5.0"
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCTURE, _TEXT, _NUMBERS = 1, 2, 4, range(6, 16)
_IS_COMPLEX = 0x800
_DEEPEST, _MOST_ARRAYS = 16, 200_000


def read_matlab(content: bytes, name: str) -> dict[str, np.ndarray]:
    """A field of a structure is named `structure.field`. Objects and the like are left out."""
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
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise InputError(f"unpacks to over {MOST_UNPACKED_BYTES // 2**20} MiB, the limit")
        # One byte more, so that the stream's checksum is reached.
        body = stream.decompress(stream.unconsumed_tail, size + 1)
        if len(body) != size or not stream.eof:
            raise ValueError
        return kind, memoryview(body)

    def arrays(self, body: memoryview, name: str | None, depth: int) -> dict[str, np.ndarray]:
        self._arrays_left -= 1
        if depth > _DEEPEST or self._arrays_left < 0:
            raise InputError("the variables are nested too deeply, or there are too many")
        if not len(body):
            return {}
        parts = self.elements(body)
        flags = int(self._numbers(parts)[0])
        if (kind := flags & 0xFF) not in (_CELL, _STRUCTURE, _TEXT, *_NUMBERS):
            return {}
        shape = self._numbers(parts)[:64].tolist()
        own = self._numbers(parts).tobytes().decode()
        name = name or own
        if kind in _NUMBERS:
            array = self._numbers(parts)
            array = array + 1j * self._numbers(parts) if flags & _IS_COMPLEX else array
            return {name: array.reshape(shape, order="F")}
        if kind == _TEXT:
            return self._text(name, parts, shape)
        if kind == _CELL:
            cells = [self.arrays(part, name, depth + 1).get(name) for _, part in parts]
            return _stacked(name, cells)
        width, letters = int(self._numbers(parts)[0]), self._numbers(parts).tobytes()
        fields = [
            letters[i : i + width].rstrip(b"\0").decode() for i in range(0, len(letters), width)
        ]
        found: dict[str, list[np.ndarray | None]] = {}
        for index, (_, part) in enumerate(parts):
            field = f"{name}.{fields[index % len(fields)]}"
            for key, array in self.arrays(part, field, depth + 1).items():
                found.setdefault(key, []).append(array)
        if math.prod(shape) == 1:
            return {key: x[0] for key, x in found.items() if x[0] is not None}
        return {key: y for field, x in found.items() for key, y in _stacked(field, x).items()}

    def _numbers(self, parts: Iterator[tuple[int, memoryview]]) -> np.ndarray:
        kind, body = next(parts, (0, b""))
        return np.frombuffer(body, self._order + _TYPES[kind])

    def _text(self, name: str, parts: Iterator, shape: list[int]) -> dict[str, np.ndarray]:
        codes = self._numbers(parts)
        if len(shape) != 2 or not 0 < codes.size == math.prod(shape) <= _MOST_ARRAYS:
            return {}
        rows = codes.reshape(shape, order="F").tolist()
        return {name: np.array(["".join(map(chr, row)).strip() for row in rows])}


def _stacked(name: str, cells: list[np.ndarray | None]) -> dict[str, np.ndarray]:
    """Cells of one shape as one array, with the cells along its last axis as MATLAB has them."""
    present = [cell for cell in cells if cell is not None]
    if len(present) < len(cells) or len({(x.shape, x.dtype.kind == "U") for x in present}) != 1:
        return {}
    return {name: np.stack(present, -1)}
