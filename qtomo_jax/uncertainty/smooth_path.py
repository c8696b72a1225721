"""A second path, through states that have the same metrics without the noise of the counts.

The most likely states keep part of that noise, as uneven small eigenvalues for example. Their fits
are then less biased than those of a smoother truth, such as a ket with white noise. Far out on the
side of the mixed states, the tilt has flattened the noise. This path turns there, and comes back by
mixing in that state's own leading ket. For values beyond that line it is the first path.
"""

import numpy as np

from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.staging import array_module
from qtomo_jax.spaces.base import Space
from qtomo_jax.uncertainty.extremes import SIGNS, Place, between, placed_singly, purified
from qtomo_jax.uncertainty.metric_set import MetricSet
from qtomo_jax.uncertainty.paths import Path, Segment

# The path turns at this excess deviance for each parameter, which is about the truth's own.
_TURNING_DEVIANCE = 0.7


def way_back(path: Path, metrics: MetricSet, space: Space) -> Segment:
    """One line for each metric. A linear metric averages the noise out, and its line is empty."""
    xp = array_module()
    centre = placed_singly(metrics, xp.broadcast_to(space.centre(), path.rho[..., 0, :, :].shape))
    mixed_side = (centre.height[..., 1:] > path.value[..., None]).astype(int)
    turn = _turning_points(path, metrics, space)
    pure = placed_singly(metrics, purified(space, turn.rho))
    rho, heights = (xp.stack(pair) for pair in zip(turn, pure, strict=True))
    is_used = (pure.height < turn.height) & ~_is_linear(path, centre, metrics)[..., None]
    values = xp.where(is_used & xp.isfinite(heights).all(0), SIGNS * heights, np.nan)
    return Segment(
        xp.take_along_axis(rho, mixed_side[None, ..., None, None], 3),
        xp.take_along_axis(values, mixed_side[None], 3),
    )


def preferred(line: Segment, others: Segment, values: Numeric) -> Segment:
    """The line for the values that it passes, and the other segments for the rest."""
    xp, is_passed = array_module(), (line.value.min(0) < values) & (values < line.value.max(0))
    return Segment(
        xp.where(is_passed[..., None, None], line.rho, others.rho),
        xp.where(is_passed, line.value, others.value),
    )


def _turning_points(path: Path, metrics: MetricSet, space: Space) -> Place:
    xp, distance = array_module(), path.deviance.clip(0) ** 0.5
    wanted = (_TURNING_DEVIANCE * space.parameters(space.dim)) ** 0.5
    passed = (distance < wanted).sum(-1, keepdims=True).clip(1, distance.shape[-1] - 1)
    pair = passed - 1, passed
    near, far = (xp.take_along_axis(distance, x, 3) for x in pair)
    share = ((wanted - near) / xp.where(far > near, far - near, np.inf)).clip(0, 1)
    inner, outer = (xp.take_along_axis(path.rho, x[..., None, None], 3) for x in pair)
    return placed_singly(metrics, between(inner, outer, share)[..., 0, :, :])


def _is_linear(path: Path, centre: Place, metrics: MetricSet) -> Numeric:
    """Whether the metric of a mixture of the estimate, an extreme and the centre is their mean."""
    mixture = placed_singly(
        metrics, (path.rho[..., 0, :, :] + path.rho[..., -1, :, :] + centre.rho) / 3
    )
    mean = (path.height[..., 0] + path.height[..., -1] + centre.height) / 3
    size = abs(path.limits).sum(-1, keepdims=True)
    return (abs(mixture.height - mean) <= epsilon() ** 0.5 * size).all(-1)
