"""One fit, beside the other libraries."""

from bench import fitters
from bench.cases import ghz_counts, shortfall
from bench.harness import gains, measure, print_table

_QUBITS = 2, 3, 4, 5


def main() -> None:
    contestants = {"qtomo_jax": fitters.ours, **fitters.FITTING_PEERS, **fitters.LINEAR_PEERS}
    rows, ratios = {name: [name] for name in contestants}, []
    for qubits in _QUBITS:
        counts = ghz_counts(qubits)
        timings = {name: measure(fit, counts, limit=30) for name, fit in contestants.items()}
        for name, timing in timings.items():
            lost = 0 if timing.result is None else shortfall(counts, timing.result)
            rows[name].append(timing.cells()[0] + f" ({lost:.3g})" * (lost > 0.1))
            if timing.failure.startswith("over") and name != "qtomo_jax":
                del contestants[name]  # a larger fit would only take longer
        finished = {name: timings[name].warm for name in fitters.FITTING_PEERS if name in timings}
        fastest = min(finished, key=lambda name: finished[name] or float("inf"))
        ratios.append([qubits, fastest, gains(contestants[fastest], fitters.ours, counts)])
    header = ["Fitter", *(f"{x} qubits" for x in _QUBITS)]
    filled = [row + [""] * (len(header) - len(row)) for row in rows.values()]
    print_table("One warm fit of a state", header, filled)
    header = ["Qubits", "Fastest iterative peer", "Times faster"]
    print_table("One fit of a state, beside the fastest iterative peer", header, ratios)
