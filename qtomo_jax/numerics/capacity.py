"""How many more programs this process can compile.

Each holds hundreds of memory maps, and when Linux grants no more, XLA aborts without a word.
"""

import functools
import time
import warnings
from pathlib import Path


def share_of_maps_used() -> float:
    """Zero on a system that states no limit."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except (OSError, ValueError):
        return 0.0


def warn_if_crowded() -> None:
    _check_once(int(time.monotonic()))


@functools.lru_cache(maxsize=1)
def _check_once(second: int) -> None:
    if share_of_maps_used() > 0.85:
        warnings.warn(
            "Compiled programs have nearly used up this process's memory maps, and it will abort "
            "when they do. Call jax.clear_caches() to free them.",
            RuntimeWarning,
            stacklevel=1,
        )
