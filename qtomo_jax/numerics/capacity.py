"""How many more programs this process can compile.

Each holds hundreds of memory maps, and when Linux grants no more, XLA aborts without a word.
"""

import functools
import time
from pathlib import Path


def share_of_maps_used() -> float:
    """Zero on a system that states no limit."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except (OSError, ValueError):
        return 0.0


def recent_share_of_maps() -> float:
    """The share at most a second ago, since counting the maps takes milliseconds."""
    return _share_in_second(int(time.monotonic()))


def forget_share() -> None:
    _share_in_second.cache_clear()


@functools.lru_cache(maxsize=1)
def _share_in_second(second: int) -> float:
    return share_of_maps_used()
