"""The states at which a metric is least and greatest, which bound every interval."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.packed import generic, pack, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import array_module, on_host, scan, while_loop
from qtomo_jax.spaces.base import Space
from qtomo_jax.uncertainty.replicas import Function, on_each

GROUP = 16
# An axis of length two runs over the sides: first the one that lowers a metric, then the other.
SIGNS = np.array([-1.0, 1.0])
TRIALS = GROUP // 2  # states that are compared at once, on each side
_ASCENT_STEPS, _LEAST_RISE = 8, 1e-7


class MetricSet(eqx.Module):
    """Arrays have the axes (data set, metric, ...), and metric i sees only the matrices at i."""

    functions: tuple[Function, ...]

    def values(self, matrices: Numeric) -> Float[np.ndarray, "sets metrics *points"]:
        """Points go in groups of one size where they can, so as to share one compiled program."""
        xp, points = array_module(), math.prod(matrices.shape[2:-2])
        size = points if points % GROUP else GROUP
        groups = matrices.reshape(*matrices.shape[:2], -1, size, *matrices.shape[-2:])
        found = scan(
            lambda _, group: (None, on_host(_values(self.functions, group))),
            None,
            xp.moveaxis(groups, 2, 0),
        )[1]
        return xp.moveaxis(found, 0, 2).reshape(matrices.shape[:-2])

    def gradients(self, matrices: Numeric) -> Complex[np.ndarray, "sets metrics points d d"]:
        """The traceless gradients, with zero in place of any entry that is not finite."""
        return on_host(_gradients(self.functions, matrices))

    def landmarks(self, dim: int) -> list[Numeric]:
        """The matrices that the functions hold, such as a target. An extreme may lie at one."""
        leaves = jax.tree.leaves(self.functions)
        return [on_host(x) for x in leaves if np.shape(x) == (dim, dim)]


@compiled_briefly
def _values(functions: tuple[Function, ...], matrices: Array) -> Array:
    return jnp.stack([on_each(f, matrices[:, i]) for i, f in enumerate(functions)], 1)


@compiled_briefly
def _gradients(functions: tuple[Function, ...], matrices: Array) -> Array:
    dim, packed = matrices.shape[-1], pack(matrices)
    found = jnp.stack(
        [on_each(_gradient(f, dim), packed[:, i]) for i, f in enumerate(functions)], 1
    )
    found = jnp.where(jnp.isfinite(found), found, 0)
    return unpack(found - jnp.trace(found, 0, -2, -1)[..., None, None] * jnp.eye(dim) / dim)


def _gradient(function: Function, dim: int) -> Any:
    def of_packed(packed: Array) -> Array:
        return jnp.asarray(function(unpack(packed)), float)

    def by_differences(packed: Array) -> Array:
        step = epsilon() ** 0.5
        moves = jnp.eye(dim**2).reshape(-1, dim, dim)
        moves -= jnp.trace(moves, 0, 1, 2)[:, None, None] * packed
        moved = jax.lax.map(of_packed, packed + step * moves)
        return (moved - of_packed(packed)).reshape(dim, dim) / step

    def gradient(packed: Array) -> Array:
        try:
            return jax.grad(of_packed)(packed)
        except (ValueError, NotImplementedError):  # such as a callback to NumPy, or a while loop
            return by_differences(packed)

    return gradient


class Place(NamedTuple):
    """States, and their metric times the side's sign, which each side seeks to raise."""

    rho: Complex[np.ndarray, "sets metrics 2 *points d d"]
    height: Float[np.ndarray, "sets metrics 2 *points"]


_Ascent = tuple[Place, Numeric, Numeric]  # with its steps, and whether the last one rose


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


def between(start: Numeric, end: Numeric, share: Numeric) -> Numeric:
    return (1 - share[..., None, None]) * start + share[..., None, None] * end


def unit_gradients(metrics: MetricSet, states: Numeric, space: Space, noise: Numeric) -> Numeric:
    """Each side's uphill direction, and its norm. Some `noise` keeps the entropy's slope finite."""
    xp = array_module()
    gradients = SIGNS[:, None, None] * metrics.gradients(states + noise * (space.centre() - states))
    norms = xp.linalg.norm(gradients, axis=(-2, -1))
    return gradients / xp.maximum(norms, epsilon())[..., None, None], norms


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

    def ascend(carry: _Ascent) -> _Ascent:
        place, steps, _ = carry
        uphill, _ = unit_gradients(metrics, place.rho, space, epsilon() ** 0.5)
        lengths = xp.append(far, 0.6**steps * 4.0 ** -np.arange(-1, TRIALS - 3))
        moved = place.rho[..., None, :, :] + lengths[:, None, None] * uphill[..., None, :, :]
        found = highest(place.rho, moved)
        is_higher = (
            found.height - _LEAST_RISE * abs(found.height) > place.height + epsilon() ** 0.75
        )
        return found, steps + 1, is_higher.any()

    first = highest(start, xp.stack(others, -3)), 0, True
    return while_loop(lambda x: x[2] & (x[1] < _ASCENT_STEPS), ascend, first)[0]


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
