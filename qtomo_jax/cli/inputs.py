"""The files that a command was given."""

from pathlib import Path
from typing import Any

from qtomo_jax.errors import InputError
from qtomo_jax.gate_sets.files import from_text
from qtomo_jax.io import read as readers
from qtomo_jax.io.batches import by_measurement
from qtomo_jax.io.kwiat.matrix import parse_conf
from qtomo_jax.io.sources import GateSetFileError
from qtomo_jax.storage.files import decode, read_bytes, recorded_reads

_LARGEST_CONF = 2**20


def gather(
    files: list[Path], example: str | None, conf: Path | None, reading: dict[str, Any]
) -> tuple[list[tuple[str, Any]], dict[str, str]]:
    """Each file's name and data, and the checksum of every file that was read."""
    if example is not None:
        if conf or _has_options(reading):
            raise InputError("--example: it has its own conventions, and takes no reading options")
        return [(example, readers.example(example))], {}
    if conf is None and len(files) > 1 and len(confs := list(filter(_is_conf, files))) == 1:
        conf, files = confs[0], [path for path in files if path != confs[0]]
    with recorded_reads() as checksums:
        inputs = [(str(path), data) for path in files for data in _opened(path, conf, reading)]
    return inputs, checksums


def _opened(path: Path, conf: Path | None, reading: dict[str, Any]) -> list[Any]:
    try:
        return by_measurement(readers.read_parts(path, conf=conf, **reading))
    except GateSetFileError as found:
        if conf or _has_options(reading | {"encoding": None}):
            raise InputError(f"{path}: a gate set's file takes no reading options") from None
        return [from_text(found.text, str(path))]


def _has_options(reading: dict[str, Any]) -> bool:
    return any(
        value and value not in ("-i", "big")
        for name, value in reading.items()
        if name != "efficiency"
    )


def _is_conf(path: Path) -> bool:
    if not path.is_file() or path.stat().st_size > _LARGEST_CONF:
        return False
    try:
        return parse_conf(decode(read_bytes(path), str(path))[0], str(path)) is not None
    except InputError:
        return False
