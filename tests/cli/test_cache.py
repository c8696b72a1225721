"""The command as users run it: in a process of its own, with its own cache."""

import json
import os
import subprocess
import sys

import pytest

PROJECTORS = {"H": 900, "V": 110, "D": 520, "A": 470, "R": 700, "L": 310}


@pytest.mark.thorough
def test_six_projectors_and_then_four_fit_through_one_cache(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    for letters, z in (("HVDARL", 0.7822), ("HVDR", 790 / 1010)):
        rows = "".join(f"{x},{PROJECTORS[x]}\n" for x in letters)
        (tmp_path / "counts.csv").write_text(f"projector,counts\n{rows}")
        command = [sys.executable, "-m", "qtomo_jax", "fit", "counts.csv", "--json"]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        (result,) = json.loads(done.stdout)["results"]
        assert result["metrics"]["z"]["value"] == pytest.approx(z, abs=1e-3)
