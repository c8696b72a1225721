"""Fits, analyses and commands, beside those of the last release.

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
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from bench.cases import ghz_counts, w_counts
from bench.channels import gate_counts, random_gate
from bench.fitters import Fit, library, qubit_count
from bench.harness import measure, print_table, seconds, spread, whole_process
from bench.low_rank import low_rank_fit

RELEASE = "c77f2db"
_SECONDS, _PROCESS_TURNS = 3.0, 3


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


def _fits(qtomo: ModuleType, counts: np.ndarray) -> Fit:
    measurement = qtomo.measurements.pauli(qubit_count(counts))
    return lambda: np.asarray(qtomo.estimate(qtomo.Data(measurement, counts)).rho)


def _analysis(qtomo: ModuleType, counts: np.ndarray) -> Fit:
    data = qtomo.Data(qtomo.measurements.pauli(qubit_count(counts)), counts)
    return lambda: qtomo.analyse(data, seed=0, target="ghz")


def _analysis_of_gate(qtomo: ModuleType, counts: np.ndarray) -> Fit:
    data = qtomo.Data(qtomo.measurements.pauli_process(qubit_count(counts)), counts)
    gate = random_gate(np.random.default_rng(0), counts.shape[-1])
    return lambda: qtomo.analyse(data, seed=0, target=gate)


def _low_rank(qtomo: ModuleType, qubits: int) -> Fit:
    return low_rank_fit(qubits, "W", qtomo)


def in_turns(job: Callable[[ModuleType, Any], Fit], inputs: Any, turns: int) -> Fit:
    """A contestant whose result is the times of each warm turn: ours, and the release's."""

    def timed(call: Fit) -> float:
        began = time.perf_counter()
        call()
        return time.perf_counter() - began

    def run() -> np.ndarray:
        with released_library() as released:
            sides = [job(x, inputs) for x in (library(), released)]
            times = [list(map(timed, sides))]
            while len(times) <= turns or np.sum(times[1:]) < _SECONDS:
                order = 1 if len(times) % 2 else -1
                times.append(list(map(timed, sides[::order]))[::order])
        return np.array(times[1:])

    return run


def whole_processes() -> None:
    """Commands, which take turns too. In each, a first `qtomo fit` fills the cache for a second."""
    fit = ["fit", "--example", "james2001", "--target", "phi+"]
    cases = {"`qtomo fit`, empty cache": fit, "`qtomo fit`, filled cache": fit}
    cases["`qtomo run qubit-accuracy-nuts`"] = ["run", "qubit-accuracy-nuts"]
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
    rows = [
        [name, len(times), *map(seconds, np.median(times, 0)), spread(times[:, 1] / times[:, 0])]
        for name, times in cases.items()
    ]
    print_table(
        f"{title}, beside {RELEASE}", ["Case", "Turns", "Now", "Then", "Times faster"], rows
    )


def main() -> None:
    cases = {f"One fit, {n} qubits": (_fits, ghz_counts(n), 15) for n in (2, 3, 4, 5)}
    for count, n in (10_000, 2), (1000, 3), (500, 4):
        cases[f"{count:,} fits of {n} qubits"] = _fits, ghz_counts(n, count), 9
    cases |= {f"`analyse` of {n} qubits": (_analysis, ghz_counts(n), 3) for n in (2, 4)}
    cases["`analyse` of a two-qubit gate"] = _analysis_of_gate, gate_counts(2, 0.02, 1000), 3
    cases["One fit, 8 qubits"] = _fits, w_counts(8), 5
    cases["14 qubits at low rank"] = _low_rank, 14, 2
    times = {x: measure(in_turns, *y, limit=1800, warm=False).result for x, y in cases.items()}
    _print("Warm jobs", times)
    whole_processes()
