"""The fits of the suites `peers`, `batches` and `large`, beside those of the last release.

The two differ by less than the machine drifts between processes, so they share one process and
take turns call by call.
"""

import compileall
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
_SECONDS, _LEAST_TURNS, _PROCESS_TURNS = 5.0, 15, 5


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


def whole_processes(with_nuts: bool) -> None:
    """Commands, which take turns too. In each, a first `qtomo fit` fills the cache for a second."""
    fit = ["fit", "--example", "james2001", "--target", "phi+"]
    cases = {"`qtomo fit`, empty cache": fit, "`qtomo fit`, filled cache": fit}
    cases |= (
        {"`qtomo run qubit-accuracy-nuts`": ["run", "qubit-accuracy-nuts"]} if with_nuts else {}
    )
    times = np.zeros((len(cases), _PROCESS_TURNS, 2))
    with released_library() as released:
        folder = Path(released.__file__).parent
        compileall.compile_dir(folder, quiet=1)
        start = f"import sys; sys.path.append({str(folder.parent)!r}); "
        for turn, side in np.ndindex(_PROCESS_TURNS, 2):
            side = (side + turn) % 2
            code = f"{start}from {('qtomo_jax', released.__name__)[side]}.cli import main; main()"
            with tempfile.TemporaryDirectory() as cache:
                runs = [whole_process(["-c", code, *x], cache) for x in cases.values()]
            times[:, turn, side] = [run.first for run in runs]
    _print("Whole processes", dict(zip(cases, times, strict=True)))


def _print(title: str, cases: dict[str, np.ndarray]) -> None:
    rows = []
    for name, times in cases.items():
        shares = np.quantile(times[:, 0] / times[:, 1], [0.5, 0.25, 0.75])
        rows.append([name, len(times), *map(seconds, np.median(times, 0)), *shares.round(2)])
    header = ["Case", "Turns", "Now", "Release", "Median", "Lower quartile", "Upper quartile"]
    print_table(f"{title}: time now over time at {RELEASE}", header, rows)


def main(large: tuple[int, ...] = (8, 10), with_nuts: bool = True) -> None:
    cases = {f"One fit, {n} qubits": ghz_counts(n) for n in (2, 3, 4, 5)}
    cases["10,000 fits of two qubits"] = ghz_counts(2, 10_000)
    cases["1,000 fits of three qubits"] = ghz_counts(3, 1000)
    cases["500 fits of four qubits"] = ghz_counts(4, 500)
    cases |= {f"One fit, {n} qubits": w_counts(n) for n in large}
    times = {}
    for name, counts in cases.items():
        # At ten qubits compilation is a hundredth of the time, so one turn in each order serves.
        turns = _LEAST_TURNS if qubit_count(counts) < 10 else 0
        times[name] = measure(in_turns, counts, turns, limit=1800, warm=False).result
    _print("Warm fits", times)
    whole_processes(with_nuts)
