"""`qtomo read`, and the plain table that it writes."""

import json
from pathlib import Path

import numpy as np
import pytest
from files import COUNTS, LABELS, saved
from references import pauli_kets, random_state

import qtomo_jax as qtomo

TREE = {
    x: {f"{i:02b}": int(n) for i, n in enumerate(row)}
    for x, row in zip(LABELS, COUNTS, strict=True)
}
INPUTS = {
    "batch": (json.dumps({"#1": TREE, "b": {**TREE, "XY": {"01": 5}}}), []),
    "projectors": (
        "projector,counts,time,background\nH,9,1,0.5\nV,0,2,0\nD,4,1,1\nR,3,1,1",
        ["--right", "+i"],
    ),
    "angles": (
        "h1,q1,0,1\n0,0,9,1\n10,20,5,0\n22.5,45,3,3",
        ["--port", "H", "--first-plate", "half"],
    ),
    "expectations": ("XI,0.5,0.01\nYZ,-1.02,0.03", []),
    "kets": (saved(np.savez, kets=pauli_kets(2)[::-1, ::-1], counts=COUNTS), []),
    "unequal detectors": (saved(np.savez, counts=COUNTS, exposure=[[1, 0.9, 0.8, 0.7]]), []),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_the_plain_table_has_the_same_likelihood(qtomo_command, kind):
    content, flags = INPUTS[kind]
    Path("input").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert qtomo_command("read", "input", *flags, "--out", "plain.csv").code == 0
    options = {x[2:].replace("-", "_"): y for x, y in zip(flags[::2], flags[1::2], strict=True)}
    given, plain = qtomo.read("input", **options), qtomo.read("plain.csv")
    state = random_state(0, given.measurement.dim)
    assert (plain.names, plain.likelihood) == (given.names, given.likelihood)
    np.testing.assert_allclose(
        qtomo.log_likelihood(plain, state), qtomo.log_likelihood(given, state)
    )


def test_it_shows_the_settings_the_model_and_the_assumptions(qtomo_command):
    Path("counts.json").write_text(json.dumps({"a\x1b[31m": TREE, "b": TREE}))
    shown = qtomo_command("read", "counts.json").out
    assert "2 data sets of 2 qubits; 9 settings with 4 outcomes each" in shown
    assert "multinomial" in shown and "--bit-order" in shown and f"{COUNTS[2, 1]:,}" in shown
    assert "\x1b" not in shown


def test_what_no_table_can_hold_is_refused(qtomo_command):
    Path("counts.json").write_text(json.dumps(TREE))
    Path("readout.json").write_text("[[0.9, 0.2], [0.1, 0.8]]")
    run = qtomo_command("read", "counts.json", "--readout", "readout.json", "--out", "plain.csv")
    assert run.code == 2 and "no column for readout errors" in run.err
    assert not Path("plain.csv").exists()


def test_the_first_format_of_the_table_opens():
    data = qtomo.read(Path(__file__).parents[1] / "product/fixtures/table-1.csv")
    assert data.counts.tolist() == [[9, 1], [5, 0]]
    np.testing.assert_allclose(data.measurement.probabilities([1, 0])[0], [1, 0], atol=1e-12)
