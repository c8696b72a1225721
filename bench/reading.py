"""The time to read a long table and a file of single shots, against their lengths."""

import itertools
import tempfile
from pathlib import Path

import h5py
import numpy as np

from bench.fitters import Fit, library
from bench.harness import measure, print_table


def read(path: str) -> Fit:
    reader = library().read
    return lambda: reader(path).counts.shape


def write_shots(path: Path, shots: int, as_voltages: bool) -> None:
    """Of one qubit, in three settings and two calibrations."""
    rng, shape = np.random.default_rng(0), (5, shots // 5)
    with h5py.File(path, "w") as file:
        file["settings"] = np.array([*"XYZ", "cal0", "cal1"], "S")
        for name in ("I", "Q") if as_voltages else ("state",):
            file.create_dataset(name, shape, "f4" if as_voltages else "i1", chunks=True)
        for row, chance in enumerate((0.35, 0.25, 0.8, 0.02, 0.95)):
            bits = rng.random(shape[1]) < chance
            for name in ("I", "Q") if as_voltages else ("state",):
                file[name][row] = bits + as_voltages * rng.normal(0, 0.4, shape[1])


def single_shots() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for as_voltages, shots in itertools.product((False, True), (10**7, 10**8)):
            write_shots(path := Path(folder, "shots.h5"), shots, as_voltages)
            timing = measure(read, str(path), warm=False, limit=300)
            kind, size = "I and Q" if as_voltages else "Bits", f"{path.stat().st_size / 1e6:.0f} MB"
            rows.append([kind, f"{shots:,}", size, *timing.cells()[1:]])
    print_table("Reading single shots", ["Values", "Shots", "File", "Time", "Peak memory"], rows)


def main() -> None:
    single_shots()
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
