"""`qtomo fit` with error bars as a whole process, beside a qiskit-experiments script."""

import itertools
import statistics
import tempfile
from pathlib import Path

from bench.cases import ghz_counts
from bench.harness import print_table, ratio, seconds, whole_process

_REPEATS = 5
_SCRIPT = """
import sys
import numpy as np
from bench import fitters

counts = np.loadtxt(sys.argv[1], delimiter=",", usecols=range(1, 5))
shots = counts.sum(1).astype(int)
drawn = np.random.default_rng(0).multinomial(shots, counts / shots[:, None], (100, 9))
states = [fitters.qiskit_gaussian(table)() for table in (counts, *drawn)]
purities = [np.vdot(rho, rho).real for rho in states]
print(purities[0], np.std(purities[1:]))
"""


def main() -> None:
    labels = map("".join, itertools.product("XYZ", repeat=2))
    lines = [",".join([x, *map(str, row)]) for x, row in zip(labels, ghz_counts(2), strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "counts.csv")).write_text("\n".join(lines))
        commands = ["-m", "qtomo_jax", "fit", str(path)], ["-c", _SCRIPT, str(path)]
        cold = whole_process(commands[0], folder).first
        times = [[whole_process(x, folder).first for x in commands] for _ in range(_REPEATS)]
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    print_table(
        "Two qubits with error bars, whole process",
        [
            "qtomo fit, 1,000 resamples",
            "With an empty cache",
            "Qiskit, 100 resamples",
            "Times faster",
        ],
        [[seconds(ours), seconds(cold), seconds(theirs), ratio(theirs, ours)]],
    )
