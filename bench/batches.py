"""Many small fits: in one batch, and streamed through a study."""

import tempfile
from pathlib import Path

from bench import fitters
from bench.cases import ghz_counts
from bench.harness import TURNS, gains, measure, print_table, seconds, whole_process

_PEER_SAMPLE = 50
_STUDY = """format = 1
study = "accuracy"
measurement = "pauli:2"
shots = 1000
states = ["phi+@0.8"]
estimators = [{{ method = "mle" }}]
runs = {}
"""


def main() -> None:
    pairs, fours = ghz_counts(2, 10_000), ghz_counts(4, 500)
    cases = [
        ("10,000 of two qubits", pairs, "root-tomography", fitters.root_tomography, _PEER_SAMPLE),
        ("500 of four qubits", fours, "our fits, one at a time", fitters.one_at_a_time, len(fours)),
    ]
    rows = []
    for name, counts, rival, fit, sample in cases:
        each = measure(fitters.ours, counts).warm / len(counts)
        rows.append([name, seconds(each), rival, *gains(fit, fitters.ours, counts, sample)])
    print_table(
        f"A batch, warm, and times faster over {TURNS} turns each",
        ["Batch", "Each fit", "Beside", "Least", "Median", "Most"],
        rows,
    )

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for runs in (100_000, 300_000, 1_000_000):
            (config := Path(folder, "study.toml")).write_text(_STUDY.format(runs))
            timing = whole_process(["-m", "qtomo_jax", "run", str(config)], f"{folder}/{runs}")
            rows.append([f"{runs:,}", *timing.cells()[1:]])
    print_table("Two-qubit fits in a study, whole process", ["Runs", "Time", "Peak memory"], rows)
