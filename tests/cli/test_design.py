import json
from pathlib import Path

import pytest


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("settings", "state"),
    [
        ("pauli:2", "0R"),
        pytest.param("waveplates:0:45:15", "0.6,0.8i", marks=pytest.mark.long),
        pytest.param("polarisation:H,V,D,A,R,L", "0.6,0.8i", marks=pytest.mark.long),
        pytest.param("mub:3", "1,2i,-1", marks=pytest.mark.long),
        ("mine.csv", "0.6,0.8i"),
    ],
)
def test_a_plan_is_filled_in_and_fitted(qtomo_command, settings, state):
    Path("mine.csv").write_text("h1;q1\n0;0\n22,5;0\n22,5;45\n-10;30\n")
    run = qtomo_command(
        "design", settings, "--state", f"{state}@0.9", "--shots", 1e6, "--out", "plan.csv"
    )
    assert run.code == 0 and "a gain of" in run.out
    assert qtomo_command("fit", "plan.csv").code == 2
    assert (
        qtomo_command("simulate", "plan.csv", "--state", f"{state}@0.9", "--out", "counts.csv").code
        == 0
    )
    run = qtomo_command("fit", "counts.csv", "--target", state, "--errors", "none", "--json")
    (result,) = json.loads(run.out)["results"]
    assert result["metrics"]["fidelity"]["value"] == pytest.approx(0.9, abs=0.01)
    assert result["likelihood"] == "poisson" or result["counts"] == 1e6


def test_the_plan_and_its_gain_are_printed(qtomo_command):
    run = qtomo_command("design", "pauli:1", "--state", "bloch:0,0,0.8", "--shots", 1300)
    assert [line.split()[1] for line in run.out.splitlines()[1:4]] == ["500", "500", "300"]
    assert f"{1 - (2.6**2 / (3 * 2.36)) ** 0.5:.1%}" in run.out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["design", "two.csv", "--shots", 100], "incomplete"),
        (["design", "pauli:1", "--shots", 2], "needs 3 shots"),
        (["design", "two.csv", "--shots", 9, "--out", "two.csv"], "this is an input"),
        (["simulate", "two.csv", "--state", "0"], "--shots"),
        (["simulate", "later.csv", "--state", "0"], "newer version"),
    ],
)
def test_bad_requests_name_their_cause(qtomo_command, arguments, cause):
    Path("two.csv").write_text("X\nZ\n")
    Path("later.csv").write_text("# qtomo plan format 2\nsetting,shots\nX,5\n")
    run = qtomo_command(*arguments)
    assert run.code == 2 and cause in run.err
