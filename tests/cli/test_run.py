import csv
import json
from pathlib import Path

import pytest

from qtomo_jax.studies.config import load_config, shipped
from qtomo_jax.studies.work import Work

CONFIG = """format = 1
study = "accuracy"
measurement = "pauli:1"
shots = 5
seed = 7
states = ["0"]
example = [[4, 1], [3, 2], [2, 3]]
estimators = [{ name = "=1+1 [red]$x", method = "linear" }]
"""


def test_results_are_written_beside_what_made_them(qtomo_command):
    Path("mine.toml").write_text(CONFIG)
    run = qtomo_command("run", "mine.toml", "--out", "out")
    assert run.code == 0 and "=1+1 [red]$x" in run.out
    record = json.loads(Path("out/results.json").read_text())
    assert record["config"]["seed"] == 7 and "jax" in record["versions"]
    assert Path("out/config.toml").read_text() == CONFIG
    (row,) = csv.DictReader(Path("out/risks.csv").read_text("utf-8-sig").splitlines())
    assert row["estimator"].startswith("'=") and float(row["risk"]) == pytest.approx(0.1)
    assert Path("out/distribution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("shots", "shoots", "shoots: unknown key"),
        ("method", "methd", "estimators.0.methd: unknown key"),
        ('"linear"', '"liner"', "expected one of"),
        ("format = 1", "format = 2", "format"),
        ("seed = 7", "seed 7", "not TOML"),
    ],
)
def test_a_bad_config_names_its_fault(qtomo_command, old, new, cause):
    Path("mine.toml").write_text(CONFIG.replace(old, new))
    run = qtomo_command("run", "mine.toml")
    assert run.code == 2 and cause in run.err


@pytest.mark.parametrize("name", shipped())
def test_shipped_configs_are_valid_and_have_a_quick_setting(name):
    assert load_config(name) != load_config(name, quick=True)


@pytest.mark.long
@pytest.mark.parametrize("name", shipped())
def test_shipped_configs_run(qtomo_command, name):
    assert qtomo_command("run", name, "--quick", "--out", "out").code == 0
    assert list(Path("out").glob("*.png"))


@pytest.mark.long
def test_nuts_on_every_outcome_agrees_with_quadrature():
    ((_, outcomes, rms, _, _),) = load_config("qubit-accuracy-nuts").run(Work())[-1].rows
    assert outcomes == 29791 and rms <= 0.01
