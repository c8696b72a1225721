"""Single shots, as bits and as voltages."""

import itertools
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from files import LABELS, STATE, state_of
from references import bloch, born, pauli_kets, qubit
from scipy.special import ndtr

import qtomo_jax as qtomo
from qtomo_jax.io.interpreter import shots as counting

VECTOR = (0.3, 0.5, -0.6)
CENTRES = np.array([0.2 - 0.1j, 1.0 + 0.5j])  # a distance of one


def outcomes(state, shots, seed=0):
    """Of shape (settings, shots)."""
    rng, chances = np.random.default_rng(seed), born(pauli_kets(len(state) // 2), state)
    return np.array([rng.choice(len(x), shots, p=x) for x in chances])


def tallied(shots, size):
    return np.array([np.bincount(x, minlength=size) for x in shots])


def voltages(bits, noise=0.4, seed=1):
    return CENTRES[bits] + noise * np.random.default_rng(seed).normal(size=(*bits.shape, 2)) @ [
        1,
        1j,
    ]


def with_calibration(shots=20_000, noise=0.4):
    bits = np.vstack([outcomes(qubit(VECTOR), shots), np.outer([0, 1], np.ones(shots, int))])
    signal, axes = voltages(bits, noise), ("setting", "shot")
    return xr.Dataset(
        {"I": (axes, signal.real), "Q": (axes, signal.imag)}, {"setting": [*"XYZ", "cal0", "cal1"]}
    )


PAIRS = outcomes(STATE, 300)
BITS = np.stack(np.divmod(PAIRS, 2), -1)


def qualibrate():
    axes, shaped = ("tomo_axis_control", "tomo_axis_target", "n", "qubit_pair"), (3, 3, 300, 1)
    variables = {"state_target": BITS[..., 1], "state": PAIRS, "state_control": BITS[..., 0]}
    labels = {axes[0]: range(3), axes[1]: range(3), "n": range(300), "qubit_pair": ["q1-2"]}
    return xr.Dataset(
        {x: (axes, y.reshape(shaped)) for x, y in variables.items()}, labels
    ).transpose()


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (qualibrate, {"settings": "XYZ"}),
        (lambda: xr.DataArray(BITS, {"basis": LABELS}, ("basis", "k", "qubit")).transpose(), {}),
        (lambda: {"settings": LABELS, "shots": PAIRS.T}, {}),
        (lambda: {x: 1 - 2 * y for x, y in zip(LABELS, BITS, strict=True)}, {}),
        (
            lambda: {
                "basis": np.repeat(LABELS, 300),
                "outcome": PAIRS.ravel(),
                "k": [*range(300)] * 9,
            },
            {},
        ),
    ],
)
def test_bits_in_any_layout_are_counted(monkeypatch, source, options):
    monkeypatch.setattr(counting, "_BLOCK", 256)
    np.testing.assert_array_equal(qtomo.read(source(), **options).counts, tallied(PAIRS, 4))


def test_shots_along_a_sweep_and_missing_shots():
    bits = np.array([outcomes(qubit([0, 0, z]), 200, 3) for z in (1, 0, -1)], float)
    bits[2, :, 150:] = np.nan
    array = xr.DataArray(bits, {"cycles": range(3), "axis": list("xyz")}, ("cycles", "axis", "k"))
    data = qtomo.read(array.rename("state"))
    assert data.counts[::2, 2].tolist() == [[200, 0], [0, 150]]
    assert data.coordinates["cycles"].tolist() == [0, 1, 2] and "missing" in " ".join(data.notes)


def test_the_overlap_of_the_clouds_is_inside_the_fit():
    data = qtomo.read(with_calibration())
    errors = data.measurement.calibration[[1, 0], [0, 1]] / 20_000
    np.testing.assert_allclose(errors, ndtr(-0.5 / 0.4), atol=0.008)
    np.testing.assert_allclose(bloch(state_of(data)), VECTOR, atol=0.03)


def test_a_calibration_may_be_in_arrays_or_a_file_of_its_own():
    whole = with_calibration(500)
    expected, own = qtomo.read(whole), whole.isel(setting=slice(3))
    known = whole.isel(setting=[3, 4]).rename(setting="prepared").assign_coords(prepared=[0, 1])
    blobs = {x + y: known[x].values[i] for x in "IQ" for i, y in enumerate("ge")}
    for data in (
        qtomo.read(own, readout=known),
        qtomo.read(own, readout=blobs),
        qtomo.read(own.merge(known.rename(I="I_cal", Q="Q_cal"))),
        qtomo.read((whole.I + 1j * whole.Q).rename("S21")),
    ):
        np.testing.assert_array_equal(data.counts, expected.counts)
        np.testing.assert_array_equal(
            data.measurement.calibration, expected.measurement.calibration
        )


def test_each_of_two_qubits_has_its_own_clouds():
    prepared = np.array(list(itertools.product((0, 1), repeat=2)))[:, None].repeat(8000, 1)
    bits = np.vstack([np.stack(np.divmod(outcomes(STATE, 8000), 2), -1), prepared])
    first, second = voltages(bits[..., 0], 0.3), 3j * voltages(bits[..., 1], 0.2, 2)
    parts = {"Q2": second.imag, "I1": first.real, "I2": second.real, "Q1": first.imag}
    labels = {"setting": [*LABELS, "cal_00", "cal_01", "cal_10", "cal_11"]}
    data = qtomo.read(xr.Dataset({x: (("setting", "n"), y) for x, y in parts.items()}, labels))
    np.testing.assert_allclose(state_of(data), STATE, atol=0.02)


def test_qubits_of_a_batch_keep_calibrations_that_differ():
    both = xr.concat([with_calibration(noise=x) for x in (0.2, 0.6)], "qubit")
    data = qtomo.read(both.assign_coords(qubit=["q1", "q2"]))
    assert data.names == ("q1", "q2")
    for member in data[0], data[1]:
        np.testing.assert_allclose(bloch(state_of(member)), VECTOR, atol=0.04)


def test_voltages_are_refused_without_a_calibration_and_as_averages():
    with pytest.raises(qtomo.InputError, match=r"needs calibration shots.*cal0 and cal1"):
        qtomo.read(with_calibration(50).isel(setting=slice(3)))
    with pytest.raises(qtomo.InputError, match="averages and not single shots"):
        qtomo.read(with_calibration().coarsen(shot=200).mean())


def test_a_file_that_declares_too_many_shots_is_refused_at_once(tmp_path):
    with h5py.File(path := tmp_path / "shots.h5", "w") as file:
        file["settings"] = np.array(list("XYZ"), "S")
        file.create_dataset("state", (3, 10**9), "i1", chunks=True)
    with pytest.raises(qtomo.InputError, match="3,000,000,000 entries, beyond the limit"):
        qtomo.read(path)


def test_a_file_too_large_for_memory_is_read_where_it_lies(tmp_path, monkeypatch):
    monkeypatch.setattr("qtomo_jax.storage.files.MAX_FILE_BYTES", 1000)
    qualibrate().to_netcdf(path := tmp_path / "ds.h5", engine="h5netcdf")
    np.testing.assert_array_equal(qtomo.read(path, settings="XYZ").counts, tallied(PAIRS, 4))


@pytest.mark.thorough
def test_the_report_shows_the_clouds(qtomo_command):
    with_calibration(2000).to_netcdf("shots.h5", engine="h5netcdf")
    run = qtomo_command(
        "fit", "shots.h5", "--errors", "none", "--report", "r.html", "--out", "r.json"
    )
    assert run.code == 0 and "The clouds of the readout" in Path("r.html").read_text()
    (cloud,) = qtomo.load("r.json")[0].details["clouds"]
    np.testing.assert_allclose(np.mean(cloud["shots"], 1) @ [1, 1j], CENTRES, atol=0.08)


def test_voltages_in_a_table(read):
    whole = with_calibration(200)
    rows = whole.to_dataframe().reset_index()
    for text in rows.to_csv(index=False), rows.to_json(orient="records"):
        np.testing.assert_array_equal(read(text).counts, qtomo.read(whole).counts)


def test_a_shots_number_or_a_swept_frequency_is_no_count(read):
    rows = qualibrate().to_dataframe().drop(columns="state")
    np.testing.assert_array_equal(read(rows.to_csv(), settings="XYZ").counts, tallied(PAIRS, 4))
    swept = [f"{x},{y},{i % 2}" for x in (5.1, 5.2, 5.4) for y in "XYZ" for i in range(6)]
    data = read("\n".join(["frequency (GHz),setting,outcome", *swept]))
    assert data.batch_shape == (3,) and (data.counts == 3).all()


def test_each_qubits_outcomes_go_with_its_own_settings():
    axes, labels = ("basis_bob", "basis_alice", "n"), list("XYZ")
    each = {"state_alice": BITS[..., 1], "state_bob": BITS[..., 0]}
    variables = {x: (axes, y.reshape(3, 3, -1).copy()) for x, y in each.items()}
    dataset = xr.Dataset(variables, dict.fromkeys(axes[:2], labels))
    np.testing.assert_array_equal(qtomo.read(dataset).counts, tallied(PAIRS, 4))
    with pytest.raises(qtomo.InputError, match="one qubit's outcomes"):
        qtomo.read(dataset.drop_vars("state_bob"))
    dataset.state_bob[0, 0, 5] = 2
    with pytest.raises(qtomo.InputError, match="expected an outcome of 2 bits"):
        qtomo.read(dataset)


def test_a_sweep_that_is_longer_than_the_shots_stays_the_batch():
    labels = {"delay": np.arange(40) / 2, "basis": list("XYZ"), "k": range(20)}
    bits = np.random.default_rng(0).integers(2, size=(40, 3, 20))
    assert qtomo.read(xr.DataArray(bits, labels, name="state")).batch_shape == (40,)


def test_a_calibration_of_something_else_is_not_used_in_silence():
    whole = with_calibration(500).expand_dims(qubit=["q1"])
    own, known = whole.isel(setting=slice(3)), whole.isel(setting=[3, 4])
    with pytest.raises(qtomo.InputError, match="no calibration for the qubit 'q1'"):
        qtomo.read(own, readout=known.assign_coords(qubit=["q2"]))
    with pytest.raises(qtomo.InputError, match="save both alike"):
        qtomo.read(own, readout=known, columns={"signal": ["Q", "I"]})
    assert "off the line" in " ".join(qtomo.read(own + 0.7, readout=known).notes)
