"""Error bars for the figures of merit of one fit."""

from typing import NamedTuple

import numpy as np

from qtomo_jax.analysis.merit import Merit
from qtomo_jax.estimators.posterior import Posterior


class Bars(NamedTuple):
    """Arrays with one entry for each figure, and how they were found."""

    method: str
    columns: dict[str, np.ndarray]


def posterior_bars(fit: Posterior, merit: Merit, confidence: float) -> Bars:
    found = fit.summary(merit, confidence)
    columns = {"value": found.value, "error": found.error, "interval": found.interval}
    return Bars("posterior means and deviations", {k: np.asarray(x) for k, x in columns.items()})
