"""Where on a path the observed metric stops being typical of simulated ones.

A first round spreads a few simulations along the paths, and later rounds crowd about the ends that
have been found. Every simulation then counts at every simulated state, weighted by how likely its
counts are there (Veach and Guibas 1995). An estimate that is rare at an end is common a little
further in, so this finds the tail's probability from far fewer fits than counting would.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.precision import epsilon, full_precision
from qtomo_jax.runtime.staging import array_module
from qtomo_jax.uncertainty.extremes import SIGNS, TRIALS
from qtomo_jax.uncertainty.paths import Path

PATHS, REFINEMENTS = 2, 3
_USUAL_RATIO = 3
_LEVEL = 0.01  # a state within this deviance fits as well as the estimate
# Where a later round simulates, in standard deviations inwards of an end.
_INWARDS = np.array([-0.7, -0.35, 0, 0.25, 0.5, 0.85, 1.25, 1.8])
# Scores beyond the first come from the normal law, and all beyond the second count alike.
_RARE, _DECISIVE = 3.7, 6
# Estimates that differ by less than this share of their deviation are equal but for the solver.
_TIE = 0.01
_SMOOTHING = 1.5


class Simulations(NamedTuple):
    """The log-likelihood of any simulation at any point is `natural` · `excess` − `deviance`/2."""

    truth: Float[np.ndarray, "sets metrics paths points"]
    natural: Float[np.ndarray, "sets metrics paths points counts"]
    deviance: Float[np.ndarray, "sets metrics paths points"]  # of the observed counts
    copies: Float[np.ndarray, "sets metrics paths points"]  # how many were simulated there
    estimates: Float[np.ndarray, "sets metrics paths simulations"]
    excess: Float[np.ndarray, "sets metrics paths simulations counts"]  # over the observed counts


# Takes a round's number, and the true value at each point of each path.
Experiment = Callable[[int, Numeric], Simulations]


def search(
    path: Path, experiment: Experiment, confidence: float
) -> Float[np.ndarray, "sets metrics 2"]:
    """The lowest and the highest value that a test at this level does not reject on some path."""
    xp, least = array_module(), float(scipy.special.ndtri((1 - confidence) / 2))
    known = experiment(0, xp.stack([_scan_points(path)] * PATHS, 2))
    for number in range(REFINEMENTS):
        points = _values_at(known.truth, _scores(known, path.value), least + _INWARDS)
        further = experiment(1 + number, points.reshape(*points.shape[:3], -1))
        known = Simulations(*(xp.concatenate(x, 3) for x in zip(known, further, strict=True)))
    ends = _values_at(known.truth, _scores(known, path.value), np.array([least]))[..., 0]
    return SIGNS * (SIGNS * ends).max(2)


def _scan_points(path: Path) -> Float[np.ndarray, "sets metrics points"]:
    """Values from one extreme to the other, which crowd about those that fit best."""
    xp = array_module()
    base = path.height_at(_LEVEL)[..., None]
    offsets = path.height - base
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
    heights = base + reach * share * ratio ** np.arange(TRIALS - 1)
    heights = xp.concatenate([heights, path.height[..., -1:]], -1)
    return (SIGNS[:, None] * heights).reshape(*heights.shape[:2], -1)


@full_precision
def _weights(known: Simulations) -> Float[np.ndarray, "sets metrics states simulations"]:
    """For each simulated state, those that turn all the simulations into a sample of its own."""
    xp, (*shape, _, _, counts) = array_module(), known.natural.shape
    natural, excess = (x.reshape(*shape, -1, counts) for x in (known.natural, known.excess))
    logs = natural @ excess.swapaxes(-1, -2) - known.deviance.reshape(*shape, -1, 1) / 2
    # The floor keeps clear of numbers so small that a processor is slow with them.
    weights = xp.exp((logs - logs.max(-2, keepdims=True)).clip(-40))
    weights /= known.copies.reshape(*shape, 1, -1) @ weights
    return weights / weights.sum(-1, keepdims=True)


def _scores(known: Simulations, value: Numeric) -> Float[np.ndarray, "sets metrics paths 2 points"]:
    """At each point, the chance of an estimate no further out than `value`, as a normal score."""
    xp, weights, value = array_module(), _weights(known), value[..., None, None]
    special: Any = (scipy if xp is np else jax.scipy).special
    # An estimate that is undefined speaks against no value.
    estimates = known.estimates.reshape(*weights.shape[:2], 1, -1)
    estimates = xp.where(xp.isfinite(estimates), estimates - value, 0)
    mean = (weights * estimates).sum(-1, keepdims=True)
    offsets, scarcity = estimates - mean, (weights**2).sum(-1, keepdims=True).clip(max=0.5)
    variance = (weights * offsets**2).sum(-1, keepdims=True) / (1 - scarcity) ** 2
    deviation = xp.sqrt(variance) + 8 * epsilon() * abs(value) + epsilon() ** 2
    # Each estimate is blurred, at the same mean and variance. A few are thus read as a normal law.
    blur = (_SMOOTHING * scarcity ** (1 / 3)).clip(max=1)
    centres = mean + xp.sqrt(1 - blur**2) * offsets / (1 - scarcity)

    def of_side(sign: float) -> Numeric:
        # Counts that are unusual even for an extreme state must not give an empty or a tiny
        # interval: no limit is tighter than the one which that state would give on average.
        seen = (sign * mean).min(-2, keepdims=True).clip(0)
        reached = special.ndtr((seen - sign * centres) / (blur * deviation))
        is_tie = abs(sign * estimates - seen) <= _TIE * deviation + 8 * epsilon() * abs(value)
        chance = (weights * xp.where(is_tie, 1, reached)).sum(-1)
        score = special.ndtri(chance.clip(0, 1)).clip(-_RARE, _RARE)
        normal = ((seen - sign * mean) / deviation)[..., 0].clip(-_DECISIVE, _DECISIVE)
        score = xp.where((abs(score) == _RARE) & (normal * score > _RARE**2), normal, score)
        return score.reshape(known.truth.shape)

    return xp.stack([of_side(sign) for sign in SIGNS], 3)


def _values_at(
    truth: Numeric, scores: Numeric, wanted: np.ndarray
) -> Float[np.ndarray, "sets metrics paths 2 wanted"]:
    """Where each side's scores fall to the wanted ones. Sorting them irons out their noise."""
    xp, signs = array_module(), SIGNS[:, None]
    heights, scores = xp.sort(signs * truth[..., None, :], -1), -xp.sort(-scores, -1)
    after = (scores[..., None, :] >= wanted[:, None]).sum(-1).clip(1, scores.shape[-1] - 1)
    (high, low), (near, far) = (
        [xp.take_along_axis(x, place, -1) for place in (after - 1, after)]
        for x in (scores, heights)
    )
    share = ((high - wanted) / (high - low).clip(epsilon())).clip(0, 1)
    return signs * (near + share * (far - near))
