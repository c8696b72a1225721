"""Made-up files that were once misread or refused. The other tests build their own of each kind."""

import numpy as np
import pytest
from files import state_of
from references import bloch

import qtomo_jax as qtomo

VECTORS = {
    "plates_h_port.csv": (0.6, 0, 0.6),
    "plates_half_first.csv": (0.6, 0, 0.6),
    "clock_time.csv": (0.6, 0, 0.6),
    "one_shot_a_row.csv": (0.6, 0, 0.6),
    "shadow_signs.npy": (0.6, 0, 0.6),
    "percent_cells.xlsx": (0.6, 0, 0.7),
    "error_on_other_sheet.xlsx": (0.04, 0.82, 0.4),
    "formula_gives_empty_text.xlsx": (0.04, 0.82, 0.4),
    "qiskit_mitigated_subset.json": (0, 0, -0.8),
}
WERNER = """labels_p_m.csv label_written_once.csv printed_dict.txt decimal_keys.json
flat_effects.npz setting_keys.npz counts.mat counts.h5 own_column_names.csv
list_of_counts.json"""
OPTIONS = {
    "qiskit_mitigated_subset.json": {"qubits": [1]},
    "own_column_names.csv": {"columns": {"counts": "pairs 1-2"}},
    "list_of_counts.json": {"settings": "XYZ"},
}


@pytest.fixture
def cases(laboratory_data):
    return laboratory_data.parent / "cases"


@pytest.mark.parametrize("name", [*VECTORS, *WERNER.split()])
def test_a_case_gives_its_state(cases, name):
    rho = state_of(qtomo.read(cases / name, **OPTIONS.get(name, {})))
    if name in VECTORS:
        np.testing.assert_allclose(bloch(rho), VECTORS[name], atol=1e-9)
    else:
        assert (rho[::3, ::3].sum().real / 2, np.vdot(rho, rho).real) == pytest.approx(
            (0.925, 0.8575)
        )


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("prefixed_error_cell.xlsx", "C3"),
        ("own_column_names.csv", "--column 'counts=pairs 1-2'"),
        ("list_of_counts.json", "names are missing"),
    ],
)
def test_a_case_is_refused(cases, name, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        qtomo.read(cases / name)


@pytest.mark.thorough
def test_the_other_cases(cases):
    assert qtomo.read(cases / "qiskit_batch.json").counts[:, 2].tolist() == [[1000, 0], [0, 1000]]
    assert "order X, Y, Z" in qtomo.read(cases / "prerotation_order.npy").notes[0]
    assert qtomo.read(cases / "eleven_qubits_three_settings.csv").counts.shape == (3, 2048)
    rho = state_of(qtomo.read(cases / "kwiat_default_export.txt"))
    assert qtomo.concurrence(rho) == pytest.approx(0.7)
    data = qtomo.read(
        cases / "counts.json", readout=cases / "calibration_list.json", prepared="00,11"
    )
    assert qtomo.fidelity(state_of(data), qtomo.states.bell()) == pytest.approx(0.95283, abs=1e-5)
    for name in "kwiat_web_data.txt", "kwiat_efficiency_zero.txt":
        assert qtomo.uncertainty.goodness_of_fit(qtomo.read(cases / name)).deviance < 40
