"""Waveplate conventions, against Jones matrices written out here."""

import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
from files import KETS, QUBIT, STATE, assert_state, lines, passed
from references import born, slope

import qtomo_jax as qtomo
from qtomo_jax.measurements import waveplates

NAMES = "first_plate", "port", "angles_from", "angles_towards"
CHOICES = ("quarter", "half"), "VH", ("vertical", "horizontal"), "DA"
CONVENTIONS = [dict(zip(NAMES, x, strict=True)) for x in itertools.product(*CHOICES)]
ANGLES = [(h, q) for h in (0, 22.5, 45, -22.5) for q in (0, 45)]


def ket(h, q, first_plate, port, angles_from, angles_towards):
    def plate(degrees, phase):
        along, across = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        across *= 1 if angles_towards == "D" else -1
        fast = [across, along] if angles_from == "vertical" else [along, across]
        return phase * np.eye(2) + (1 - phase) * np.outer(fast, fast)

    # The slow axis gains the phase −i in the convention where R = (1, −i) (James et al. 2001).
    half, quarter = plate(h, -1), plate(q, -1j)
    jones = half @ quarter if first_plate == "quarter" else quarter @ half
    return jones["HV".index(port)].conj()


def table(convention, labelled=True):
    rows = []
    for h, q in ANGLES:
        passing = ket(h, q, **convention)
        label = max(KETS, key=lambda x: abs(np.vdot(KETS[x], passing)))
        rows.append([label, h, q, round(1e6 * float(born(passing, QUBIT)))])
    return lines(row[not labelled :] for row in [["projector", "hwp", "qwp", "counts"], *rows])


@pytest.mark.parametrize("convention", CONVENTIONS, ids=lambda x: " ".join(x.values()))
def test_each_convention_as_an_option_and_from_labels(read, convention):
    kets = np.array([ket(13, -37, **convention), ket(80, 5, **convention)])
    found = waveplates(np.radians([[13, -37], [80, 5]]), both_ports=True, **convention)
    np.testing.assert_allclose(found.probabilities(QUBIT)[:, 0], born(kets, QUBIT))
    assert_state(read(table(convention, False), **convention), QUBIT)
    assert_state(data := read(table(convention)), QUBIT)
    assert "agrees with the labels under 'projector'" in data.notes[0]


def test_gradients_reach_the_angles_in_any_convention():
    def chance(angles):
        return waveplates(angles, **CONVENTIONS[-1]).probabilities(QUBIT)[0, 0]

    angles, direction = np.array([[0.3, 0.9]]), np.array([[1.0, -2.0]])
    expected = float(slope(chance, angles, direction, 1e-6))
    assert np.vdot(jax.grad(chance)(angles), direction) == pytest.approx(expected)


def test_labels_that_no_convention_explains_are_refused_with_a_way_out(read):
    header, first, *rest = table(CONVENTIONS[0]).splitlines()
    wrong = "\n".join([header, "D" + first[1:], *rest])
    with pytest.raises(qtomo.InputError, match=r"line 2: the label D .* --column setting=none"):
        read(wrong)
    assert_state(read(wrong, columns={"setting": None}), QUBIT)
    offset = table(CONVENTIONS[0]).replace(",45,", ",71,")
    assert_state(read(offset, columns={"angles": None}), QUBIT)
    with pytest.raises(qtomo.InputError, match="under the given waveplate convention"):
        read(table(CONVENTIONS[0]), first_plate="half")


def test_a_convention_is_refused_where_there_are_no_angles(read):
    with pytest.raises(qtomo.InputError, match="waveplate conventions do not apply"):
        read("H,1\nV,2", port="H")


@pytest.mark.thorough
def test_a_plan_keeps_its_convention(qtomo_command):
    flags = "--first-plate", "half", "--port", "H", "--angles-from", "horizontal"
    state = "--state", "bloch:0.3,0.5,-0.6"
    run = qtomo_command(
        "design", "waveplates:0:45:22.5", *state, "--shots", 1e8, "--out", "plan.csv", *flags
    )
    assert run.code == 0 and "half-wave plate first" in run.out
    assert qtomo_command("simulate", "plan.csv", *state, "--out", "counts.csv").code == 0
    expected = qtomo.states.from_bloch_vector([0.3, 0.5, -0.6])
    data = qtomo.read("counts.csv")
    np.testing.assert_allclose(
        qtomo.estimate(data, qtomo.LinearInversion()).rho, expected, atol=1e-3
    )
    Path("bare.csv").write_text(Path("counts.csv").read_text().replace("# waveplates", "#"))
    given = {"first_plate": "half", "port": "H", "angles_from": "horizontal"}
    bare = qtomo.read("bare.csv", **given)
    np.testing.assert_allclose(bare.measurement.effects(), data.measurement.effects())
    with pytest.raises(qtomo.InputError, match="states port=H itself"):
        qtomo.read("counts.csv", port="V")


def test_each_photons_letter_beside_its_own_plates(read):
    single = [line.split(",")[:3] for line in table(CONVENTIONS[4]).splitlines()[1:]]
    rows = [[*a, *b, passed(a[0] + b[0], STATE)] for a in single for b in single]
    assert_state(read("Alice,HWP1 (Grad),q1,Bob,h2,q2,counts\n" + lines(rows)))


def test_qubits_cannot_be_chosen_from_angles(read):
    with pytest.raises(qtomo.InputError, match="not waveplate angles"):
        read("setting,h1,q1,0,1\nZ,0,0,80,20", qubits=[0])
