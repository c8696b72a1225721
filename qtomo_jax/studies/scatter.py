"""An estimator's errors over simulated runs, summed in chunks so that memory stays flat."""

import math
from collections.abc import Callable

import numpy as np

from qtomo_jax.design.runs import Experiment, Keys, Points
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.batching import even_size
from qtomo_jax.runtime.tracing import Traced
from qtomo_jax.studies.work import Work

# The same on every device, so that a checkpoint's steps mean the same everywhere.
_CHUNK_ENTRIES = 2**20


def scatter(
    experiment: Experiment,
    keys: Keys,
    runs: int,
    truths: Callable[[int, int], Points],
    loss: Traced | None,
    work: Work,
    name: str,
) -> tuple[Numeric, ...]:
    """The mean truth, bias and outer product of the error; the risk, its error, and the failures.

    `truths(first, count)` gives the states of these runs, or the one that they share.
    """
    size = even_size(runs, max(16, _CHUNK_ENTRIES // math.prod(experiment.blank.counts.shape)))

    def sums(first: int) -> list[Numeric]:
        true, wanted = truths(first, size), np.arange(first, first + size) < runs
        counts = experiment.draw(keys, experiment.means(true), size, first)
        estimates, each, converged = experiment.assess(keys, counts, true, loss, first)
        errors, each = (x[wanted & converged] for x in (estimates - true, each))
        truth = np.broadcast_to(true, estimates.shape)[wanted].sum(0)
        return [truth, len(each), errors.sum(0), errors.T @ errors, each.sum(), each @ each]

    parts = work.map(name, sums, range(0, runs, size))
    truth, used, *totals = (np.sum(part, 0) for part in zip(*parts, strict=True))
    bias, second, risk, square = (total / (used or np.nan) for total in totals)
    error = np.sqrt(np.maximum(square - risk**2, 0) / (used - 1 or np.nan))
    return truth / runs, bias, second, risk, error, 1 - used / runs
