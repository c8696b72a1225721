"""One fit, beside the other libraries."""

from collections.abc import Callable

import numpy as np

from bench import fitters
from bench.cases import ghz_counts, shortfall
from bench.harness import measure, print_table, ratio

_TURNS = 5


def main() -> None:
    contestants = {"qtomo_jax": fitters.ours, **fitters.FITTING_PEERS, **fitters.LINEAR_PEERS}
    rows, gains = [], []
    for qubits in (2, 3, 4, 5):
        counts = ghz_counts(qubits)
        timings = {name: measure(fit, counts, limit=30) for name, fit in contestants.items()}
        for name, timing in timings.items():
            rows.append([qubits, name, *timing.cells(), shortfall(counts, timing.result)])
            if timing.failure.startswith("over") and name != "qtomo_jax":
                del contestants[name]  # a larger fit would only take longer
        finished = {name: timings[name].warm for name in fitters.FITTING_PEERS if name in timings}
        fastest = min(finished, key=lambda name: finished[name] or float("inf"))
        gains.append([qubits, fastest, *_gain(contestants[fastest], counts)])
    print_table(
        "One fit: GHZ at fidelity 0.8, 1,000 shots a setting",
        ["Qubits", "Fitter", "Warm", "First call", "Peak memory", "Log-likelihood shortfall"],
        rows,
    )
    print_table(
        f"Times faster, over {_TURNS} turns each",
        ["Qubits", "Fastest peer, linear inversion aside", "Least", "Median", "Most"],
        gains,
    )


def _gain(peer: Callable[[np.ndarray], fitters.Fit], counts: np.ndarray) -> list[str]:
    """The two take turns, since a shared machine's speed drifts from minute to minute."""
    turns = [
        (measure(peer, counts).warm, measure(fitters.ours, counts).warm) for _ in range(_TURNS)
    ]
    turns.sort(key=lambda times: times[0] / times[1])
    return [ratio(*turns[place]) for place in (0, _TURNS // 2, -1)]
