"""How long a process takes to end after Ctrl-C, in the middle of one long fit."""

import signal
import subprocess
import sys
import time

import numpy as np

from bench.harness import print_table, seconds

_WAITS = (0.5, 1.7, 2.9)
# It reports when the first slice of a loop has run, so that the signal comes after compilation.
_FIT = """
import sys, jax
from bench.cases import w_counts
from bench.fitters import library
from qtomo_jax.numerics import slices

def run_loop(program, fixed, state, advance, original=slices._run_loop):
    return original(program, fixed, state, lambda x: (advance(x), print(flush=True)))

slices._run_loop, qtomo, qubits = run_loop, library(), int(sys.argv[1])
data = qtomo.Data(qtomo.measurements.pauli(qubits), w_counts(qubits))
estimator = {estimator}
try:
    qtomo.estimate(data, estimator, key=jax.random.key(0) if estimator.needs_key(data) else None)
except KeyboardInterrupt:
    sys.exit(130)
"""
_CASES = {"Maximum likelihood": (9, "qtomo.MLE()"), "NUTS": (6, "qtomo.BME()")}


def time_to_stop(qubits: int, estimator: str, wait: float) -> float:
    """NaN unless the process ends by the interruption."""
    command = [sys.executable, "-c", _FIT.format(estimator=estimator), str(qubits)]
    # In a shell's background job, the child would inherit that Ctrl-C is ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(wait)
        began = time.perf_counter()
        process.send_signal(signal.SIGINT)
        process.communicate()
    return time.perf_counter() - began if process.returncode == 130 else np.nan


def main() -> None:
    rows = [
        [name, case[0], *(seconds(time_to_stop(*case, wait)) for wait in _WAITS)]
        for name, case in _CASES.items()
    ]
    header = ["Fit", "Qubits", *(f"{wait} s into the loop" for wait in _WAITS)]
    print_table("From Ctrl-C to the end of the process", header, rows)
