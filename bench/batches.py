"""Many small fits: in one batch, and streamed through a study."""

import tempfile
import time
from pathlib import Path

import numpy as np

from bench import fitters
from bench.cases import ghz_counts
from bench.harness import TURNS, gains, measure, print_table, seconds, spread, whole_process

_PEER_SAMPLE = 50
_STUDY = """format = 1
study = "accuracy"
measurement = "pauli:2"
shots = 1000
states = ["phi+@0.8"]
estimators = [{{ method = "mle" }}]
runs = {}
"""


def study_and_its_fits() -> fitters.Fit:
    """A contestant whose result is the time of each, after a first call of both."""
    import jax

    qtomo, key, runs = fitters.library(), jax.random.key(0), 100_000
    setup = qtomo.measurements.pauli(2)
    state = qtomo.states.with_white_noise(qtomo.states.ghz(2), 0.8)
    study = qtomo.studies.Accuracy(setup, 1000, key=key, runs=runs)
    data = qtomo.simulate(key, state, setup, 1000, batch=runs)

    def timed(job: fitters.Fit) -> float:
        began = time.perf_counter()
        np.asarray(job())
        return time.perf_counter() - began

    jobs = (lambda: study.at(state).risk), (lambda: qtomo.estimate(data).rho)
    return lambda: [timed(x) for x in jobs * 2][2:]


def main() -> None:
    pairs, fours = ghz_counts(2, 10_000), ghz_counts(4, 500)
    cases = [
        ("10,000 of two qubits", pairs, "root-tomography", fitters.root_tomography, _PEER_SAMPLE),
        ("500 of four qubits", fours, "our fits, one at a time", fitters.one_at_a_time, len(fours)),
    ]
    rows = []
    for name, counts, rival, fit, sample in cases:
        each = measure(fitters.ours, counts).warm / len(counts)
        rows.append([name, seconds(each), rival, gains(fit, fitters.ours, counts, sample)])
    print_table("A batch, warm", ["Batch", "Each fit", "Compared with", "Times faster"], rows)
    turns = [measure(study_and_its_fits, limit=300, warm=False).result for _ in range(TURNS)]
    print_table(
        "Accuracy with 100,000 runs, warm",
        ["Study", "Its bare fits", "Ratio"],
        [[*map(seconds, np.median(turns, 0)), spread([x / y for x, y in turns])]],
    )

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for runs in (100_000, 300_000, 1_000_000):
            (config := Path(folder, "study.toml")).write_text(_STUDY.format(runs))
            timing = whole_process(["-m", "qtomo_jax", "run", str(config)], f"{folder}/{runs}")
            rows.append([f"{runs:,}", *timing.cells()[1:]])
    print_table("Two-qubit fits in a study, whole process", ["Runs", "Time", "Peak memory"], rows)
