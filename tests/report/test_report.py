import csv
import hashlib
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from references import ZERO_PLUS_I, qubit

import qtomo_jax as qtomo
from qtomo_jax import plot
from qtomo_jax.report.figure import picture
from qtomo_jax.report.wording import remarks

QUBIT = "setting,0,1\nX,50,50\nY,90,10\nZ,70,30\n"
NAMES = ["<img src=x onerror=document.title=1>$x$", "=1+1 [bold]\x1b[31m"]


def new_axes(projection=None):
    return Figure().add_subplot(projection=projection)


def write_named_sets():
    rows = [f"{name},{row}" for name in NAMES for row in QUBIT.splitlines()[1:]]
    Path("named.csv").write_text("\n".join(["dataset,setting,0,1", *rows]))


def test_results_come_back_whole(qtomo_command):
    Path("q.csv").write_text(QUBIT)
    run = qtomo_command(
        "fit", "q.csv", "--target", "L", "--out", "r.json", "--plot", "r.svg", "--json"
    )
    results = qtomo.load("r.json")
    assert results.inputs == {"q.csv": hashlib.sha256(QUBIT.encode()).hexdigest()}
    assert results[0].rho[0, 1] == pytest.approx(-0.4j) and "<img" in results._repr_html_()
    np.testing.assert_allclose(
        np.diag(results[0].details["covariance"]), [0.005, 0.0018, 0.0042], rtol=0.2
    )
    results.save("again.json")
    assert json.loads(Path("again.json").read_text()) == json.loads(run.out)
    assert qtomo.analyse(qtomo.read("q.csv"), seed=0, target="L")[0].metrics == results[0].metrics
    Path("r.json").write_text(run.out.replace('"format": 1', '"format": 4'))
    with pytest.raises(qtomo.InputError, match="newer version"):
        qtomo.load("r.json")


@pytest.mark.parametrize("option", ["--out", "--report", "--plot"])
def test_an_input_is_never_overwritten(qtomo_command, option):
    Path("q.csv").write_text(QUBIT)
    Path("link.png").symlink_to("q.csv")
    run = qtomo_command("fit", "q.csv", option, "link.png")
    assert run.code == 2 and "this is an input" in run.err and Path("q.csv").read_text() == QUBIT


@pytest.mark.thorough
def test_a_readout_file_enters_the_fit_and_its_errors(qtomo_command):
    Path("q.csv").write_text(QUBIT)
    Path("cal.csv").write_text("prepared,outcome,counts\n0,0,970\n0,1,30\n1,0,80\n1,1,920\n")
    (result,) = json.loads(
        qtomo_command("fit", "q.csv", "--readout", "cal.csv", "--json", "--errors", "propagate").out
    )["results"]
    assert result["rho"]["re"][0][0] == pytest.approx(0.62 / 0.89, abs=1e-3)
    assert result["metrics"]["z"]["error_from_calibration"] == pytest.approx(0.0103, abs=3e-4)


def test_names_stay_text(qtomo_command):
    write_named_sets()
    run = qtomo_command(
        "fit",
        "named.csv",
        "--out",
        "r.csv",
        "--report",
        "r.html",
        "--plot",
        "r.png",
        "--errors",
        "none",
    )
    assert NAMES[0] in run.out and "[bold]\\x1b" in run.out and "\x1b" not in run.out
    rows = list(csv.DictReader(Path("r.csv").read_text("utf-8-sig").splitlines()))
    assert [row["name"] for row in rows] == [NAMES[0], f"'{NAMES[1]}"]
    assert "<img src=x" not in Path("r.html").read_text()


def test_the_report_opens_in_a_browser(qtomo_command):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None:
        pytest.skip("no browser is installed")
    write_named_sets()
    qtomo_command("fit", "named.csv", "--report", "r.html", "--errors", "none")
    flags = "headless disable-gpu no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update"
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    command += ["--no-sandbox"] * (os.geteuid() == 0)  # it will not start as root otherwise
    command += [
        f"--user-data-dir={Path('profile').resolve()}",
        "--dump-dom",
        Path("r.html").resolve().as_uri(),
    ]
    document = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>Tomography report</title>" in document and "SHA-256" in document
    assert document.count("<img") == 2 and "&lt;img src=x onerror" in document


def test_a_hinton_plot_puts_each_entry_in_its_place():
    (squares,) = plot.hinton(ZERO_PLUS_I, new_axes(), part="imag").collections
    sizes = np.array([np.ptp(path.vertices[:, 0]) for path in squares.get_paths()]).reshape(4, 4)
    assert np.argwhere(sizes).tolist() == [[0, 1], [1, 0]]
    above, below = squares.get_facecolors()[[1, 4]]
    assert above[0] > above[2] and below[0] < below[2]  # negative is red
    with pytest.raises(qtomo.InputError, match="projection='3d'"):
        plot.bars(ZERO_PLUS_I, new_axes())


def test_the_wigner_function_is_normalised_and_peaks_at_the_state():
    values = plot.wigner(qubit([0, -0.8, 0]), new_axes()).collections[0].get_array()
    assert np.unravel_index(values.argmax(), values.shape) == (30, 30)
    areas = np.sin(np.linspace(0, np.pi, 61)) * (np.pi / 60) ** 2
    assert areas @ values[:, 1:].sum(1) == pytest.approx(1, abs=1e-3)


def test_expectations_and_residuals_show_the_data():
    data, state = (
        qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [90, 10], [70, 30]]),
        qubit([0, 0.6, 0]),
    )
    ax = plot.pauli_expectations(state, new_axes(), data=data)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], [0, 0.6, 0], atol=1e-12)
    np.testing.assert_allclose(ax.lines[0].get_ydata().astype(float), [0, 0.8, 0.4], atol=1e-9)
    points = plot.residuals(state, new_axes(), data=data).collections[0].get_offsets()
    np.testing.assert_allclose(abs(points[0]), [2, 20 / (100 * 0.5 * 0.5) ** 0.5])


def test_analyse_follows_the_handedness_and_spares_its_input(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text(QUBIT)
    for right, fidelity in (("+i", 0.9), ("-i", 0.1)):
        results = qtomo.analyse(
            qtomo.read(path), seed=0, target="R", right=right, error_method="none"
        )
        assert results.summaries[0].metrics["fidelity"]["value"] == pytest.approx(
            fidelity, abs=1e-3
        )
    with pytest.raises(qtomo.InputError, match="input"):
        results.save(path)
    assert path.read_text() == QUBIT


@pytest.mark.thorough
def test_a_batch_is_pictured_on_one_scale_and_a_saturated_fit_tests_nothing():
    counts = [[[50, 50], [60, 40], [90, 10]], [[50, 50], [50, 50], [55, 45]]]
    data = qtomo.Data(qtomo.measurements.pauli(1), counts)
    results = qtomo.analyse(data, seed=0, resamples=20)
    tops = [ax.get_zlim()[1] for ax in picture(results.summaries).axes]
    assert tops == pytest.approx([0.9] * 4, abs=1e-6)
    assert dict(remarks(results[0]))["Goodness of fit"].endswith("so nothing is tested")
