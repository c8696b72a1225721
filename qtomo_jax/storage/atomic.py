"""Writing a file so that it is either complete or as it was."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterable
from pathlib import Path

from qtomo_jax.errors import InputError
from qtomo_jax.storage.files import FilePath


def write_atomically(path: FilePath, content: bytes | str) -> None:
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.draft")
    content = content.encode(errors="replace") if isinstance(content, str) else content
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # a pipe or a device must not be replaced
            return
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it: {error.strerror}. Any earlier version is intact"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_each(outputs: Iterable[Callable[[], object]]) -> None:
    """Try every output, so that one which fails stops no other. Then name all the failures."""
    failures: list[Exception] = []
    for output in outputs:
        try:
            output()
        except Exception as error:
            failures.append(error)
    for error in failures:
        if not isinstance(error, InputError):
            raise error
    if failures:
        raise InputError("; ".join(map(str, failures)))


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace an input."""
    sources = [Path(x).expanduser() for x in inputs if x is not None and os.path.exists(x)]
    seen = set()
    for output in filter(None, outputs):
        target = Path(output).expanduser().resolve()
        if target.exists() and any(map(target.samefile, sources)):
            raise InputError(f"{output}: this is an input, and will not be overwritten")
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f"{output}: expected a file's name, in a folder that exists")
        if target in seen:
            raise InputError(f"{output}: two outputs have this name")
        seen.add(target)


def make_folder(path: FilePath) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make this folder: {error.strerror}") from None
    return Path(path)
