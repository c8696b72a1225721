"""One adaptive step, beside a cold refit of the same counts by root-tomography."""

import copy
import math

import jax
import numpy as np

import qtomo_jax as qtomo
from bench.fitters import Fit, library, root_tomography_of
from bench.harness import measure, print_table, ratio


def step(loop_bytes: bytes, counts: np.ndarray, projected: bool) -> Fit:
    """Each call starts from the same loop, and tells it the same new counts."""
    import tempfile

    library()
    with tempfile.NamedTemporaryFile() as file:
        file.write(loop_bytes)
        file.flush()
        loop = qtomo.adaptive.Loop.resume(file.name)
    loop._path = None
    if projected:
        loop._setup = loop._setup._replace(estimator=qtomo.MLE(solver=qtomo.ProjectedGradient()))

    def advance() -> str:
        moved = copy.copy(loop)
        moved.tell(counts)
        moved.ask()
        return f"{int(moved.estimate.steps)}, {moved.estimate.status}"

    return advance


def main() -> None:
    rows, rng = [], np.random.default_rng(0)
    for dims in ((3, 3), (6, 6)):
        ket = np.asarray(qtomo.states.random_ket(jax.random.key(0), math.prod(dims)))
        loop = qtomo.adaptive.Loop(jax.random.key(1), qtomo.adaptive.FactorizedOrthogonal(), dims)
        while True:
            request = loop.ask()
            counts = rng.multinomial(request.shots, abs(request.kets.conj() @ ket) ** 2)
            before = loop._record.to_bytes() if loop.total + request.shots >= 1e5 else None
            loop.tell(counts)
            if before:
                break
        timings = {
            "L-BFGS": measure(step, before, counts, False),
            "Projected gradient": measure(step, before, counts, True),
        }
        data = loop.data
        peer = measure(root_tomography_of, data.measurement.array, data.counts, limit=40)
        for name, timing in timings.items():
            gain = ratio(peer.warm or peer.first, timing.warm)
            rows.append(
                [
                    len(ket),
                    len(data.counts),
                    name,
                    timing.result,
                    timing.cells()[0],
                    peer.cells()[1] or peer.failure,
                    gain,
                ]
            )
    header = [
        "Dimension",
        "Bases",
        "Solver",
        "Steps",
        "One step",
        "root-tomography",
        "Times faster",
    ]
    print_table("Refit and next basis at 100,000 counts of a pure state", header, rows)
