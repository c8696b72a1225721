"""From a file or a live object to text, a grid, a tree of JSON values, or arrays."""

import collections
import contextlib
import json
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.tables.grid import Grid, split_text
from qtomo_jax.io.tables.workbooks import read_workbook
from qtomo_jax.storage import archives
from qtomo_jax.storage.files import FilePath, decode, read_bytes

_JSON_START = re.compile(r'\s*(?:\{\s*["\'}]|\{\s*$|\[\s*(?:[\[{\]]|[-\d.]+\s*,))')
_FENCE = re.compile(r"\A\s*```\w*[ \t]*\r?\n|\n```\s*\Z")
_LEADING_COMMENT = re.compile(r"\A(?:[ \t]*(?://|#).*)")
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or .csv",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the counts as JSON",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the counts as JSON",
    b"\x1f\x8b": "compressed; unpack it first",
}


class Text(NamedTuple):
    text: str
    name: str

    def grid(self) -> Grid:
        return split_text(self.text, self.name)


def opened(
    source: Any, encoding: str | None, sheet: str | None = None
) -> tuple[str, Any, list[str]]:
    """The file's name, or nothing for an object; what it holds; and notes on how it was read."""
    if not isinstance(source, str | os.PathLike):
        if callable(getattr(source, "data", None)):  # Qiskit's ExperimentData
            getattr(source, "block_for_results", lambda: None)()
            return "", source.data(), []
        if hasattr(source, "recipes"):  # PennyLane's ClassicalShadow
            return "", {"bits": source.bits, "recipes": source.recipes}, []
        return "", source, []
    name, content = str(source), read_bytes(source)
    for mark, kind in _REFUSED.items():
        if content.startswith(mark):
            raise InputError(f"{name}: this file is {kind}")
    if content.startswith(archives.ZIP_MARK):
        archive = archives.open_zip(content, name)
        if "xl/workbook.xml" in archive.namelist():
            return name, *read_workbook(content, archive, name, sheet)
        if not (arrays := archives.read_arrays(content, name)):
            raise InputError(f"{name}: this archive is neither an .xlsx workbook nor NumPy's .npz")
        return name, arrays, []
    if content.startswith(archives.NPY_MARK):
        return name, archives.read_array(content, name), []
    text, notes = decode(content, name, encoding)
    bare = _LEADING_COMMENT.sub("", _FENCE.sub("", text))
    return name, _parse_json(bare, name) if _JSON_START.match(bare) else Text(text, name), notes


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
