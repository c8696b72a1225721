"""How long one long fit takes to stop after Ctrl-C, and its process to end."""

import signal
import subprocess
import sys
import time

from bench.harness import print_table, seconds

_WAITS = (0.5, 1.7, 2.9)
# It reports when its first slice has run, so that the signal comes after compilation.
_FIT = """
import sys, jax
from bench.cases import w_counts
from bench.fitters import library
from qtomo_jax.runtime import iteration

def report(*arguments, original=iteration._slice):
    found = jax.block_until_ready(original(*arguments))
    print(flush=True)
    return found

iteration._slice, qtomo, qubits = report, library(), int(sys.argv[1])
data = qtomo.Data(qtomo.measurements.pauli(qubits), w_counts(qubits))
estimator = {estimator}
try:
    qtomo.estimate(data, estimator, key=jax.random.key(0) if estimator.needs_key(data) else None)
except KeyboardInterrupt:
    print("stopped", flush=True)
    sys.exit(130)
"""
_CASES = {"Maximum likelihood": (9, "qtomo.MLE()"), "NUTS": (6, "qtomo.BME()")}


def time_to_stop(qubits: int, estimator: str, wait: float) -> str:
    command = [sys.executable, "-c", _FIT.format(estimator=estimator), str(qubits)]
    # In a shell's background job, the child would inherit that Ctrl-C is ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(wait)
        began = time.perf_counter()
        process.send_signal(signal.SIGINT)
        next((line for line in process.stdout if line.strip()), None)
        stopped = time.perf_counter() - began
        process.communicate()
    if process.returncode != 130:
        return f"ended with status {process.returncode}"
    return f"{seconds(stopped)} ({seconds(time.perf_counter() - began)})"


def main() -> None:
    rows = [
        [name, case[0], *(time_to_stop(*case, wait) for wait in _WAITS)]
        for name, case in _CASES.items()
    ]
    header = ["Fit", "Qubits", *(f"Signal after {wait} s" for wait in _WAITS)]
    print_table("From Ctrl-C to KeyboardInterrupt (and to the end of the process)", header, rows)
