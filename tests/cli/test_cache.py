"""The command as users run it: in processes of its own, on unlike files, through one cache."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from files import KETS, lines
from random_channels import drawn, kraus, probabilities, standard_inputs
from references import born, pauli_counts, random_state

from qtomo_jax.measurements import pauli

PROJECTORS = {"H": 900, "V": 110, "D": 520, "A": 470, "R": 700, "L": 310}
OWN_ESTIMATOR = """
import numpy as np, qtomo_jax as qtomo

class Shrunk(qtomo.MLE):
    def fit(self, data, **options):
        rho = super().fit(data, **options).rho
        return qtomo.Estimate(0.9 * rho + 0.1 * np.eye(len(rho)) / len(rho))
"""
STATES = ["one", "two", "three", "six", "four", "pairs", "means", "batch"]
METHODS = ["mle", "mle", "linear", "projected", "least-squares", "mle --rank 1", "own:Shrunk"]
OF_STATES = ["bayes", "low-rank --rank 1", "mle --prior hedged"]


def pauli_table(seed, qubits, sets=1):
    counts = pauli_counts(seed, random_state(seed, 2**qubits), 400, (sets,)).astype(int)
    rows = (
        [f"set{n}", pauli(qubits).setting_label(s), f"{o:0{qubits}b}", counts[n, s, o]]
        for n, s, o in np.ndindex(counts.shape)
    )
    return "dataset,setting,outcome,counts\n" + lines(rows)


@pytest.fixture
def command(tmp_path):
    """Files of several sizes, kinds and noise models, and a way to run a command on them."""
    gate = drawn(0, probabilities(kraus(0, 2), standard_inputs(1), pauli(1)), 900).reshape(4, 3, 2)
    pairs, state = [a + b for a in "HVDR" for b in "HVDR"], random_state(5, 4)
    rates = [born(np.kron(KETS[a], KETS[b]), state) for a, b in pairs]
    files = {
        "one": pauli_table(1, 1),
        "two": pauli_table(2, 2),
        "three": pauli_table(3, 3),
        "batch": pauli_table(4, 1, 3),
        "six": "projector,counts\n" + lines(PROJECTORS.items()),
        "four": "projector,counts\n" + lines((x, PROJECTORS[x]) for x in "HVDR"),
        "pairs": "projector,counts\n"
        + lines(zip(pairs, np.round(5000 * np.array(rates)), strict=True)),
        "means": "observable,expectation,error\nX,0.3,0.02\nY,0.5,0.03\nZ,-0.6,0.02\n",
        "gate": "input,basis,0,1\n"
        + lines(["01+i"[p], "XYZ"[s], *gate[p, s]] for p, s in np.ndindex(4, 3)),
        "detector": "probe,0,1\n0,980,20\n1,60,940\n+,560,440\n+i,490,510\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    (tmp_path / "own.py").write_text(OWN_ESTIMATOR)
    (tmp_path / "no cache").touch()  # no folder can be made in a file

    def run(line, cache="cache", **streams):
        return subprocess.run(
            [sys.executable, "-m", "qtomo_jax", *line.split()],
            cwd=tmp_path,
            env=os.environ | {"XDG_CACHE_HOME": str(tmp_path / cache)},
            text=True,
            **({"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams),
        )

    return run


def random_commands(generator, count):
    """Each file comes in turn, with a random method, precision and kind of error bar."""
    names = generator.permutation([*STATES, "gate", "detector"])
    for name in np.resize(names, count):
        methods = METHODS + OF_STATES * (name in STATES)
        method = generator.choice([x for x in methods if name != "detector" or "rank" not in x])
        errors = generator.choice(["auto", "bootstrap --resamples 40", "propagate", "none"])
        precision = generator.choice(["double", "double", "single"])
        yield f"fit {name}.csv --json --method {method} --errors {errors} --precision {precision}"


def spoil(generator, folder):
    """Cut one entry short, and put a second in the place of a third."""
    if len(entries := sorted(folder.glob("*-cache"))) >= 3:
        first, second, third = generator.choice(entries, 3, replace=False)
        os.truncate(first, first.stat().st_size // 2)
        third.write_bytes(second.read_bytes())


@pytest.mark.parametrize(
    ("seed", "count"),
    [pytest.param(1, 2, marks=pytest.mark.thorough), pytest.param(0, 40, marks=pytest.mark.long)],
)
def test_commands_through_one_cache_give_what_they_give_with_none(command, tmp_path, seed, count):
    generator = np.random.default_rng(seed)
    commands = list(random_commands(generator, count))
    # The last commands repeat earlier ones, and so run on stored programs alone.
    sequence = commands + list(generator.choice(commands, count // 2, replace=False))
    with ThreadPoolExecutor(2) as pool:
        expected = dict(
            zip(commands, pool.map(lambda x: command(x, "no cache"), commands), strict=True)
        )
        for pair in np.array_split(sequence, -(-len(sequence) // 2)):
            for line, found in zip(pair, pool.map(command, pair), strict=True):
                wanted = expected[line]
                assert "Traceback" not in wanted.stderr, line
                assert (found.returncode, found.stderr) == (wanted.returncode, wanted.stderr), line
                assert found.stdout == wanted.stdout, line
            spoil(generator, tmp_path / "cache/qtomo_jax")
    # A few are rightly refused, such as a prior for expectation values.
    assert sum('"results"' in x.stdout for x in expected.values()) >= 0.9 * len(expected)
    assert len(list(tmp_path.glob("cache/qtomo_jax/*"))) >= count


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(("six", "four"), marks=pytest.mark.thorough),
        pytest.param(("four", "six"), marks=pytest.mark.long),
    ],
)
def test_six_projectors_and_four_fit_through_one_cache(command, names):
    for name in names:
        done = command(f"fit {name}.csv --json --errors bootstrap --resamples 20")
        assert done.returncode == 0, done.stderr
        (result,) = json.loads(done.stdout)["results"]
        assert result["metrics"]["z"]["value"] == pytest.approx(790 / 1010, abs=1e-3)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_a_full_standard_output_stops_no_file(command, tmp_path):
    with open("/dev/full", "w") as full:
        done = command("fit one.csv --method linear --errors none --out r.json", stdout=full)
    assert done.stderr == "qtomo: standard output: cannot write it: No space left on device\n"
    assert done.returncode == 2 and json.loads((tmp_path / "r.json").read_text())["results"]
    with open("/dev/full", "w") as full:
        assert command("read one.csv --out t.csv", stdout=full, stderr=full).returncode == 2
    assert (tmp_path / "t.csv").exists()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_a_file_that_cannot_be_written_stops_no_other_output(command, qtomo_command, tmp_path):
    flags = "--method linear --errors none --out /dev/full --report r.html"
    run = qtomo_command("fit", "one.csv", *flags.split())
    assert run.code == 2 and "purity" in run.out and (tmp_path / "r.html").exists()
    assert run.err.count("\n") == 1 and "/dev/full: cannot write it" in run.err


def test_a_cache_that_others_can_write_is_named(command, qtomo_command, tmp_path, monkeypatch):
    (folder := tmp_path / "open" / "qtomo_jax").mkdir(parents=True)
    folder.chmod(0o777)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder.parent))
    run = qtomo_command("read", "one.csv")
    assert run.code == 0 and f"others can write to {folder}" in run.err
