"""From a file to text, a grid, a tree of JSON values, or arrays."""

import collections
import contextlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.objects import unwrapped
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.printed import is_printed, parse_printed
from qtomo_jax.io.tables.grid import Grid, split_text
from qtomo_jax.io.tables.workbooks import read_workbook
from qtomo_jax.io.trees import NETCDF_MARKS, Arrays, read_netcdf
from qtomo_jax.storage import archives, matlab
from qtomo_jax.storage.files import (
    FilePath,
    decode,
    read_bytes,
    record_checksum,
    refused_kind,
    start_of_large_file,
    zipped_kind,
)
from qtomo_jax.storage.hdf5 import Hdf5File, is_hdf5

_JSON_START = re.compile(r'\s*(?:\{\s*["\'}]|\{\s*$|\[\s*(?:[\[{\]]|[-\d.]+\s*,))')
_GATE_SET = re.compile(
    r"^[ \t]*(?:##\s*Columns\s*=.*(?:count|frequency)|[{(G\[][^\s\"',]*(?:@\S+)?[ \t]+[01]+:\d)",
    re.MULTILINE,
)
_GATE_SET_START = 2**13  # characters
_FENCE = re.compile(r"\A\s*```\w*[ \t]*\r?\n|\n```\s*\Z")
_LEADING_COMMENT = re.compile(r"\A(?:[ \t]*(?://|#).*)")


class GateSetFileError(InputError):
    """The file is no `Data`. A caller that can fit a gate set takes its text from here."""

    def __init__(self, name: str, text: str = "") -> None:
        super().__init__(
            f"{name}: this is a data set of gate set tomography. Open it with qtomo.gate_sets.read"
        )
        self.text = text


class Text(NamedTuple):
    text: str
    name: str

    def grid(self) -> Grid:
        return split_text(self.text, self.name)


def opened(source: Any, options: ReadOptions) -> tuple[str, Any, list[str]]:
    """The file's name, or nothing for an object; what it holds; and notes on how it was read."""
    if not isinstance(source, str | os.PathLike):
        return "", unwrapped(source), []
    name, start = str(source), start_of_large_file(source)
    content = start if is_hdf5(start) else read_bytes(source)
    if is_hdf5(content):
        is_matlab = content.startswith(b"MATLAB")
        arrays = Hdf5File(Path(source).expanduser() if start else content, name, is_matlab).arrays
        if start:
            record_checksum(source)
        return name, Arrays(arrays, is_matlab), []
    if content.startswith(archives.ZIP_MARK):
        archive = archives.open_zip(content, name)
        if "xl/workbook.xml" in archive.namelist():
            return name, *read_workbook(content, archive, name, options)
        if not (arrays := archives.read_arrays(content, name)):
            raise InputError(f"{name}: this file is {zipped_kind(archive.namelist())}")
        return name, Arrays(arrays), []
    if content.startswith(archives.NPY_MARK):
        return name, archives.read_array(content, name), []
    if content.startswith(NETCDF_MARKS):
        return name, read_netcdf(content, name), []
    if content.startswith(matlab.MARK):
        return name, Arrays(matlab.read_matlab(content, name), is_matlab=True), []
    if kind := refused_kind(content):
        raise InputError(f"{name}: this file is {kind}")
    text, notes = decode(content, name, options.encoding)
    if _GATE_SET.search(text[:_GATE_SET_START]):
        raise GateSetFileError(name, text)
    bare = _LEADING_COMMENT.sub("", _FENCE.sub("", text))
    if _JSON_START.match(bare):
        try:
            return name, _parse_json(bare, name), notes
        except InputError as error:
            if "not valid JSON" not in str(error) or not is_printed(bare):
                raise
    return name, parse_printed(bare, name) if is_printed(bare) else Text(text, name), notes


def read_json(path: FilePath, limit: int | None = None) -> Any:
    return _parse_json(decode(read_bytes(path, limit), str(path))[0], str(path))


def _parse_json(text: str, name: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            key = collections.Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{name}: the key {shortened(key)} appears twice in one object")
        return found

    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{name}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(
            str(error) if name in str(error) else f"{name}: a number is too long"
        ) from None


@contextlib.contextmanager
def named_errors(name: str) -> Iterator[None]:
    """Put a file's name before any message that lacks it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(name):
            raise
        raise InputError(f"{name}: {error}") from None
