"""`LowRank(1)` on a few random settings of many qubits, with 5% white noise."""

from types import ModuleType

import numpy as np

from bench.fitters import Fit, library
from bench.harness import measure, print_table, seconds

_SETTINGS, _NOISE = 500, 0.05
_SHOTS = {14: 2000, 16: 8000}


def low_rank_fit(qubits: int, name: str, qtomo: ModuleType | None = None) -> Fit:
    qtomo, generator = qtomo or library(), np.random.default_rng(0)
    if name == "Haar":
        ket = generator.normal(size=(2**qubits, 2)) @ [1, 1j]
        ket /= np.linalg.norm(ket)
    else:
        ket = getattr(qtomo.states, name.lower())(qubits)
    labels = list(map("".join, generator.choice(list("XYZ"), (_SETTINGS - 1, qubits))))
    # Only a setting with no Z sees the phase of a GHZ state, and random ones may hold none.
    measurement = qtomo.measurements.pauli(qubits, [*labels, "X" * qubits])
    probabilities = np.asarray(measurement.probabilities(qtomo.states.Factored(ket, _NOISE)))
    counts = np.array([generator.multinomial(_SHOTS[qubits], x / x.sum()) for x in probabilities])

    def fit() -> list[object]:
        found = qtomo.estimate(qtomo.Data(measurement, counts), qtomo.LowRank(1))
        figures = qtomo.fidelity(found.ket, ket), found.noise
        return [str(found.status), int(found.steps), *(f"{float(x):.3f}" for x in figures)]

    return fit


def main() -> None:
    rows = []
    for qubits, shots in _SHOTS.items():
        for name in ("Haar", "GHZ", "W"):
            run = measure(low_rank_fit, qubits, name, limit=900, warm=False)
            found = run.result or [run.failure, "", "", ""]
            rows.append([qubits, shots, name, *found, seconds(run.first), run.cells()[2]])
    print_table(
        f"LowRank(1) on {_SETTINGS} settings, with compilation",
        ["Qubits", "Shots", "State", "Status", "Steps", "Overlap", "Noise", "Time", "Peak memory"],
        rows,
    )
