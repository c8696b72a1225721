"""The outputs state every correction, keep the letters and the dims, and fit the terminal."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import qtomo_jax as qtomo
from qtomo_jax import measurements
from qtomo_jax.measurements import pauli, with_crosstalk, with_efficiency, with_readout
from qtomo_jax.report.corrections import corrections
from qtomo_jax.report.terminal import table

QUICK = {"estimator": qtomo.LinearInversion(), "seed": 0, "error_method": "none"}
COUNTS, CONFUSION = np.array([[60, 40], [30, 70], [80, 20]]), [[0.97, 0.08], [0.03, 0.92]]
MISREAD = with_readout(pauli(1), CONFUSION)


def stated(measurement, **options):
    return " ".join(corrections(qtomo.Data(measurement, np.full(measurement.shape, 50), **options)))


def test_each_correction_is_stated_with_its_size_however_deep_it_lies():
    assert "10% of all counts" in stated(pauli(1), background=5)
    assert "efficiencies of the detectors, which differ by up to 25%" in stated(
        pauli(1), exposure=[[1, 0.8]]
    )
    text = stated(measurements.polarisation(list("HVDR")), exposure=[1, 2, 1, 3])
    assert "exposures of the settings, which differ by up to 200%" in text
    assert "crosstalk" in stated(with_crosstalk(pauli(1), [[0.9, 0.1], [0.1, 0.9]]))
    assert "retardance" in stated(measurements.waveplates([[0, 0]], retardance_errors=[0.1, 0]))
    for measurement in (
        with_efficiency(MISREAD, 0.85),
        measurements.tensor_product(with_efficiency(pauli(1), 0.85), MISREAD),
        with_efficiency(with_readout(measurements.pauli_process(1), CONFUSION), 0.85),
    ):
        assert "readout errors of 3 to 8%; a detector efficiency of 0.85" in stated(measurement)


def test_what_does_not_change_the_fit_is_not_called_a_correction():
    assert not stated(pauli(1), exposure=[1, 2, 3], background=0)
    assert not stated(measurements.polarisation(list("HVDR")), exposure=2)


@pytest.mark.thorough
def test_the_terminal_and_the_report_state_a_files_corrections(qtomo_command):
    rows = zip("HVDARL", [900, 110, 1040, 470, 700, 310], [1, 1, 2, 1, 1, 1], strict=True)
    lines = ["projector,counts,time,accidentals", *(f"{x},{n},{t},10" for x, n, t in rows)]
    Path("q.csv").write_text("\n".join(lines))
    options = "--method", "linear", "--errors", "none", "--efficiency", 0.95, "--report", "r.html"
    for text in qtomo_command("fit", "q.csv", *options).out, Path("r.html").read_text():
        for words in "which is 1.7% of all counts", "by up to 100%", "efficiency of 0.95":
            assert words in " ".join(text.split())


@pytest.mark.thorough
def test_the_terminal_alone_shows_the_files_letters(qtomo_command):
    def shown(*source):
        return qtomo_command("fit", *source, "--method", "linear", "--errors", "none").out

    assert "|HV⟩" in (text := shown("--example", "james2001")) and "|01⟩" not in text
    for content, ket in (
        ("basis,outcome,counts\nHV,H,80\nHV,V,20\nDA,D,60\nDA,A,40", "|V⟩"),
        ("tomo_input = [[1,0,80,1,0],[1,0,20,0,1],[1,0,60,1,1],[1,0,30,1,1j]]", "|V⟩"),
        ("projector,counts\n|0>,80\n|1>,20\n|+>,60\n|+i>,30", "|1⟩"),
        ("setting,0,1,photons\nX,60,40,1\nY,30,70,1\nZ,80,20,1", "|1⟩"),
    ):
        Path("q.txt").write_text(content)
        assert ket in shown("q.txt"), content


@pytest.mark.thorough
@pytest.mark.parametrize("size", [5, 30])
def test_a_scan_fits_the_terminal(size, monkeypatch):
    ket = np.array([0.7, 0.1 + 0.3j, -0.4j, 0.5])
    counts = 1000 * np.asarray(pauli(2).probabilities(qtomo.states.with_white_noise(ket, 0.9)))
    names = [f"delay {x} of a scan whose name goes on and on, and on" for x in range(size)]
    data = qtomo.Data(pauli(2), [counts] * size, names=names)
    results = qtomo.analyse(data, target=ket, **QUICK | {"error_method": "propagate"})
    monkeypatch.setenv("COLUMNS", "300")
    wide = str(results)
    monkeypatch.setenv("COLUMNS", "60")
    assert max(map(len, str(results).splitlines())) <= 60 < max(map(len, wide.splitlines()))
    assert str(results).count("±") == wide.count("±")


def test_columns_that_do_not_fit_follow_below_with_their_names(monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    rows = [["name", "a" * 20, "b" * 20, "c"], ["first", "1", "2", "3"]]
    found = [line.split() for line in table(rows).splitlines()]
    assert found == [rows[0][:2], rows[1][:2], [], ["name", *rows[0][2:]], ["first", "2", "3"]]


@pytest.mark.thorough
@pytest.mark.parametrize("dims", [(4, 2), (16,)])
def test_dims_last_from_the_measurement_to_a_loaded_result(dims, tmp_path):
    ket = np.zeros(size := np.prod(dims), complex)
    ket[[0, 3]] = 0.5**0.5, 0.5**0.5 * 1j
    measurement = measurements.from_effects(pauli(int(np.log2(size))).effects(), dims=dims)
    data = qtomo.Data(measurement, 1e5 * np.asarray(measurement.probabilities(ket)).clip(0))
    qtomo.analyse(data, **QUICK).save(tmp_path / "r.json")
    results, fit = qtomo.load(tmp_path / "r.json"), qtomo.estimate(data, qtomo.LinearInversion())
    assert "qubit" not in str(results) and ("negativity" in results[0].metrics) == (size == 8)
    for result in fit, results[0]:
        labels = qtomo.plot.hinton(result, Figure().add_subplot()).get_xticklabels()
        assert ("31" if size == 8 else "15") in labels[-1].get_text()
        if size == 8:
            assert qtomo.negativity(result) == pytest.approx(0.5)
        else:
            with pytest.raises(qtomo.InputError, match="two or more subsystems"):
                qtomo.negativity(result)
