"""Gate set tomography beside pyGSTi's completely positive fit, of data that pyGSTi simulates."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bench.harness import measure, print_table, ratio, seconds, whole_process

# pyGSTi's gate set, and the longest power of a germ.
CASES = {1: ("smq1Q_XYI", 64), 2: ("smq2Q_XYCNOT", 2)}
SHOTS = 1000


def _design(qubits: int) -> tuple[Any, Any]:
    import importlib

    pack = importlib.import_module(f"pygsti.modelpacks.{CASES[qubits][0]}")
    return pack, pack.create_gst_experiment_design(CASES[qubits][1])


def simulated(qubits: int, path: str) -> Callable[[], int]:
    import pygsti

    pack, design = _design(qubits)
    truth = pack.target_model().rotate(max_rotate=0.01, seed=0)
    truth = truth.depolarize(op_noise=0.005, spam_noise=0.02)
    data = pygsti.data.simulate_data(truth, design.all_circuits_needing_data, SHOTS, seed=0)
    pygsti.io.write_dataset(path, data)
    return lambda: len(data)


def theirs(qubits: int, path: str) -> Callable[[], float]:
    """The fit alone: no choice of gauge, and no error bars."""
    import pygsti

    pack, design = _design(qubits)
    counts = pygsti.io.read_dataset(path, verbosity=0)

    def fit() -> float:
        protocol = pygsti.protocols.GateSetTomography(
            pack.target_model("CPTPLND"), gaugeopt_suite=None, badfit_options=None, verbosity=0
        )
        data = pygsti.protocols.ProtocolData(design, counts)
        (estimate,) = protocol.run(data, disable_checkpointing=True).estimates.values()
        model = estimate.models["final iteration estimate"]
        return pygsti.tools.two_delta_logl(model, counts, min_prob_clip=1e-12, radius=1e-12)

    return fit


def ours(qubits: int, path: str) -> Callable[[], float]:
    import warnings

    import qtomo_jax as qtomo

    warnings.simplefilter("ignore", qtomo.FitWarning)
    counts = qtomo.gate_sets.read(path)
    return lambda: float(qtomo.gate_sets.fit(counts).deviance)


def compare(qubits: int, folder: str) -> list[list[str]]:
    path = str(Path(folder, f"{qubits}.txt"))
    title = f"{qubits}, {measure(simulated, qubits, path, warm=False, limit=600).result:,} circuits"
    if qubits == 1:
        call = f"from bench.gate_sets import theirs; print(theirs(1, {path!r})())"
        commands = ["-c", call], ["-m", "qtomo_jax", "fit", path, "--json"]
        whole = [whole_process(x, tempfile.mkdtemp(dir=folder)).first for x in commands]
    rival = measure(theirs, qubits, path, warm=qubits == 1, limit=7200)
    own = measure(ours, qubits, path, warm=qubits == 1, limit=7200)
    times = {"first fit": (rival.first, own.first)}
    if qubits == 1:
        times |= {"warm fit": (rival.warm, own.warm), "whole process": tuple(whole)}
    deviances = [f"{x.result:.2f}" if x.result else x.failure for x in (rival, own)]
    return [[title, name, *map(seconds, x), ratio(*x), *deviances] for name, x in times.items()]


def main(sizes: tuple[int, ...] = (1, 2)) -> None:
    header = ["Qubits", "Case", "pyGSTi", "Ours", "Times faster", "Their deviance", "Ours"]
    with tempfile.TemporaryDirectory() as folder:
        print_table("Gate set tomography", header, [x for n in sizes for x in compare(n, folder)])
