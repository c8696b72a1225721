"""The most likely state for each value of a metric f.

Those states maximise log-likelihood + λ·f(ρ). Each step to a larger |λ| fits the counts with f
replaced by its tangent, which is a convex problem that the usual solver takes. It then moves
towards that fit, and towards the metric's extreme, as far as the true f rewards it. The space is
convex, so straight lines join the steps into a path.

Those states keep part of the counts' noise, as uneven small eigenvalues for example. Their fits are
then less biased than those of a smoother truth, such as a ket with white noise. Far out on the side
of the mixed states, the tilt has flattened most of the noise. A second path turns there, flattens
as much more as the counts allow, and comes back by mixing in that state's own leading ket. For
values beyond that line it is the first path.

An incomplete measurement leaves directions in which the state moves at no cost. A weak tilt hardly
drives the solver along them, and f may be level there at the estimate. So the tilt is then nudged
off any saddle, and after growing it shrinks again, which finds the edge from outside.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.data import TABLES, Data, replace
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.noise.base import TABLE
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.packed import generic, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import array_module, is_traced, on_host, scan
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
    placed,
    placed_singly,
    purified,
    unit_gradients,
)

STEPS = 12
_HALVINGS = 8
_NUDGE = 0.01
# A step of the path need only be near its optimum.
_ROUGH_FIT = MLE(tol=0.1, max_steps=60)
# The path turns at this excess deviance for each parameter. The truth's own is about one.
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
    is_open: Bool[np.ndarray, " sets"]  # whether other states fit as well as the estimate

    @property
    def value(self) -> Float[np.ndarray, "sets metrics"]:
        return self.height[..., 1, 0]

    @property
    def limits(self) -> Float[np.ndarray, "sets metrics 2"]:
        return SIGNS * self.height[..., -1]

    def height_at(self, deviance: float) -> Float[np.ndarray, "sets metrics 2"]:
        """How far each side gets within this deviance."""
        return self._within(deviance, self.height)

    def state_at(self, deviance: float) -> Complex[np.ndarray, "sets metrics 2 d d"]:
        return self._within(deviance, self.rho)

    def _within(self, deviance: float, along: Numeric) -> Numeric:
        """From the last step that is within it, and the next. √deviance is linear between them."""
        xp, distance, steps = array_module(), self.deviance.clip(0) ** 0.5, along.shape[3]
        last = ((distance <= deviance**0.5) * np.arange(steps)).max(-1).clip(max=steps - 2)
        place = (*np.indices(last.shape), xp.stack([last, last + 1]))
        (near, far), (inner, outer) = distance[place], along[place]
        share = ((deviance**0.5 - near) / (far - near).clip(epsilon())).clip(0, 1)
        share = xp.where(far <= deviance**0.5, 1, share)
        return inner + share.reshape(share.shape + (1,) * (along.ndim - 4)) * (outer - inner)

    def segments(self, values: Numeric) -> Segment:
        """For values of shape (sets, metrics, points), the first steps that pass them."""
        xp, side = array_module(), (values > self.value[..., None]).astype(int)
        sign, (sets, kinds, _) = 2 * side - 1, np.indices(values.shape)
        heights = self.height[sets, kinds, side]
        after = (heights < (sign * values)[..., None]).sum(-1).clip(1, heights.shape[-1] - 1)
        place = sets, kinds, side, xp.stack([after - 1, after])
        return Segment(self.rho[place], sign * self.height[place])


def follow(data: Data, rho: Numeric, metrics: MetricSet, is_open: Numeric) -> Path:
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

    def step(last: Place, progress: Numeric) -> tuple[Place, tuple[Place, Numeric]]:
        # A tilt of √N moves a mixed state by its scatter, and one of N moves any state far.
        strength = (0.3 * total**0.5) ** (1 - progress) * (2 * total) ** progress
        noise = (1 / total).clip(epsilon() ** 0.5, 1e-3)[..., None, None]
        uphill, norm = unit_gradients(metrics, last.rho, space, noise)
        reward = strength / xp.maximum(norm, 0.1 * (limit.height - first.height) + epsilon())
        tilt = uphill * (reward * norm)[..., None, None] + nudge * strength[..., None, None]
        tilted = _tilted_fits(sides, last.rho, tilt)
        place = advance(last.rho, tilted, np.append(0, 0.5 ** np.arange(TRIALS - 1)), reward)
        shares = (3 * total[..., None]) ** -np.linspace(0, 0.6, TRIALS - 1) / 2
        place = advance(
            place.rho, limit.rho, xp.concatenate([0 * total[..., None], shares], -1), reward
        )
        return place, (place, reward)

    first, schedule = placed_singly(metrics, start), np.linspace(0, 1, STEPS)
    nudge = _NUDGE * is_open.reshape(-1, 1, 1, 1, 1) * unpack(generic(space.dim)) / space.dim
    if is_traced(is_open) or is_open.any():
        schedule = np.append(schedule, schedule[::-1])
    steps, rewards = scan(step, first, schedule)[1]
    # Of the states that share the extreme, the one beside the path's end fits best.
    beside = extremes(metrics, steps.rho[STEPS - 1], space)
    is_beside = beside.height >= limit.height - epsilon() ** 0.5 * (1 + abs(limit.height))
    last = Place(
        xp.where(is_beside[..., None, None], beside.rho, limit.rho),
        xp.maximum(beside.height, limit.height),
    )
    states, heights, rewards = (xp.moveaxis(x, 0, 3) for x in (*steps, rewards))
    if len(schedule) > STEPS:
        out, back = np.arange(STEPS), np.arange(STEPS, 2 * STEPS)[::-1]
        misfit = deviances(states)
        gain = rewards[..., back] * (heights[..., back] - heights[..., out])
        is_better = is_open.reshape(-1, 1, 1, 1) & (2 * gain > misfit[..., back] - misfit[..., out])
        chosen = xp.where(is_better, back, out)
        heights = xp.take_along_axis(heights, chosen, 3)
        states = xp.take_along_axis(states, chosen[..., None, None], 3)
    states, heights = (
        xp.concatenate([a[:, :, :, None], b, c[:, :, :, None]], 3)
        for a, b, c in zip(first, (states, heights), last, strict=True)
    )
    # Each step gives way to an earlier one that got further.
    furthest = xp.where(np.tri(STEPS + 2, dtype=bool), heights[..., None, :], -np.inf).argmax(-1)
    states = xp.take_along_axis(states, furthest[..., None, None], 3)
    misfit, heights = deviances(states), xp.take_along_axis(heights, furthest, 3)
    return Path(states, heights, misfit - misfit[..., :1], is_open)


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
    method = _ROUGH_FIT.method_for(data).first_pass(data)
    lanes = min(method.lanes(data), math.prod(data.batch_shape))
    sizes = {"passes": method.cost(data), "lanes": lanes}
    options = {"label": "Paths", "is_brief": True, "start": start, "tilt": tilt}
    return on_host(map_data_sets(_tilted_fit, method, data, **sizes, **options))


def _tilted_fit(method: Method, data: Data, start: Array, tilt: Array) -> Array:
    """Only the state: `follow` keeps a step only if it helps, and so needs no status."""
    return method.fit(data, start=start, tilt=tilt).rho


@compiled_briefly
def _deviances(data: Data, rho: Array) -> Array:
    return data.noise.deviances(data.counts, fitted_means(data, rho)).sum(TABLE)


def way_back(data: Data, path: Path, metrics: MetricSet) -> Segment:
    """One line for each metric. A linear metric averages the noise out, and its line is empty."""
    xp, space = array_module(), space_for(data.measurement)
    centre = placed_singly(metrics, xp.broadcast_to(space.centre(), path.rho[..., 0, :, :].shape))
    mixed_side = (centre.height[..., 1:] > path.value[..., None]).astype(int)
    far = path.state_at(_TURNING_DEVIANCE * space.parameters(space.dim))
    pure = placed_singly(metrics, purified(space, far))
    turn = placed_singly(metrics, _flattened(data, far, pure.rho, path.rho[..., 0, :, :], space))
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


def _flattened(data: Data, far: Numeric, pure: Numeric, fit: Numeric, space: Space) -> Numeric:
    """`far`, moved towards its own ket with white noise.

    It moves until the way back from it passes the fit with the deviance that the truth would have.
    """
    xp, shares = array_module(), np.linspace(0, 1, TRIALS)
    passing = _nearest_between(far, pure, fit)
    even, all_even = (_nearest_between(space.centre(), pure, x) for x in (passing, far))
    trials = between(passing[..., None, :, :], even[..., None, :, :], shares)
    misfit, least = (
        on_host(_deviances(repeated(data, (1, 1, 1)), x))
        for x in (trials, xp.stack([fit] * TRIALS, -3))
    )
    is_allowed = misfit - least <= space.parameters(space.dim)
    return between(far, all_even, (is_allowed * shares).max(-1))


def _nearest_between(start: Numeric, end: Numeric, state: Numeric) -> Numeric:
    line = end - start
    along, length = ((x * line.conj()).real.sum((-2, -1)) for x in (state - start, line))
    return between(start, end, (along / length.clip(epsilon())).clip(0, 1))


def _is_linear(path: Path, centre: Place, metrics: MetricSet) -> Numeric:
    """Whether the metric of a mixture of the estimate, an extreme and the centre is their mean."""
    mixture = placed_singly(
        metrics, (path.rho[..., 0, :, :] + path.rho[..., -1, :, :] + centre.rho) / 3
    )
    mean = (path.height[..., 0] + path.height[..., -1] + centre.height) / 3
    size = abs(path.limits).sum(-1, keepdims=True)
    return (abs(mixture.height - mean) <= epsilon() ** 0.5 * size).all(-1)
