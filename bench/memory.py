"""The memory that each compiled program needs, when work is planned for a GPU of 15 GiB.

The programs are compiled for the CPU with that GPU's sizes, and are not run: each returns zeros.
The figure is XLA's own for arguments, results and temporaries, without a library's workspace.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np

import qtomo_jax as qtomo
from bench.harness import print_table
from qtomo_jax.limits import MAX_ENTRIES
from qtomo_jax.runtime import devices, programs, store

MEMORY = 15 * 2**30
# JAX takes three quarters of a GPU's memory.
GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 3 * MEMORY // 4})
KEY = np.zeros(2, np.uint32)


class _EnoughSeen(Exception):
    """A program has come round several times, so the rest of the batch would repeat it."""


@contextlib.contextmanager
def _compiled_only(sizes: list[int], most_repeats: float) -> Iterator[None]:
    def unrun(_: Any, jit: Callable[..., Any], arrays: Any) -> Callable[..., Any]:
        lowered, calls = jit(*arrays).lower(*arrays), []
        use = lowered.compile().memory_analysis()
        sizes.append(use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes)

        def run(*_: Any) -> Any:
            calls.append(None)
            if len(calls) > most_repeats:
                raise _EnoughSeen
            shapes = lowered.out_info
            return jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), shapes)

        return run

    with (
        mock.patch.object(devices, "current_device", lambda: GPU),
        mock.patch.object(store, "executable", unrun),
        mock.patch.object(programs, "_programs", type(programs._programs)()),
        contextlib.suppress(_EnoughSeen),
    ):
        yield


def share(work: Callable[[], Any], most_repeats: float = 1) -> float:
    """The largest program's share of the GPU's memory."""
    sizes: list[int] = []
    with _compiled_only(sizes, most_repeats):
        work()
    return max(sizes) / MEMORY


def counts(qubits: int, sets: int = 10**6) -> qtomo.Data:
    """As many data sets as the library takes, up to `sets`."""
    table = np.full((3**qubits, 2**qubits), 100.0)
    batch = np.broadcast_to(table, (min(sets, MAX_ENTRIES // table.size), *table.shape))
    return qtomo.Data(qtomo.measurements.pauli(qubits), batch)


def estimator_share(estimator: qtomo.Estimator, data: qtomo.Data) -> float:
    """Of as much of the batch as the estimator takes, which may be limited by its draws."""
    key = KEY if estimator.needs_key(data) else None
    try:
        estimator.check(data)
    except qtomo.InputError:
        return estimator_share(estimator, data[: len(data.counts) // 2])
    return share(lambda: qtomo.estimate(data, estimator, key=key))


def metrics_share(qubits: int) -> float:
    rho = np.eye(2**qubits, dtype=complex) / 2**qubits
    states = np.broadcast_to(rho, (min(10**6, MAX_ENTRIES // 8 // rho.size), *rho.shape))
    figures = [
        *(functools.partial(f, sigma=states) for f in (qtomo.bures_distance, qtomo.trace_distance)),
        functools.partial(qtomo.fidelity, sigma=states),
        functools.partial(qtomo.quantum_fisher_information, generator=np.diag(range(len(rho)))),
        qtomo.purity,
        qtomo.entropy,
        *[qtomo.negativity] * (qubits > 1),
        *[qtomo.concurrence] * (qubits == 2),
    ]
    return max(share(functools.partial(figure, states)) for figure in figures)


def bootstrap_share(data: qtomo.Data, resamples: int, most_repeats: float) -> float:
    with warnings.catch_warnings(action="ignore"):  # of the zeros that stand for results
        resample = functools.partial(qtomo.uncertainty.bootstrap, resamples=resamples)
        return share(lambda: resample(KEY, data, qtomo.entropy), most_repeats)


ESTIMATORS = {
    "MLE": qtomo.MLE(),
    "MLE, rank one": qtomo.MLE(rank=1),
    "LeastSquares": qtomo.LeastSquares(),
    "LinearInversion": qtomo.LinearInversion(),
    "ProjectedInversion": qtomo.ProjectedInversion(),
    "FisherDistance": qtomo.FisherDistance(),
    "BME by NUTS": qtomo.BME(integrator=qtomo.NUTS()),
    "BME by NUTS, keeping no samples": qtomo.BME(integrator=qtomo.NUTS(keep_samples=False)),
}


def main() -> None:
    columns = {}
    for qubits in range(1, 7):
        data = counts(qubits)
        found = {name: estimator_share(x, data) for name, x in ESTIMATORS.items()}
        if qubits == 1:
            found["BME by quadrature"] = estimator_share(qtomo.BME(), data)
        found["Metrics"] = metrics_share(qubits)
        found["Bootstrap of the batch"] = bootstrap_share(data, 20, 200)
        found["Bootstrap of one data set"] = bootstrap_share(data[0], 10**6, 20)
        column = {name: f"{x:.1%}" for name, x in found.items()}
        columns[qubits] = {"Data sets": f"{len(data.counts):,}"} | column
    print_table(
        "The largest compiled program, as a share of 15 GiB",
        ["Qubits", *map(str, columns)],
        [[name, *(column.get(name, "") for column in columns.values())] for name in columns[1]],
    )
