"""The fits of the suites `peers`, `batches` and `large`, beside those of the last release."""

import contextlib
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench import fitters
from bench.cases import ghz_counts, w_counts
from bench.harness import ROOT, TURNS, measure, print_table, ratio, seconds
from bench.large import certified_fit

RELEASE = "62fb557"


@contextlib.contextmanager
def released_checkout() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASE, "qtomo_jax"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def main(turns: int = TURNS, large: tuple[int, ...] = (8, 10)) -> None:
    cases = [(f"One fit, {n} qubits", fitters.ours, ghz_counts(n), turns) for n in (2, 3, 4, 5)]
    cases += [
        ("10,000 fits of two qubits", fitters.ours, ghz_counts(2, 10_000), turns),
        ("500 fits of four qubits", fitters.ours, ghz_counts(4, 500), turns),
    ]
    cases += [
        (f"One fit, {n} qubits", certified_fit, w_counts(n), turns if n < 10 else 1) for n in large
    ]
    rows = []
    with released_checkout() as release:
        for name, fit, counts, repeats in cases:
            options = {"limit": 1800, "warm": repeats > 1}
            pairs = [
                [measure(fit, counts, checkout=x, **options) for x in (ROOT, release)]
                for _ in range(repeats)
            ]
            times = [[x.warm or x.first for x in pair] for pair in pairs]
            times.sort(key=lambda pair: pair[0] / pair[1])
            firsts = [statistics.median(x.first for x in side) for side in zip(*pairs, strict=True)]
            shares = [ratio(*times[place]) for place in (0, repeats // 2, -1)]
            rows.append([name, *map(seconds, times[repeats // 2]), *shares, ratio(*firsts)])
    print_table(
        f"Time now over time at {RELEASE}, in turns",
        ["Case", "Now", "Release", "Least", "Median", "Most", "First call"],
        rows,
    )
