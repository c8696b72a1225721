"""The corrections that are inside a fit, told from the `Data` itself and not from its reader."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import ArrayLike

from qtomo_jax.measurements.after_channel import AfterChannel
from qtomo_jax.measurements.detectors import Crosstalk, Readout
from qtomo_jax.measurements.efficiency import Depolarised
from qtomo_jax.measurements.optics import Waveplates
from qtomo_jax.measurements.parts import parts_within
from qtomo_jax.model.data import Data
from qtomo_jax.noise.poisson import Poisson


def corrections(data: Data) -> list[str]:
    """One note that lists them all, with the range of each over a batch; or none."""
    found = [*_of_counts(data), *_of_apparatus(data)]
    return [f"The fit corrects for {'; '.join(found)}."] if found else []


def _of_counts(data: Data) -> Iterator[str]:
    counts = np.asarray(data.counts)
    if data.background is not None and np.asarray(data.background).any():
        totals = counts.sum((-2, -1))
        noise = np.broadcast_to(data.background, counts.shape).sum((-2, -1))
        shares = _span(100 * noise[totals > 0] / totals[totals > 0])
        yield f"a background of accidental or dark counts, which is {shares}% of all counts"
    # Where each setting's total is fixed, its exposure does not enter the fit.
    if data.exposure is not None and isinstance(data.noise, Poisson):
        exposure = np.ma.masked_equal(np.asarray(data.exposure), 0)
        for axis, what in (-2, "exposures of the settings"), (-1, "efficiencies of the detectors"):
            if (excess := (exposure.max(axis) / exposure.min(axis)).filled(1).max() - 1) > 1e-6:
                yield f"unequal {what}, which differ by up to {_span(100 * excess)}%"


def _of_apparatus(data: Data) -> Iterator[str]:
    if parts := parts_within(data.measurement, Readout):
        right = [np.asarray(x.shares()).diagonal(0, -2, -1).ravel() for x in parts]
        yield f"readout errors of {_span(100 * (1 - np.concatenate(right)))}%"
    if parts := parts_within(data.measurement, Depolarised):
        values = np.concatenate([np.ravel(x.efficiency) for x in parts])
        yield f"a detector efficiency of {_span(values)}"
    if parts_within(data.measurement, AfterChannel):
        yield "a known channel before the measurement"
    if parts_within(data.measurement, Crosstalk):
        yield "crosstalk between the detectors"
    if any(np.any(x.retardance_errors) for x in parts_within(data.measurement, Waveplates)):
        yield "the waveplates' errors of retardance"


def _span(values: ArrayLike) -> str:
    array = np.asarray(values, float)
    ends = (array.min(), array.max()) if array.size else (0,)
    return " to ".join(
        dict.fromkeys(np.format_float_positional(x, 3, fractional=False, trim="-") for x in ends)
    )
