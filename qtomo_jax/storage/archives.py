"""NumPy's .npy and .npz files, read with no unpickling and no trust in their stated sizes."""

import io
import math
import tokenize
import zipfile
import zlib

import numpy as np
from numpy.lib import format as npy

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_FILE_BYTES

NPY_MARK, ZIP_MARK = b"\x93NUMPY", b"PK\x03\x04"
MOST_UNPACKED_BYTES = 2 * MAX_FILE_BYTES
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def open_zip(content: bytes, name: str) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except _ZIP_ERRORS:
        raise InputError(f"{name}: not a zip archive, or one that is cut short") from None
    if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
        raise InputError(f"{name}: unpacks to over {MOST_UNPACKED_BYTES // 2**20} MiB, the limit")
    # Other methods unpack without regard to the size that is asked for.
    if {x.compress_type for x in archive.infolist()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise InputError(f"{name}: this zip archive is compressed in an unusual way; unpack it")
    return archive


def read_member(archive: zipfile.ZipFile, member: str) -> bytes:
    """No more than its stated size is unpacked, whatever the stream holds."""
    with archive.open(member) as stream:
        return stream.read(archive.getinfo(member).file_size + 1)


def read_arrays(content: bytes, name: str) -> dict[str, np.ndarray]:
    archive = open_zip(content, name)
    try:
        members = {
            x[:-4]: read_member(archive, x) for x in archive.namelist() if x.endswith(".npy")
        }
    except _ZIP_ERRORS as error:
        raise InputError(f"{name}: the archive is damaged: {error}") from None
    return {key: read_array(member, f"{name}, {key}") for key, member in members.items()}


def read_array(content: bytes, name: str) -> np.ndarray:
    stream = io.BytesIO(content)
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded")
        if math.prod(shape) * max(dtype.itemsize, 1) > len(content):
            raise ValueError("it is cut short")
        return np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise InputError(f"{name}: cannot read this array: {error}") from None
