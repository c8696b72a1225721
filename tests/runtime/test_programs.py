import mmap
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qtomo_jax.runtime import programs
from qtomo_jax.runtime.programs import compiled


def test_new_maps_are_counted():
    if not (before := programs.share_of_maps_used()):
        pytest.skip("this system states no limit")
    maps = [mmap.mmap(-1, 1) for _ in range(2000)]
    assert programs.share_of_maps_used() > before
    for region in maps:
        region.close()


@pytest.mark.thorough
def test_compiling_warns_before_the_maps_run_out(monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    monkeypatch.setattr(programs, "share_of_maps_used", lambda: 0.9)
    programs._share_in_second.cache_clear()
    with pytest.warns(RuntimeWarning, match="max_map_count"):
        compiled(lambda x: x + 1)(np.ones(2))
    programs._share_in_second.cache_clear()


def test_the_least_recently_used_programs_are_dropped(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    traced = []

    @compiled
    def double(x):
        traced.append(len(x))
        return 2 * x

    for size in 1, 2, 3, 1, 4, 1, 2:
        assert double(np.ones(size)).sum() == 2 * size
    assert traced == [1, 2, 3, 4, 2]


def test_programs_are_dropped_when_the_maps_grow_scarce(monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    monkeypatch.setattr(programs, "share_of_maps_used", lambda: len(programs._programs) / 8)
    double, kept = compiled(lambda x: 2 * x), []
    for size in range(1, 9):
        programs._share_in_second.cache_clear()
        assert double(np.ones(size)).sum() == 2 * size
        kept.append(len(programs._programs))
    programs._share_in_second.cache_clear()
    assert kept == [1, 2, 3, 4, 5, 3, 4, 5]


@pytest.mark.long
def test_a_process_fits_more_shapes_than_its_memory_maps_would_hold():
    script = """
import numpy as np
import qtomo_jax as qtomo
from references import random_unitary

for settings in range(3, 143):
    kets = np.array([random_unitary(seed, 2) for seed in range(settings)])
    fit = qtomo.estimate(qtomo.Data(qtomo.measurements.from_kets(kets), np.full((settings, 2), 50)))
    assert abs(fit.rho - np.eye(2) / 2).max() < 1e-3
"""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "XLA_FLAGS": ""}
    subprocess.run([sys.executable, "-W", "error", "-c", script], env=environment, check=True)
