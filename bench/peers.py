"""One fit, beside the other libraries."""

from bench import fitters
from bench.cases import ghz_counts, shortfall
from bench.harness import gains, measure, print_table


def main() -> None:
    contestants = {"qtomo_jax": fitters.ours, **fitters.FITTING_PEERS, **fitters.LINEAR_PEERS}
    rows, ratios = [], []
    for qubits in (2, 3, 4, 5):
        counts = ghz_counts(qubits)
        timings = {name: measure(fit, counts, limit=30) for name, fit in contestants.items()}
        for name, timing in timings.items():
            rows.append([qubits, name, *timing.cells(), shortfall(counts, timing.result)])
            if timing.failure.startswith("over") and name != "qtomo_jax":
                del contestants[name]  # a larger fit would only take longer
        finished = {name: timings[name].warm for name in fitters.FITTING_PEERS if name in timings}
        fastest = min(finished, key=lambda name: finished[name] or float("inf"))
        ratios.append([qubits, fastest, gains(contestants[fastest], fitters.ours, counts)])
    print_table(
        "One fit: GHZ at fidelity 0.8, 1,000 shots a setting",
        ["Qubits", "Fitter", "Warm", "First call", "Peak memory", "Log-likelihood shortfall"],
        rows,
    )
    print_table(
        "One fit of a state, beside the fastest iterative peer",
        ["Qubits", "That peer", "Times faster"],
        ratios,
    )
