"""The most likely state for each value of a metric f.

Those states maximise log-likelihood + λ·f(ρ). Each step to a larger |λ| fits the counts with f
replaced by its tangent, which is a convex problem that the usual solver takes. It then moves
towards that fit, and towards the metric's extreme, as far as the true f rewards it. The space is
convex, so straight lines join the steps into a path.

Those states keep part of the counts' noise, as uneven small eigenvalues for example. Their fits are
then less biased than those of a smoother truth, such as a ket with white noise. Far out on the side
of the mixed states, the tilt has flattened the noise. A second path turns there, and comes back by
mixing in that state's own leading ket. For values beyond that line it is the first path.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.estimators.mle import MLE
from qtomo_jax.estimators.plan import fit_member, plan_for
from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.data import TABLES, Data, replace
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.noise.base import TABLE
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import array_module, on_host, scan
from qtomo_jax.spaces.base import Space
from qtomo_jax.spaces.choice import space_for
from qtomo_jax.uncertainty.extremes import (
    SIGNS,
    TRIALS,
    MetricSet,
    Place,
    best,
    between,
    extremes,
    higher,
    placed,
    placed_singly,
    purified,
    unit_gradients,
)

STEPS = 12
_HALVINGS = 8
# A step of the path need only be near its optimum.
_ROUGH_FIT = MLE(tol=0.1, max_steps=60)
# The path turns at this excess deviance for each parameter, which is about the truth's own.
_TURNING_DEVIANCE = 0.7


class Segment(NamedTuple):
    """Straight lines between two states, and the metric at their ends."""

    rho: Complex[np.ndarray, "2 sets metrics points d d"]
    value: Float[np.ndarray, "2 sets metrics points"]

    def states_at(self, metrics: MetricSet, values: Numeric) -> Numeric:
        """The first state on each line that has the given value, by bisection."""
        xp = array_module()
        sign = xp.where(self.value[1] < self.value[0], -1, 1)

        def halve(bracket: Numeric, _: Numeric) -> tuple[Numeric, None]:
            share = bracket[0].mean(0)
            middle = xp.stack([share, metrics.values(between(self.rho[0], self.rho[1], share))])
            is_short = sign * middle[1] < sign * values
            return xp.where(xp.stack([is_short, ~is_short]), middle[:, None], bracket), None

        whole = xp.stack([xp.stack([0 * values, 0 * values + 1]), self.value])
        (near, far), (before, after) = scan(halve, whole, np.arange(_HALVINGS))[0]
        rest = (values - before) / xp.where(abs(after - before) > 0, after - before, np.inf)
        return between(
            self.rho[0], self.rho[1], near + xp.nan_to_num(rest).clip(0, 1) * (far - near)
        )


class Path(NamedTuple):
    """From the estimate out to the metric's extreme, on each side. The heights never fall."""

    rho: Complex[np.ndarray, "sets metrics 2 steps d d"]
    height: Float[np.ndarray, "sets metrics 2 steps"]
    deviance: Float[np.ndarray, "sets metrics 2 steps"]  # in excess of the estimate's

    @property
    def value(self) -> Float[np.ndarray, "sets metrics"]:
        return self.height[..., 1, 0]

    @property
    def limits(self) -> Float[np.ndarray, "sets metrics 2"]:
        return SIGNS * self.height[..., -1]

    def segments(self, values: Numeric) -> Segment:
        """For values of shape (sets, metrics, points), the first steps that pass them."""
        xp, side = array_module(), (values > self.value[..., None]).astype(int)
        sign, (sets, kinds, _) = 2 * side - 1, np.indices(values.shape)
        heights = self.height[sets, kinds, side]
        after = (heights < (sign * values)[..., None]).sum(-1).clip(1, heights.shape[-1] - 1)
        place = sets, kinds, side, xp.stack([after - 1, after])
        return Segment(self.rho[place], sign * self.height[place])


def follow(data: Data, rho: Numeric, metrics: MetricSet, length: int = STEPS) -> Path:
    """For a batch with one axis, and its maximum-likelihood states."""
    xp, space = array_module(), space_for(data.measurement)
    shape = (len(rho), len(metrics.functions), 2, *rho.shape[1:])
    start = xp.broadcast_to(rho[:, None, None], shape)
    limit, sides = extremes(metrics, start, space), repeated(data, shape[1:3])
    total = sides.counts.sum(TABLE).clip(1)

    def advance(place: Numeric, goal: Numeric, shares: Numeric, reward: Numeric) -> Place:
        trials = placed(metrics, between(place[..., None, :, :], goal[..., None, :, :], shares))
        gains = xp.where(xp.isfinite(trials.height), trials.height, np.nan) * reward[..., None]
        scores = gains - deviances(trials.rho) / 2
        return best(trials, xp.where(xp.isnan(scores), -np.inf, scores))

    def deviances(states: Numeric) -> Numeric:
        return on_host(_deviances(repeated(data, (1, 1, 1)), states))

    def step(last: Place, progress: Numeric) -> tuple[Place, Place]:
        # A tilt of √N moves a mixed state by its scatter, and one of N moves any state far.
        strength = (0.3 * total**0.5) ** (1 - progress) * (2 * total) ** progress
        noise = (1 / total).clip(epsilon() ** 0.5, 1e-3)[..., None, None]
        uphill, norm = unit_gradients(metrics, last.rho, space, noise)
        reward = strength / xp.maximum(norm, 0.1 * (limit.height - first.height) + epsilon())
        tilted = _tilted_fits(sides, last.rho, uphill * (reward * norm)[..., None, None])
        place = advance(last.rho, tilted, np.append(0, 0.5 ** np.arange(TRIALS - 1)), reward)
        shares = (3 * total[..., None]) ** -np.linspace(0, 0.6, TRIALS - 1) / 2
        place = advance(
            place.rho, limit.rho, xp.concatenate([0 * total[..., None], shares], -1), reward
        )
        place = higher(last, place)
        return place, place

    first = placed_singly(metrics, start)
    last, steps = scan(step, first, np.linspace(0, 1, length))
    parts = zip(first, steps, higher(last, limit), strict=True)
    states, heights = (
        xp.moveaxis(xp.concatenate([a[None], b, c[None]]), 0, 3) for a, b, c in parts
    )
    misfit = deviances(states)
    return Path(states, heights, misfit - misfit[..., :1])


def repeated(data: Data, shape: tuple[int, ...]) -> Data:
    """A batch with one axis, with each data set repeated along further axes."""
    xp = array_module()

    def spread(table: Numeric) -> Numeric:
        if table is None or table.ndim == 2:
            return table
        lifted = table.reshape(len(table), *[1] * len(shape), *table.shape[1:])
        return xp.broadcast_to(lifted, (len(table), *shape, *table.shape[1:]))

    return replace(data, **{x: spread(getattr(data, x)) for x in TABLES})


def _tilted_fits(data: Data, start: Numeric, tilt: Numeric) -> Numeric:
    plan = plan_for(_ROUGH_FIT, data).first_pass(data)
    lanes = min(plan.method.lanes(data), math.prod(data.batch_shape))
    sizes = {"passes": plan.method.cost(data), "lanes": lanes}
    options = {"label": "Paths", "is_brief": True, "start": start, "tilt": tilt}
    fits = map_data_sets(fit_member, plan, data, **sizes, **options)
    return on_host(fits.rho)


@compiled_briefly
def _deviances(data: Data, rho: Array) -> Array:
    return data.noise.deviances(data.counts, fitted_means(data, rho)).sum(TABLE)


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
