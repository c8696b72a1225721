"""The most likely state for each value of a metric f.

Those states maximise log-likelihood + λ·f(ρ). Each step to a larger |λ| fits the counts with f
replaced by its tangent, which is a convex problem that the usual solver takes. It then moves
towards that fit, and towards the metric's extreme, as far as the true f rewards it. The space is
convex, so straight lines join the steps into a path.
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
from qtomo_jax.spaces.choice import space_for
from qtomo_jax.uncertainty.extremes import (
    SIGNS,
    TRIALS,
    Place,
    best,
    between,
    extremes,
    higher,
    placed,
    placed_singly,
    unit_slopes,
)
from qtomo_jax.uncertainty.metric_set import MetricSet

STEPS = 12
_HALVINGS = 8
# A step of the path need only be near its optimum.
_ROUGH_FIT = MLE(tol=0.1, max_steps=60)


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
        uphill, norm = unit_slopes(metrics, last.rho, space, noise)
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
