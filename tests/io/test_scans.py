"""Swept columns and axes: what becomes a batch, what adds up, and how a scan is shown."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import lines

import qtomo_jax as qtomo

DELAYS = np.arange(12) / 4


def vector(delay):
    coherence = (0.3 + 0.5j) * np.exp((-0.4 + 2j) * delay)
    return np.array([coherence.real, coherence.imag, 1 - 1.6 * np.exp(-0.4 * delay)])


def counts_at(delay):
    return np.round(5000 * (1 + np.outer(vector(delay), [1, -1])))


COUNTS = np.array(list(map(counts_at, DELAYS)))
ROWS = [(DELAYS[i], "XYZ"[s], o, int(n)) for (i, s, o), n in np.ndenumerate(COUNTS)]


def table(title, rows=ROWS):
    return f"{title},setting,outcome,counts\n" + lines(rows)


@pytest.mark.parametrize("title", ["delay (us)", "time (ns)", "power", "anything"])
def test_a_swept_column_is_a_batch_axis(read, title):
    order = np.random.default_rng(0).permutation(len(ROWS))
    data = read(table(title, [ROWS[x] for x in order]))
    np.testing.assert_array_equal(data.counts[np.argsort(data.coordinates[title])], COUNTS)
    pooled = read(table(title), pool=title.split()[0])
    np.testing.assert_array_equal(pooled.counts, COUNTS.sum(0))
    assert f"added up, whatever their {title!r}" in " ".join(pooled.notes)


def test_counters_and_clocks_add_up(read):
    clocked = [(i + 0.5, *row[1:]) for i, row in enumerate(ROWS)]
    for text in table("run"), table("Repeat no."), table("stamp", clocked):
        np.testing.assert_array_equal((data := read(text)).counts, COUNTS.sum(0))
        assert any("were added up" in x for x in data.notes)


def test_times_that_scale_the_counts_stay_exposures(read):
    rows = [(t, x, t * n) for t in (1, 10) for x, n in zip("HVDR", (80, 20, 60, 45), strict=True)]
    assert read("time,projector,counts\n" + lines(rows)).exposure.ravel().tolist() == [11] * 4


def test_a_scan_that_was_cut_short_and_one_whose_value_is_written_once(read):
    assert read(table("delay", ROWS[:-2])).counts[-1].sum(-1).tolist() == [10_000, 10_000, 0]
    assert read(table("delay", ROWS[:8])).batch_shape == (2,)
    once = [(row[0] if i % 6 == 0 else "", *row[1:]) for i, row in enumerate(ROWS)]
    np.testing.assert_array_equal(read(table("delay", once)).counts, COUNTS)


def grid():
    counts = np.array([[counts_at(x * y) for y in (1, 2)] for x in DELAYS[:3]])
    labels = {"delay": DELAYS[:3], "gain": [1, 2], "axis": list("xyz"), "outcome": [0, 1]}
    array = xr.DataArray(counts, labels, name="counts")
    array.delay.attrs["units"] = "us"
    return array


def test_two_sweeps_keep_their_grid_in_every_form(qtomo_command):
    array = grid()
    data = qtomo.read(array.transpose("delay", "outcome", "gain", "axis"))
    np.testing.assert_array_equal(data.counts, array.values)
    assert data[2, 1].coordinates == {"delay (us)": 0.5, "gain": 2}
    assert qtomo.read(array, pool="gain").batch_shape == (3,)
    array.to_netcdf("scan.nc", engine="scipy")
    assert qtomo_command("read", "scan.nc", "--out", "plain.csv").code == 0
    np.testing.assert_array_equal((plain := qtomo.read("plain.csv")).counts, array.values)
    np.testing.assert_array_equal(plain.coordinates["delay (us)"], data.coordinates["delay (us)"])


def test_the_second_format_of_the_table_opens():
    data = qtomo.read(Path(__file__).parents[1] / "product/fixtures/table-2.csv")
    assert data.coordinates["time (us)"].tolist() == [0, 2.5]
    assert data.counts[:, 2].tolist() == [[9, 1], [6, 4]]


def test_quantifys_flat_variables(tmp_path):
    delays, axes = map(np.array, zip(*itertools.product(DELAYS, range(3)), strict=True))
    dataset = xr.Dataset(
        {"y0": ("dim_0", COUNTS[..., 1].ravel() / 1e4, {"name": "P1", "units": ""})},
        {
            "x0": ("dim_0", delays, {"name": "time", "units": "s"}),
            "x1": ("dim_0", axes * 1.0, {"name": "basis", "units": "#"}),
        },
    )
    dataset.to_netcdf(path := tmp_path / "dataset.hdf5", engine="h5netcdf")
    with pytest.raises(qtomo.InputError, match="--settings"):
        qtomo.read(path)
    data = qtomo.read(path, settings="XYZ")
    np.testing.assert_allclose(data.counts, COUNTS / 1e4)
    np.testing.assert_array_equal(data.coordinates["time (s)"], DELAYS)


def test_results_along_a_grid_as_xarray(tmp_path):
    results = qtomo.analyse(
        qtomo.read(grid()), qtomo.LinearInversion(), seed=0, error_method="none"
    )
    results.save(tmp_path / "scan.json")
    found = qtomo.load(tmp_path / "scan.json").to_xarray()
    assert found.z.dims == ("delay", "gain") and found.delay.units == "us"
    assert float(found.y.sel(delay=0.5, gain=2)) == pytest.approx(vector(1)[1], abs=1e-3)
    assert float(found.rho_imag.sel(delay=0.5, gain=2)[1, 0]) == pytest.approx(
        vector(1)[1] / 2, abs=1e-3
    )
    found.to_netcdf(tmp_path / "results.nc", engine="scipy")


@pytest.mark.thorough
def test_a_scan_is_printed_and_drawn_along_its_coordinate(qtomo_command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    Path("scan.csv").write_text(table("delay <b> (us)"))
    run = qtomo_command("fit", "scan.csv", "--report", "r.html", "--out", "r.json")
    header, first, *_ = run.out.split("\n\n")[1].splitlines()
    assert header.split()[-3:] == ["⟨X⟩", "⟨Y⟩", "⟨Z⟩"] and first.split()[:2] == ["0", "0.3000"]
    assert max(map(len, run.out.splitlines())) <= 100
    page = Path("r.html").read_text()
    assert "along the scan" in page and "<b>" not in page and "along delay" in page
    from qtomo_jax.report.figure import picture

    ax = picture(qtomo.load("r.json").summaries).axes[2]
    expected = [DELAYS, [vector(x)[2] for x in DELAYS]]
    np.testing.assert_allclose(ax.lines[0].get_data(), expected, atol=1e-3)
    assert ax.get_xlabel() == "delay <b> (us)" and len(ax.collections) == 1
