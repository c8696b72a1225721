"""The time to read a long table, against its length."""

import itertools
import tempfile
from pathlib import Path

import numpy as np

from bench.fitters import Fit, library
from bench.harness import measure, print_table


def read(path: str) -> Fit:
    reader = library().read
    return lambda: reader(path).counts.shape


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for qubits in (6, 7, 8):
            words = (map("".join, itertools.product(x, repeat=qubits)) for x in ("XYZ", "01"))
            counts = np.random.default_rng(0).poisson(40, 6**qubits)
            lines = (
                f"{a},{b},{n}" for (a, b), n in zip(itertools.product(*words), counts, strict=True)
            )
            (path := Path(folder, "long.csv")).write_text(
                "\n".join(["setting,outcome,counts", *lines])
            )
            timing = measure(read, str(path), warm=False)
            rows.append(
                [
                    qubits,
                    f"{6**qubits:,}",
                    *timing.cells()[1:],
                    f"{1e6 * timing.first / 6**qubits:.2g} µs",
                ]
            )
    print_table("Reading a long table", ["Qubits", "Rows", "Time", "Peak memory", "Each row"], rows)
