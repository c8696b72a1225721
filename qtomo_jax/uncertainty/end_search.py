"""Where on a path the observed metric stops being typical of simulated ones.

A first round spreads its simulations along the whole path, and gives the estimate's mean and
deviation at every true value. An end of the interval is where the mean lies k deviations from the
observed metric. For a normal law k is known. The later rounds simulate at the two ends alone, count
how often the estimate reaches the observed metric, and correct k until that share is the level's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.staging import array_module, scan
from qtomo_jax.uncertainty.extremes import SIGNS, TRIALS
from qtomo_jax.uncertainty.paths import Path

REFINEMENTS = 3
_USUAL_RATIO = 3
# Nothing is accepted beyond two adjacent points that lie this many deviations off. Further out a
# metric such as a phase may be undefined, and its estimates then agree with anything.
_DECISIVE = 4
_MOST_BORROWED = 9  # times the median of three adjacent variances
_CORRECTIONS = np.linspace(-4, 4, 801)
# Estimates that differ by less than this share of their deviation are equal but for the solver.
_TIE = 0.01

# From a round's number and true values (sets, metrics, points), the metrics of fits to simulated
# counts, with a further axis of resamples.
Experiment = Callable[[Numeric, Numeric], Numeric]


class _Response(NamedTuple):
    """Each side sees the points from its own extreme inwards, times its sign, so they descend."""

    truth: Float[np.ndarray, "sets metrics 2 points"]
    mean: Float[np.ndarray, "sets metrics 2 points"]
    deviation: Float[np.ndarray, "sets metrics 2 points"]

    def end(self, observed: Numeric, score: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        """The truth, mean and deviation where the mean is first within `score` deviations."""
        xp = array_module()
        margin = self.mean - score[..., None] * self.deviation - observed[..., None]
        is_far = (self.mean - observed[..., None] > _DECISIVE * self.deviation)[..., :TRIALS]
        walls = (is_far[..., 1:-1] & is_far[..., 2:]) * np.arange(1, TRIALS - 1)
        accepted = (margin <= 0) & (np.arange(margin.shape[-1]) >= walls.max(-1)[..., None])
        inner = xp.where(accepted.any(-1), accepted.argmax(-1), margin.shape[-1] - 1)
        pair = xp.stack([(inner - 1).clip(0), inner], -1)
        before, after = xp.moveaxis(xp.take_along_axis(margin, pair, -1), -1, 0)
        share = (before / xp.where(before > after, before - after, np.inf)).clip(0, 1)
        truth, mean, deviation = (xp.take_along_axis(x, pair, -1) for x in self)
        return tuple((1 - share) * x[..., 0] + share * x[..., 1] for x in (truth, mean, deviation))


def search(
    path: Path, experiment: Experiment, confidence: float
) -> Float[np.ndarray, "sets metrics 2"]:
    """The lowest and the highest value that a test at this level does not reject."""
    xp = array_module()
    normal = (scipy if xp is np else jax.scipy).special.ndtr
    response = _respond(_scan_points(path), experiment)
    # Counts that are unusual even for an extreme state must not give an empty or a tiny interval:
    # no limit is tighter than the one which that state would give on average.
    observed = xp.maximum(SIGNS * path.value[..., None], response.mean.min(-1))
    nominal = float(scipy.special.ndtri((1 + confidence) / 2))

    def refine(carry: tuple[Numeric, Numeric], number: Numeric) -> tuple[Numeric, None]:
        score, surplus = carry
        truth, mean, deviation = response.end(observed, score)
        values = experiment(number, xp.repeat(SIGNS * truth, TRIALS, -1))
        values = SIGNS[:, None] * values.reshape(*truth.shape, -1)
        tie = _TIE * deviation + 8 * epsilon() * abs(observed)
        reached = (~(values > (observed + tie)[..., None])).sum(-1)
        # The correction c is the one at which the normal law, shifted by c, expects that many.
        scores = _CORRECTIONS - ((mean - observed) / deviation)[..., None]
        surplus = surplus + values.shape[-1] * normal(scores) - reached[..., None]
        correction = xp.asarray(_CORRECTIONS)[(surplus < 0).sum(-1).clip(max=len(_CORRECTIONS) - 1)]
        return (nominal + correction, surplus), None

    # A part of an event at the nominal rate keeps the correction finite where none is seen.
    expected = scipy.special.ndtr(_CORRECTIONS - nominal) * 2 / (1 - confidence)
    first = xp.full(observed.shape, nominal), xp.zeros((*observed.shape, 1)) + (expected - 1) / 3
    score = scan(refine, first, 1 + np.arange(REFINEMENTS))[0][0]
    return xp.sort(SIGNS * response.end(observed, score)[0], -1)


def _scan_points(path: Path) -> Float[np.ndarray, "sets metrics points"]:
    """Ascending values, from one extreme to the other, which crowd about the estimate."""
    xp = array_module()
    offsets = path.height - path.height[..., :1]
    reach = offsets[..., -1:]
    # A metric that has moved by x at the deviance D scatters by about x/√D inside the space, and
    # by as little as x/D on its boundary. The points must span both.
    moved = ((path.deviance > 0.5) & (offsets > 0)).argmax(-1)[..., None]
    offset, deviance = (
        xp.take_along_axis(x, moved, -1) for x in (offsets, path.deviance.clip(0.5))
    )
    share = offset / deviance / 2 / xp.where(reach > 0, reach, 1)
    share = xp.where(share > 0, share, 1).clip(max=1 / TRIALS)
    widest = ((20 * deviance**0.5) ** (1 / (TRIALS - 2))).clip(_USUAL_RATIO)
    ratio = xp.minimum(share ** (-1 / (TRIALS - 1)), widest)
    heights = path.height[..., :1] + reach * share * ratio ** np.arange(TRIALS - 1)
    heights = xp.concatenate([heights, path.height[..., -1:]], -1)
    return xp.concatenate([-heights[..., 0, ::-1], heights[..., 1, :]], -1)


def _respond(points: Numeric, experiment: Experiment) -> _Response:
    xp, values = array_module(), experiment(0, points)
    known = xp.isfinite(values)
    count, values = known.sum(-1), xp.where(known, values, points[..., None])
    mean = values.mean(-1)
    variance = ((values - mean[..., None]) ** 2).sum(-1) / (count - 1).clip(1)
    # A few resamples may all give the same metric, so each point borrows from its neighbours. The
    # extremes lend nothing, since they may be far away.
    places = np.arange(points.shape[-1])
    nearby = [places, *((places + x).clip(1, places[-2]) for x in (-1, 1))]
    variances = xp.sort(variance[..., np.stack(nearby, -1)], -1)
    median = variances[..., 1:2]
    variance = xp.minimum(variances, xp.where(median > 0, _MOST_BORROWED * median, np.inf)).mean(-1)
    deviation = xp.sqrt(variance) + 8 * epsilon() * abs(mean) + epsilon() ** 2

    def by_side(array: Numeric, signs: Numeric) -> Numeric:
        return signs * xp.stack([array, array[..., ::-1]], -2)

    signs = SIGNS[:, None]
    return _Response(by_side(points, signs), by_side(mean, signs), by_side(deviation, 1))
