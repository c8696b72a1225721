import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from qtomo_jax.cli import runtime

# The command on a device that says it is a TPU, and refuses any program with 64-bit numbers.
ON_A_TPU = """
import re, sys, jax
from jax._src import compiler
from qtomo_jax.cli import main

def checked(backend, module, *others, compile=compiler.compile_or_get_cached, **options):
    assert not re.search(r"[x<]f64\\b", str(module)), str(module)[:200]
    return compile(backend, module, *others, **options)

compiler.compile_or_get_cached, jax.default_backend = checked, lambda: "tpu"
main(sys.argv[1:])
"""


@pytest.fixture
def python(child_environment, tmp_path):
    def run(*arguments, environment=child_environment):
        command = [sys.executable, *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.mark.parametrize(
    ("backend", "flag", "double"),
    [
        ("cpu", "auto", True),
        ("gpu", "auto", True),
        ("tpu", "auto", False),
        ("tpu", "double", True),
        ("gpu", "single", False),
        ("gpu", "float32", False),
    ],
)
def test_the_precision_follows_the_device_unless_it_is_given(monkeypatch, backend, flag, double):
    settings = {}
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    runtime.configure_jax(flag)
    assert settings == {"jax_enable_x64": double}


def test_an_unknown_precision_is_refused(qtomo_command):
    run = qtomo_command("run", "qubit-accuracy", "--precision", "half")
    assert run.code == 2 and "--precision: expected one of auto, single, double" in run.err


@pytest.mark.thorough
def test_james_purity_without_any_double(python):
    run = python("-c", ON_A_TPU, "fit", "--example", "james2001", "--json")
    (result,) = json.loads(run.stdout)["results"]
    assert result["metrics"]["purity"]["value"] == pytest.approx(0.93206, abs=1e-3)
    assert "single precision" in run.stderr and "single precision" in result["notes"][-1]


@pytest.mark.long
def test_schmieds_tables_without_any_double(python, tmp_path):
    python("-c", ON_A_TPU, "run", "qubit-accuracy", "--out", "single")
    python("-m", "qtomo_jax", "run", "qubit-accuracy", "--out", "double")
    single, double = (
        json.loads((tmp_path / x / "results.json").read_text()) for x in ("single", "double")
    )
    assert (single["precision"], double["precision"]) == ("single", "double")
    for name in ("moments", "accuracy"):
        cells = (
            np.array(x["tables"][name]["rows"], object)[:, 1:].ravel() for x in (single, double)
        )
        for found, expected in zip(*cells, strict=True):
            if not str(expected).endswith("fail"):
                assert float(found) == pytest.approx(float(expected), abs=1e-3)
            else:
                assert found == expected


@pytest.mark.thorough
def test_a_truncated_cache_entry_is_replaced_in_silence(python, child_environment, tmp_path):
    environment = child_environment | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    command = "-m", "qtomo_jax", "simulate", "pauli:1", "--state", "0", "--shots", "9"
    first = python(*command, environment=environment)
    entry = max((tmp_path / "cache/qtomo_jax").iterdir(), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    second = python(*command, environment=environment)
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert entry.stat().st_size > 0.9 * size


@pytest.mark.thorough
@pytest.mark.parametrize("precision", ["double", pytest.param("single", marks=pytest.mark.long)])
def test_bench_passes_its_checks_and_names_the_device(python, precision):
    found = json.loads(
        python("-m", "qtomo_jax", "bench", "--json", "--precision", precision).stdout
    )
    assert len(found["checks"]) == 4 and all(x["passed"] for x in found["checks"])
    assert found["timings"][0]["fits"] == found["timings"][0]["converged"] == 29791
    assert "cpu" in found["device"] and found["versions"]["jax"] == jax.__version__


def test_bench_fails_if_a_check_does(qtomo_command, monkeypatch):
    from qtomo_jax.studies import device_bench

    results = [
        device_bench.Check("Purity", np.nan, 1, 0.1),
        device_bench.Timing("Fits", 9, 2, 3, 9),
    ]
    monkeypatch.setattr(device_bench, "checks_and_timings", lambda: results)
    run = qtomo_command("bench")
    assert run.code == 1 and "FAILED" in run.out and f"jax {jax.__version__}" in run.out
