"""The fits of the suites `peers`, `batches` and `large`, beside those of the last release.

The two differ by less than the machine drifts between processes, so they share one process and
take turns call by call.
"""

import contextlib
import importlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

from bench.cases import ghz_counts, w_counts
from bench.fitters import Fit, library, qubit_count
from bench.harness import measure, print_table, seconds, whole_process

RELEASE = "c77f2db"
_SECONDS, _LEAST_TURNS = 5.0, 15


@contextlib.contextmanager
def released_library() -> Iterator[ModuleType]:
    """The released package, from git and under another name."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", "--prefix=qtomo_released/", f"{RELEASE}:qtomo_jax"]
        root = Path(__file__).parents[1]
        archive = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for path in Path(folder).rglob("*.py"):
            path.write_bytes(path.read_bytes().replace(b"qtomo_jax", b"qtomo_released"))
        sys.path.append(folder)
        yield importlib.import_module("qtomo_released")


def in_turns(counts: np.ndarray, turns: int) -> Fit:
    """A contestant whose result is the times of each turn: ours, and the release's."""

    def timed(qtomo: ModuleType, measurement: object) -> float:
        began = time.perf_counter()
        np.asarray(qtomo.estimate(qtomo.Data(measurement, counts)).rho)
        return time.perf_counter() - began

    def run() -> np.ndarray:
        with released_library() as released:
            sides = [(x, x.measurements.pauli(qubit_count(counts))) for x in (library(), released)]
            times = [[timed(*side) for side in sides]]
            while len(times) <= max(turns, 1) or (turns and np.sum(times[1:]) < _SECONDS):
                order = 1 if len(times) % 2 else -1
                times.append([timed(*side) for side in sides[::order]][::order])
        return np.array(times[1:] if turns else times)

    return run


def nuts_study() -> None:
    """Whole processes. The sampler's settings differ, so the release also runs with today's."""
    name, rows = "configs/qubit-accuracy-nuts.toml", []
    today = Path(__file__).parents[1] / name
    with released_library() as released, tempfile.TemporaryDirectory() as cache:
        folder = Path(released.__file__).parent
        start = f"import sys; sys.path.append({str(folder.parent)!r}); "
        cases = {
            "Now": ("qtomo_jax", today),
            "Release": (released.__name__, folder / name),
            "Release, with today's settings": (released.__name__, today),
        }
        for number, (case, (package, config)) in enumerate(cases.items()):
            code = f"{start}from {package}.cli import main; main()"
            timing = whole_process(["-c", code, "run", str(config)], f"{cache}/{number}")
            rows.append([case, *timing.cells()[1:], timing.result.splitlines()[-1].split()[2]])
    print_table("NUTS on all 29,791 outcomes", ["Case", "Time", "Peak memory", "rms error"], rows)


def main(large: tuple[int, ...] = (8, 10)) -> None:
    cases = {f"One fit, {n} qubits": ghz_counts(n) for n in (2, 3, 4, 5)}
    cases["10,000 fits of two qubits"] = ghz_counts(2, 10_000)
    cases["1,000 fits of three qubits"] = ghz_counts(3, 1000)
    cases["500 fits of four qubits"] = ghz_counts(4, 500)
    cases |= {f"One fit, {n} qubits": w_counts(n) for n in large}
    rows = []
    for name, counts in cases.items():
        # At ten qubits compilation is a hundredth of the time, so one turn in each order serves.
        turns = _LEAST_TURNS if qubit_count(counts) < 10 else 0
        times = measure(in_turns, counts, turns, limit=1800, warm=False).result
        shares = np.quantile(times[:, 0] / times[:, 1], [0.5, 0.25, 0.75])
        rows.append([name, len(times), *map(seconds, np.median(times, 0)), *shares.round(2)])
    print_table(
        f"Time now over time at {RELEASE}",
        ["Case", "Turns", "Now", "Release", "Median", "Lower quartile", "Upper quartile"],
        rows,
    )
    nuts_study()
