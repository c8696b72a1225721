"""The Kwiat library's files, against that library's own reading of them."""

import itertools
import json

import numpy as np
import pytest
from files import KETS, STATE, assert_state, passed, peer

import qtomo_jax as qtomo

PAIRS = ["".join(x) for x in itertools.product("HVDR", repeat=2)]
ROWS = [[1, 5e6, 5e6, passed(x, STATE), *KETS[x[0]].tolist(), *KETS[x[1]].tolist()] for x in PAIRS]


def test_accidentals_are_off_unless_they_are_asked_for(read):
    text = f"conf['window'] = [1]\ntomo_input = np.array({ROWS})\n"
    assert_state(data := read(text))
    assert "DoAccidentalCorrection" in data.notes[0]
    np.testing.assert_allclose(read(text + "conf['DoAccidentalCorrection'] = 1").background, 25_000)


def test_an_efficiency_of_zero_stands_for_none(read):
    assert_state(read(f"conf['Efficiency'] = 0\ntomo_input = np.array({ROWS})"))


def test_the_websites_files(tmp_path):
    def number(x):
        return f"{'-' * (x.imag < 0)}i{abs(x.imag)}" if x.imag else str(x.real)

    rows = [[*row[:3], row[3] + 50_000, *row[4:]] for row in ROWS]
    matrix = ",".join(f"[{','.join(map(number, row))}]" for row in rows)
    (tmp_path / "a_data.txt").write_text(f"tomo_input=[{matrix}];\nintensity={[1] * 16};")
    (tmp_path / "a_conf.txt").write_text("conf.NQubits=2;\nconf.NDetectors=1;\nconf.Window=[2];")
    assert_state(qtomo.read(tmp_path / "a_data.txt"))


@pytest.mark.parametrize("photons", [2, 3, 4])
def test_singles_are_in_that_librarys_order(photons):
    tomography, rng = peer("QuantumTomography").Tomography(photons), np.random.default_rng(0)
    outcomes = 2**photons
    matrix = np.hstack(
        [
            [[2]],
            rng.integers(1e7, 1e8, (1, 2 * photons)),
            np.full((1, outcomes), 1e7),
            [[1, 0] * photons],
        ]
    ).astype(complex)
    tomography.conf.update(
        NDetectors=2,
        DoAccidentalCorrection=1,
        Window=np.arange(outcomes) + 1.0,
        Efficiency=np.ones(outcomes),
    )
    tomography.last_input, tomography.intensities = matrix, np.ones(1)
    data = qtomo.read(tomography)
    np.testing.assert_allclose(data.background.ravel(), tomography.filter_data(matrix)[3].ravel())
    assert ("library's order" in " ".join(data.notes)) == (photons > 2)


def test_one_qubit_with_two_counts(tmp_path):
    tree = {"n_qubits": 1, "n_detectors_per_qubit": 1, "n_measurements_per_qubit": 2}
    tree["measurement_states"] = {"H": ["1", "0"], "V": ["0", "1"]}
    tree["data"] = [{"basis": ["H"], "counts": [7, 1]}, {"basis": ["V"], "counts": [3, 2]}]
    (path := tmp_path / "one.json").write_text(json.dumps(tree))
    data = qtomo.read(path)
    assert data.counts.ravel().tolist() == [7, 3] and "the first was used" in data.notes[0]
