"""Layouts that were once misread or refused, each with its right value."""

import itertools
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from files import COUNTS, KETS, LABELS, STATE, assert_state, lines, passed, peer, saved
from io_containers import GATE, truth
from references import born, pauli_kets

import qtomo_jax as qtomo

PAIRS = ["".join(x) for x in itertools.product("HVDARL", repeat=2)]
BITS = ["00", "01", "10", "11"]
TREE = {x: dict(zip(BITS, n.tolist(), strict=True)) for x, n in zip(LABELS, COUNTS, strict=True)}
EFFECTS = np.einsum("soi,soj->soij", pauli_kets(2), pauli_kets(2).conj())
GRID = np.reshape([passed(x, STATE) for x in PAIRS], (6, 6))
INPUTS = dict(zip(("X+", "X-", "Y+", "Y-", "Z+", "Z-"), pauli_kets(1).reshape(6, 2), strict=True))


def cells(array, depth):
    found = np.empty(array.shape[:depth], object)
    for index in np.ndindex(found.shape):
        found[index] = array[index]
    return found


def output(ket):
    return sum(np.outer(x @ ket, (x @ ket).conj()) for x in GATE)


def gate_counts(ket):
    return np.round(1e6 * born(pauli_kets(1), output(ket))).astype(int)


def assert_gate(data):
    chances = np.asarray(data.measurement.probabilities(truth("gate")))
    np.testing.assert_allclose(data.counts / data.counts.sum(), chances / chances.sum(), atol=1e-6)


STATES = {
    "a cell array of effects": lambda: saved(
        scipy.io.savemat, {"effects": cells(EFFECTS, 2), "counts": COUNTS}
    ),
    "a cell array of effects, and counts(:)": lambda: saved(
        scipy.io.savemat, {"effects": cells(EFFECTS, 2), "counts": COUNTS.ravel("F")}
    ),
    "a cell array of labels": lambda: saved(
        scipy.io.savemat, {"settings": cells(np.reshape(PAIRS, (6, 6)), 2), "counts": GRID}
    ),
    "outcomes from 11 down": lambda: bytes(
        xr.DataArray(
            COUNTS[:, ::-1], {"setting": LABELS, "outcome": BITS[::-1]}, name="counts"
        ).to_netcdf(engine="h5netcdf")
    ),
    "a sparse background": lambda: saved(
        scipy.io.savemat,
        {
            "counts": COUNTS + 1e5 * np.eye(9, 4),
            "background": scipy.sparse.csc_array(1e5 * np.eye(9, 4)),
        },
    ),
    "singles and a window": lambda: (
        "projector,coincidences,singles A,singles B,window (ns),time (s)\n"
        + lines(
            (x, passed(x, STATE) + 4000 * (1 + i), 2e6, 2e5 * (1 + i), 20, 2)
            for i, x in enumerate(PAIRS)
        )
    ),
    "dashed settings": lambda: json.dumps({"-".join(x): n for x, n in TREE.items()}),
    "counts beside metadata": lambda: json.dumps(
        {"backend": "a", "shots": 10**6, "qubits": [3, 4], "counts": TREE}
    ),
    "counts under any title": lambda: json.dumps(
        {"metadata": {"endian": "big"}, "measurements": TREE}
    ),
    "labels that are file names": lambda: (
        "file,counts\n" + lines((f"run_{x}.csv", passed(x, STATE)) for x in PAIRS)
    ),
    "ports as titles": lambda: (
        "basis,TT,TR,RT,RR\n" + lines([x, *n] for x, n in zip(LABELS, COUNTS, strict=True))
    ),
    "signs in the settings": lambda: (
        "basis,outcome,counts\n"
        + lines(
            (f"-{x}", BITS[i ^ 2], n)
            for x, row in zip(LABELS, COUNTS, strict=True)
            for i, n in enumerate(row)
        )
    ),
}


@pytest.mark.parametrize("layout", STATES)
def test_a_state(read, layout):
    assert_state(read(STATES[layout]()))


GATES = {
    "inputs under a title of their own": lambda: (
        "initial,setting,outcome,counts\n"
        + lines(
            (x, "XYZ"[s], o, n)
            for x, ket in INPUTS.items()
            for (s, o), n in np.ndenumerate(gate_counts(ket))
        )
    ),
    "a grid of inputs and projectors": lambda: lines(
        [
            ["input \\ output", *KETS],
            *([x, *(passed(y, output(ket)) for y in KETS)] for x, ket in KETS.items()),
        ]
    ),
    "nested dictionaries": lambda: json.dumps(
        {
            x: {
                a: dict(enumerate(n.tolist())) for a, n in zip("XYZ", gate_counts(ket), strict=True)
            }
            for x, ket in INPUTS.items()
        }
    ),
    "input states as an array": lambda: saved(
        np.savez, inputs=list(INPUTS.values()), counts=list(map(gate_counts, INPUTS.values()))
    ),
}


@pytest.mark.parametrize("layout", GATES)
def test_a_gate_and_its_plain_table(qtomo_command, layout):
    content = GATES[layout]()
    Path("gate").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_gate(qtomo.read("gate"))
    if "array" not in layout:
        assert qtomo_command("read", "gate", "--out", "plain.csv").code == 0
        assert_gate(qtomo.read("plain.csv"))


def test_bare_numbers_take_the_names_of_their_inputs_and_settings(read):
    counts = np.array([gate_counts(INPUTS[x])[[2, 0, 1]] for x in ("Z+", "Z-", "X+", "Y-")])
    for content in lines(counts.reshape(12, 2)), saved(np.save, counts), saved(np.save, counts.T):
        assert_gate(read(content, inputs="I,X180,Y90,X90", settings="ZXY"))


def test_a_gate_that_looks_like_two_photons_is_not_read_as_them(read):
    rows = [(x, y, round(1e4 * abs(np.vdot(KETS[y], KETS[x])) ** 2)) for x in KETS for y in KETS]
    with pytest.raises(qtomo.InputError, match=r"a gate does.*--column input=one"):
        read("one,two,counts\n" + lines(rows))
    data = read("one,two,counts\n" + lines(rows), columns={"input": "one"})
    assert data.measurement.setting_label(0) == "Z+→D"


@pytest.mark.parametrize("inputs", ["eigenstates", "SIC"])
def test_pyquils_rows_of_a_process(read, inputs):
    phases = np.exp(2j * np.pi / 3 * np.array([0, -1, 1]))
    kets = {"SIC0": [1, 0]} | {
        f"SIC{i}": [3**-0.5, (2 / 3) ** 0.5 * x] for i, x in enumerate(phases, 1)
    }
    kets = kets if inputs == "SIC" else {x[0] + "01"[x[1] == "-"]: y for x, y in INPUTS.items()}
    rows = [
        (f"{x}_3→(1+0j)*{axis}3", (up - down) / 1e6, 0.01, 500)
        for x, ket in kets.items()
        for axis, (up, down) in zip("XYZ", gate_counts(np.array(ket)), strict=True)
    ]
    assert_gate(read("setting,expectation,std_err,total_counts\n" + lines(rows)))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (
            "probe,outcome,counts\nH,0,978\nH,1,22\nD,0,540\nD,n/a,3",
            "line 5: expected an outcome, got 'n/a'",
        ),
        (
            "input,setting,outcome,counts\nZ+Z+Z+,ZZZ,000,4\nZ-Z+Z+,XZZ,101,5",
            "2 inputs cannot determine the gate",
        ),
        ("basis,outcome,counts\n0,0,1\n1,0,1\n2,1,1", "--settings"),
    ],
)
def test_what_is_refused(read, table, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        read(table)


def test_axes_of_equal_length_must_be_named(read):
    counts = [[passed(y, output(KETS[x])) for x in KETS] for y in KETS]
    content = saved(np.savez, counts=counts, inputs=list(KETS), projectors=list(KETS))
    with pytest.raises(qtomo.InputError, match="could label axis 1 or axis 2"):
        read(content)
    assert_gate(read(content, columns={"input": "axis 2"}))


def test_cell_arrays_of_matlabs_newest_format(tmp_path):
    with h5py.File(path := tmp_path / "counts.mat", "w", userblock_size=512) as file:
        file["counts"] = GRID.T
        labels = file.create_dataset("labels", (6, 6), h5py.ref_dtype)
        for (row, column), pair in np.ndenumerate(np.reshape(PAIRS, (6, 6))):
            text = file.create_dataset(
                f"#refs#/{pair}", data=np.array([[ord(x)] for x in pair], "u2")
            )
            text.attrs["MATLAB_class"], labels[column, row] = np.bytes_("char"), text.ref
    path.write_bytes(b"MATLAB 7.3 MAT-file" + path.read_bytes()[19:])
    assert_state(qtomo.read(path))


def test_what_is_no_array_is_named(read):
    content = saved(scipy.io.savemat, {"counts": COUNTS, "log": np.array([1, "a"], object)})
    assert "Not used: 'log'." in read(content).notes


def test_a_qiskit_circuit_is_a_state():
    circuit = peer("qiskit").QuantumCircuit(2)
    circuit.rx(0.8, 0)
    circuit.measure_all()
    ket = [np.cos(0.4), -1j * np.sin(0.4), 0, 0]
    assert qtomo.fidelity(STATE, circuit) == pytest.approx(born(np.array(ket), STATE))


@pytest.mark.parametrize(
    "name",
    [
        "cell_effects.mat",
        "cell_labels.mat",
        "outcome_coordinate.h5",
        "sparse_background.mat",
        "singles_and_window.csv",
        "dashed_settings.json",
        "counts_beside_metadata.json",
        "labels_are_file_names.csv",
    ],
)
def test_the_shared_states(laboratory_data, name):
    ket = np.array([0.7, 0.1 + 0.3j, -0.4j, 0.5])
    data = qtomo.read(laboratory_data.parent / "cases" / name)
    assert_state(data, 0.9 * np.outer(ket, ket.conj()) + 0.025 * np.eye(4))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["single_shots.h5", "own_title.csv", "grid.csv", "nested.json"])
def test_the_shared_gates(laboratory_data, name):
    folder = laboratory_data.parent / "cases"
    parts = json.loads((folder / "gate.json").read_text())
    fit = qtomo.estimate(qtomo.read(folder / f"gate_{name}"))
    fidelity = qtomo.channels.process_fidelity(
        fit, np.array(parts["re"]) + 1j * np.array(parts["im"])
    )
    assert fidelity == pytest.approx(0.925, abs=0.003)
