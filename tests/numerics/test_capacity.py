import mmap

import numpy as np
import pytest

from qtomo_jax.numerics import capacity
from qtomo_jax.numerics.precision import compiled


def test_new_maps_are_counted():
    if not (before := capacity.share_of_maps_used()):
        pytest.skip("this system states no limit")
    maps = [mmap.mmap(-1, 1) for _ in range(2000)]
    assert capacity.share_of_maps_used() > before
    for region in maps:
        region.close()


def test_compiling_warns_before_the_maps_run_out(monkeypatch):
    monkeypatch.setattr(capacity, "share_of_maps_used", lambda: 0.9)
    capacity._check_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="clear_caches"):
        compiled(lambda x: x + 1)(np.ones(2))
