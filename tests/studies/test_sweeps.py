import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from references import pauli_counts, random_state

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli
from qtomo_jax.studies import Accuracy, sweep

KEY, RHO = jax.random.key(0), random_state(1, 2)
CONFIG = """format = 1
study = "accuracy"
measurement = "pauli:1"
shots = [2, 8]
states = ["0"]
estimators = [{ method = "linear" }]
"""


def linear_error(rho, shots):
    """Each Bloch coordinate r has the variance (1 − r²)/N, and the loss is their sum / 4."""
    return np.sqrt((4 - 2 * np.vdot(rho, rho).real) / (4 * np.asarray(shots)))


def test_a_sweep_enumerates_where_it_can_and_simulates_elsewhere(tmp_path):
    found = sweep(KEY, pauli(1), {"$mine$": RHO}, [1000, 5], {"Linear": qtomo.LinearInversion()})
    table = found.to_pandas()
    assert table.shots.tolist() == [5, 1000]
    assert table.method.tolist() == ["enumerated", "simulated"]
    misses = abs(table.error - linear_error(RHO, table.shots))
    assert misses[0] < 1e-12 and misses[1] < 3 * table.standard_error[1] < 0.03 * table.error[1]
    assert repr(found).count("±") == 1 and "2,000 simulated runs" in " ".join(repr(found).split())
    (ax,) = found.plot(tmp_path / "sweep.svg")
    np.testing.assert_array_equal(ax.lines[0].get_data(), table[["shots", "error"]].T)
    assert "$mine$" in (tmp_path / "sweep.svg").read_text()


def test_a_sweep_takes_a_prior_and_a_loss():
    def squares(estimate, state):
        return (abs(estimate - state) ** 2).sum()

    (point,) = sweep(KEY, pauli(1), qtomo.priors.Pure(), 5, "linear", loss=squares).points
    assert point.risk == pytest.approx(2 * linear_error(np.diag([1, 0]), 5) ** 2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"shots": []}, "shots: expected a list"),
        ({"shots": [10, 0]}, "shots: expected a whole number"),
        ({"states": [RHO]}, "states: expected one or more in a dictionary"),
        ({"states": {"big": np.eye(4) / 4}}, "big"),
        ({"estimators": [qtomo.MLE(), qtomo.MLE(rank=1)]}, "same name"),
    ],
)
def test_a_bad_sweep_names_its_fault(changes, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        sweep(KEY, pauli(1), **{"states": ["0"], "shots": [5]} | changes)


@pytest.mark.parametrize(
    ("shots", "errors"),
    [
        ("[2, 8]", [0.5, 0.25]),
        ("[2, 8, 32]\nsweep = true", [0.5, 0.25, 0.125]),
        ("[2, 8, 32]", [(1 / 8 + 1 / 32) ** 0.5]),
    ],
)
def test_a_configs_list_of_shots_is_a_sweep_or_one_for_each_setting(qtomo_command, shots, errors):
    Path("mine.toml").write_text(CONFIG.replace("[2, 8]", shots))
    text = " ".join(qtomo_command("run", "mine.toml", "--out", "out").out.split())
    table = json.loads(Path("out/results.json").read_text())["tables"]["accuracy"]
    # Linear inversion reaches the bound, which a sweep lists after it.
    expected = errors * (1 + (len(errors) > 1))
    assert [row[table["columns"].index("0")] for row in table["rows"]] == pytest.approx(expected)
    assert "enumerated" in text and ("sweep = true" in text) == (len(errors) == 1)
    assert list(Path("out").glob("*.png"))


def test_a_study_too_large_to_enumerate_says_so_and_prints_errors(qtomo_command):
    Path("mine.toml").write_text(CONFIG.replace("[2, 8]", "1000"))
    text = qtomo_command("run", "mine.toml", "--out", "out").out
    value, error = map(float, text.splitlines()[-1].removeprefix("linear").split("±"))
    assert "2,000 simulated runs" in " ".join(text.split())
    assert abs(value - linear_error(np.diag([1, 0]), 1000)) < 3 * error < 0.05 * value


def test_fits_and_performances_become_tables():
    pandas = pytest.importorskip("pandas")
    counts = pauli_counts(0, RHO, 100, (2, 3))
    counts[0, 1] = 0
    with pytest.warns(qtomo.FitWarning):
        fit = qtomo.estimate(qtomo.Data(pauli(1), counts), qtomo.LinearInversion())
    words = ["converged", "no data", "converged"]
    assert pandas.DataFrame({"s": fit.status[0]}).s.tolist() == words
    table = fit.to_pandas().set_index(["data_set_0", "data_set_1"])
    assert table.status[0].tolist() == words and len(fit[1, 2].to_pandas()) == 1
    np.testing.assert_array_equal(table.rho[1, 2], fit.rho[1, 2])
    np.testing.assert_allclose(table.purity, qtomo.purity(fit).ravel())
    states = [RHO, np.eye(2) / 2]
    risks = Accuracy(pauli(1), 5, qtomo.LinearInversion()).at(np.array(states)).to_pandas().risk
    np.testing.assert_allclose(risks, [linear_error(x, 5) ** 2 for x in states])


def test_without_pandas_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        qtomo.Estimate(RHO).to_pandas()


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(qtomo.FitWarning) as caught:
        qtomo.estimate(qtomo.Data(pauli(1), [[5, 5], [0, 0], [9, 1]]), qtomo.LinearInversion())
    assert caught[0].filename == __file__
