"""The states at which a metric is least and greatest, which bound every interval."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.packed import generic, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import array_module, on_host, scan
from qtomo_jax.spaces.base import Space
from qtomo_jax.uncertainty.metric_set import GROUP, MetricSet

# An axis of length two runs over the sides: first the one that lowers a metric, then the other.
SIGNS = np.array([-1.0, 1.0])
TRIALS = GROUP // 2  # states that are compared at once, on each side
_ASCENT_STEPS = 8


class Place(NamedTuple):
    """States, and their metric times the side's sign, which each side seeks to raise."""

    rho: Complex[np.ndarray, "sets metrics 2 *points d d"]
    height: Float[np.ndarray, "sets metrics 2 *points"]


def placed(metrics: MetricSet, states: Numeric) -> Place:
    """For states with one axis of points. Where a metric is undefined, its height is −∞."""
    xp, heights = array_module(), SIGNS[:, None] * metrics.values(states)
    return Place(states, xp.where(xp.isfinite(heights), heights, -np.inf))


def best(trials: Place, scores: Numeric) -> Place:
    """The first of the points whose score is highest, up to rounding."""
    xp = array_module()
    top = scores.max(-1, keepdims=True)
    index = (scores >= top - 8 * epsilon() * abs(top)).argmax(-1)[..., None]
    return Place(
        xp.take_along_axis(trials.rho, index[..., None, None], -3)[..., 0, :, :],
        xp.take_along_axis(trials.height, index, -1)[..., 0],
    )


def placed_singly(metrics: MetricSet, states: Numeric) -> Place:
    """`placed`, for one state on each side, by the same compiled program."""
    return Place(
        states, placed(metrics, array_module().stack([states] * TRIALS, -3)).height[..., 0]
    )


def higher(old: Place, new: Place) -> Place:
    xp, rose = array_module(), new.height > old.height
    return Place(
        xp.where(rose[..., None, None], new.rho, old.rho), xp.where(rose, new.height, old.height)
    )


def between(start: Numeric, end: Numeric, share: Numeric) -> Numeric:
    return (1 - share[..., None, None]) * start + share[..., None, None] * end


def unit_slopes(metrics: MetricSet, states: Numeric, space: Space, noise: Numeric) -> Numeric:
    """Each side's uphill direction, and its norm. Some `noise` keeps the entropy's slope finite."""
    xp = array_module()
    slopes = SIGNS[:, None, None] * metrics.slopes(states + noise * (space.centre() - states))
    norms = xp.linalg.norm(slopes, axis=(-2, -1))
    return slopes / xp.maximum(norms, epsilon())[..., None, None], norms


def extremes(metrics: MetricSet, start: Numeric, space: Space) -> Place:
    """By projected gradient ascent, from the best of a few states of very different kinds."""
    xp, dim = array_module(), space.dim
    far = _far()
    others = [space.centre(), far * start, far * unpack(generic(dim)), *metrics.landmarks(dim)]
    others = [xp.broadcast_to(x, start.shape) for x in (others * TRIALS)[: TRIALS - 1]]

    def highest(current: Numeric, others: Numeric) -> Place:
        states = xp.concatenate([current[..., None, :, :], others], -3)
        trials = placed(metrics, on_host(_nearest(space, states)))
        return best(trials, trials.height)

    def ascend(place: Place, shrinkage: Numeric) -> tuple[Place, None]:
        uphill, _ = unit_slopes(metrics, place.rho, space, epsilon() ** 0.5)
        lengths = xp.append(far, shrinkage * 4.0 ** -np.arange(-1, TRIALS - 3))
        moved = place.rho[..., None, :, :] + lengths[:, None, None] * uphill[..., None, :, :]
        return highest(place.rho, moved), None

    first = highest(start, xp.stack(others, -3))
    return scan(ascend, first, 0.6 ** np.arange(_ASCENT_STEPS))[0]


def purified(space: Space, states: Numeric) -> Numeric:
    """The extreme point nearest to one state on each side: a density matrix's leading ket."""
    copies = array_module().stack([_far() * states] * TRIALS, -3)
    return on_host(_nearest(space, copies))[..., 0, :, :]


def _far() -> float:
    """A step this long ends at an extreme point of the space."""
    return epsilon() ** -0.4


@compiled_briefly
def _nearest(space: Space, matrices: Array) -> Array:
    return jnp.vectorize(space.nearest, signature="(d,d)->(d,d)")(matrices)
