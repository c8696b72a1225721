"""The command's cache of compiled programs, which stays bounded and repairs itself.

JAX's own limit needs a further package and a lock on every read, and JAX never replaces an entry.
"""

import contextlib
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

MOST_BYTES = 2**29
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")


def use_cache() -> None:
    """Unless the user has given JAX a cache of their own, which is then theirs to keep."""
    import jax

    from qtomo_jax.numerics import stored_programs

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qtomo_jax"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        prune(folder, MOST_BYTES)
        _repair_when_unreadable(folder)
        stored_programs.keep_in(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def prune(folder: Path, most_bytes: int) -> None:
    """Keep the entries that were used last."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > most_bytes:
            _remove(path)


def _repair_when_unreadable(folder: Path) -> None:
    """JAX warns before it compiles, so it stores the program anew if the entry is gone by then."""
    show = warnings.showwarning

    def repair_or_show(message: Any, *details: Any, **options: Any) -> None:
        if (match := _UNREADABLE.match(str(message))) is None:
            return show(message, *details, **options)
        # The warning names the function, and not which of its entries is at fault.
        entries = list(folder.glob(f"{glob.escape(match[1])}-*-cache"))
        for path in list(filter(_is_damaged, entries)) or entries:
            _remove(path)

    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.showwarning = repair_or_show


def _is_damaged(path: Path) -> bool:
    from qtomo_jax.numerics.jax_versions import decompress_cache_entry

    try:
        return not decompress_cache_entry(path.read_bytes())
    except Exception:  # each compressor has errors of its own
        return True


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
