import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from references import ION_PURITIES, pauli_counts

import qtomo_jax as qtomo

QUBIT = "setting,0,1\nX,50,50\nY,90,10\nZ,70,30\n"


def test_the_example_prints_the_state_and_its_figures(qtomo_command):
    run = qtomo_command("fit", "--example", "james2001", "--target", "phi+")
    assert run.code == 0
    for expected in ("converged", "0.4659+0.0227i", "0.9648", "0.932", "0.959", "R = (1, −i)"):
        assert expected in run.out
    printed = " ".join(run.out.split())
    assert "p < 0.001" in printed and "The settings that add most to it are" in printed
    assert "guaranteed to be" not in printed and "Target: phi+" in printed
    assert "95% intervals from test inversion" in printed and "widened for 13.2 times" in printed


def test_a_misfit_is_reported_without_error_bars(qtomo_command):
    Path("q.csv").write_text("projector,counts\nH,9000\nV,1000\nD,2500\nA,2500\nR,5000\nL,5000")
    run = qtomo_command("fit", "q.csv", "--errors", "none", "--json")
    (warning,) = json.loads(run.out)["results"][0]["warnings"]
    assert "Shot noise cannot explain" in warning and "D (" in warning and "A (" in warning


def test_json_gives_the_ion_trap_purities(qtomo_command, laboratory_data):
    output = json.loads(
        qtomo_command(
            "fit", laboratory_data / "ion-3q/counts.csv", "--errors", "none", "--json"
        ).out
    )
    assert output["format"] == 1
    assert output["results"][9]["name"] == "state10"
    purities = [result["metrics"]["purity"]["value"] for result in output["results"]]
    np.testing.assert_allclose(purities, ION_PURITIES, atol=2e-4)


@pytest.mark.parametrize(
    ("target", "fidelity"),
    [("L", 0.9), ("1,-i", 0.1), ("bloch:0,0,1", 0.7), ("t.json", 0.9), ("t.npy", 0.9)],
)
def test_targets(qtomo_command, target, fidelity):
    Path("q.csv").write_text(QUBIT)
    Path("t.json").write_text('{"re": [[0.5, 0], [0, 0.5]], "im": [[0, -0.5], [0.5, 0]]}')
    np.save("t.npy", np.array([1, 1j]) / 2**0.5)
    run = qtomo_command(
        "fit", "q.csv", "--method", "linear", "--target", target, "--errors", "none", "--json"
    )
    (result,) = json.loads(run.out)["results"]
    assert result["rho"]["im"][0][1] == pytest.approx(-0.4)
    assert result["metrics"]["fidelity"]["value"] == pytest.approx(fidelity)


@pytest.mark.thorough
def test_a_fit_that_is_not_unique_exits_with_1(qtomo_command):
    Path("q.csv").write_text(QUBIT.replace("90,10", "0,0"))
    run = qtomo_command("fit", "q.csv")
    assert run.code == 1
    assert "setting Y has no data" in run.out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], "absent.csv: No such file"),
        ([], "give a file"),
        (["q.csv", "--method", "best"], "expected one of mle"),
        (["q.csv", "--method", "linear", "--rank", "1"], "no such option"),
        (["q.csv", "--target", "phi+"], "expected dimension 2"),
        (["q.csv", "--target", "cat"], "unknown state 'cat'"),
        (["negative.csv"], "negative.csv: counts: got the negative count -1"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(qtomo_command, arguments, cause):
    Path("q.csv").write_text(QUBIT)
    Path("negative.csv").write_text(QUBIT.replace("30", "-1"))
    run = qtomo_command("fit", *arguments)
    assert (run.code, run.out) == (2, "")
    assert cause in run.err


def test_help_imports_no_jax_and_importing_changes_no_setting():
    script = """
import sys
from qtomo_jax.cli import main
try:
    main(["fit", "--help"])
except SystemExit:
    assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
from qtomo_jax import *
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "--target" in run.stdout


@pytest.mark.thorough
def test_a_bayesian_fit_reports_its_posterior(qtomo_command):
    Path("q.csv").write_text("setting,0,1\nX,29,1\nY,25,5\nZ,15,15\n")
    run = qtomo_command(
        "fit", "q.csv", "--method", "bayes", "--prior", "bures", "--target", "+", "--json"
    )
    figure = json.loads(run.out)["results"][0]["metrics"]["fidelity"]
    assert figure["value"] == pytest.approx((1 + 0.8004) / 2, abs=2e-4)
    assert figure["interval"][0] < figure["value"] - figure["error"] < figure["interval"][1]


def test_efficiency_gives_both_states(qtomo_command):
    Path("q.csv").write_text(QUBIT)
    (result,) = json.loads(
        qtomo_command("fit", "q.csv", "--efficiency", 0.9, "--errors", "none", "--json").out
    )["results"]
    assert result["rho"]["im"][0][1] == pytest.approx(-0.4 / 0.9)
    assert result["as_measured"]["im"][0][1] == pytest.approx(-0.4)


def result_of(run):
    (result,) = json.loads(run.out)["results"]
    return result


@pytest.mark.thorough
def test_error_bars_and_a_guaranteed_fidelity_come_by_default(qtomo_command):
    Path("q.csv").write_text("setting,0,1\nX,50,50\nY,50,50\nZ,80,20\n")
    result = result_of(qtomo_command("fit", "q.csv", "--target", "0", "--json"))
    assert result["metrics"]["fidelity"]["error"] == pytest.approx(0.04, rel=0.08)
    bound = 0.8 - np.sqrt(np.log(20) / 200)
    expected = {"value": 0.8, "error": 0.04, "lower_bound": bound}
    assert result["unbiased_fidelity"] == pytest.approx(expected) and not result["warnings"]


def test_frequencies_have_error_bars_once_the_shots_are_given(qtomo_command):
    Path("q.csv").write_text("setting,0,1\nX,0.5,0.5\nY,0.5,0.5\nZ,0.8,0.2\n")
    bare = result_of(qtomo_command("fit", "q.csv", "--json"))
    assert bare["metrics"]["purity"]["error"] is None and "--shots" in bare["notes"][-1]
    options = "--shots", 10_000, "--errors", "propagate", "--target", "0", "--json"
    figure = result_of(qtomo_command("fit", "q.csv", *options))["metrics"]["fidelity"]
    assert figure["error"] == pytest.approx(0.004)


@pytest.mark.long
def test_a_misfit_is_warned_of_and_angle_errors_add_in_quadrature(qtomo_command):
    run = qtomo_command("fit", "--example", "james2001", "--angle-error", 0.25, "--json")
    result = result_of(run)
    assert "Shot noise cannot explain" in result["warnings"][-1]
    purity = result["metrics"]["purity"]
    assert 0.002 < purity["error_from_angles"] < 0.03
    parts = purity["error_from_angles"], purity["error_from_counts"]
    assert purity["error"] == pytest.approx(np.hypot(*parts))


def write_noisy_ghz(qubits, shots):
    ket = np.zeros(2**qubits)
    ket[[0, -1]] = 0.5**0.5
    counts = pauli_counts(0, 0.8 * np.outer(ket, ket) + 0.2 * np.eye(len(ket)) / len(ket), shots)
    rows = [["setting", *(f"{outcome:0{qubits}b}" for outcome in range(len(ket)))]]
    labels = map("".join, itertools.product("XYZ", repeat=qubits))
    rows += [[label, *map(str, row)] for label, row in zip(labels, counts, strict=True)]
    Path("ghz.csv").write_text("\n".join(map(",".join, rows)))


@pytest.mark.long
def test_a_bias_beyond_the_error_bar_is_warned_of(qtomo_command):
    write_noisy_ghz(4, 100)
    bootstrap = "--errors", "bootstrap", "--resamples", 40
    run = qtomo_command(
        "fit", "ghz.csv", "--method", "least-squares", "--target", "ghz", *bootstrap
    )
    assert "The bias exceeds the error bar for: fidelity" in run.out
    assert "Shot noise cannot" not in run.out


@pytest.mark.long
def test_a_large_fit_says_that_its_intervals_are_rough(qtomo_command):
    write_noisy_ghz(6, 100)
    result = result_of(qtomo_command("fit", "ghz.csv", "--target", "ghz", "--json"))
    assert "the intervals are rough" in result["notes"][-1]
    low, high = result["metrics"]["fidelity"]["interval"]
    assert low < 0.8 + 0.2 / 64 < high < low + 0.2
    assert 0.001 < result["metrics"]["fidelity"]["error"] < 0.01


@pytest.mark.parametrize("at_terminal", [False, True])
def test_the_fit_is_printed_before_any_resample(at_terminal, qtomo_command, monkeypatch, capsys):
    from qtomo_jax.report import analyse

    def first_test(*arguments):
        seen.append(capsys.readouterr())
        return usual(*arguments)

    seen, usual = [], analyse.first_test
    monkeypatch.setattr(analyse, "first_test", first_test)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: at_terminal)
    Path("q.csv").write_text(QUBIT)
    rest = qtomo_command("fit", "q.csv", "--errors", "propagate", "--out", "r.json").out
    ((early, aside),) = seen
    assert "converged" in early and "0.0000-0.4000i" in early and "±" not in early
    assert ("purity 0.9000" in aside and aside.startswith("q")) == at_terminal and "±" in rest
    assert early + rest == f"{qtomo.load('r.json')}\n"
    qtomo_command("fit", "q.csv", "--errors", "propagate", "--json")
    assert seen[1] == ("", "")


def test_a_level_beyond_test_inversion_is_refused_before_the_fit(qtomo_command):
    found = qtomo_command("fit", "q.csv", "--errors", "interval", "--confidence", 0.999999)
    assert (found.code, found.out) == (2, "") and "too many simulations" in found.err
