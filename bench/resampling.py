"""A bootstrap and the default intervals, beside single fits by the other libraries."""

import numpy as np

from bench import fitters
from bench.cases import ghz_counts
from bench.harness import measure, print_table, ratio, seconds


def bootstrap(counts: np.ndarray) -> fitters.Fit:
    qtomo = fitters.library()
    import jax

    data = qtomo.Data(qtomo.measurements.pauli(fitters.qubit_count(counts)), counts)
    key, resample = jax.random.key(0), qtomo.uncertainty.bootstrap
    return lambda: float(resample(key, data, qtomo.purity, resamples=1000).error)


def analysis(counts: np.ndarray) -> fitters.Fit:
    """The whole default analysis: the fit, its bootstrap, its tests and all nine intervals."""
    qtomo = fitters.library()
    data = qtomo.Data(qtomo.measurements.pauli(fitters.qubit_count(counts)), counts)
    return lambda: qtomo.analyse(data, seed=0, target="ghz")[0].metrics["purity"]["interval"]


def main() -> None:
    _bootstrap()
    _intervals()


def _intervals() -> None:
    counts, turns = ghz_counts(2), []
    for _ in range(3):
        peer = measure(fitters.root_tomography, counts).warm
        ours = measure(analysis, counts, limit=300).warm
        turns.append([seconds(ours), seconds(peer), ratio(ours, peer)])
    print_table(
        "A two-qubit analysis with all its intervals, warm, in three turns",
        ["Analysis", "One fit of root-tomography", "Analysis in those fits"],
        turns,
    )


def _bootstrap() -> None:
    counts = ghz_counts(3)
    ours = measure(bootstrap, counts).warm
    peers = {name: measure(fit, counts).warm for name, fit in fitters.FITTING_PEERS.items()}
    fastest = min(peers, key=lambda name: peers[name] or float("inf"))
    print_table(
        "1,000 resamples of a three-qubit fit, warm",
        ["Bootstrap", "Fastest peer", "One fit", "Bootstrap in peer fits"],
        [[seconds(ours), fastest, seconds(peers[fastest]), ratio(ours, peers[fastest])]],
    )
