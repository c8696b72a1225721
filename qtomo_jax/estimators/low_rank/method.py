"""The fit of a factor to one data set, and the tests of its rank."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.low_rank.loss import (
    loss_by_share,
    loss_of,
    usable_rotations,
)
from qtomo_jax.estimators.low_rank.result import LowRankEstimate
from qtomo_jax.estimators.misfit import RANK_SIGNIFICANCE, RANK_TOO_LOW, cautious_p
from qtomo_jax.estimators.optimum import largest_gap
from qtomo_jax.measurements.base import born_rule
from qtomo_jax.model.data import (
    Data,
    are_frequencies,
    check_state_batch,
    replace,
    statistical_weight,
)
from qtomo_jax.model.status import Code, worst
from qtomo_jax.noise.base import TABLE
from qtomo_jax.numerics.arrays import Numeric, constant, or_one
from qtomo_jax.numerics.derivatives import root_of
from qtomo_jax.numerics.equations import bisect
from qtomo_jax.numerics.hermitian import inner
from qtomo_jax.numerics.linalg import svdvals
from qtomo_jax.runtime.iteration import iterate
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.runtime.staging import cond, on_host
from qtomo_jax.solvers.several_starts import Best, SeveralStarts
from qtomo_jax.spaces.factors import Factors
from qtomo_jax.states.convert import State, check_dim
from qtomo_jax.states.factored import factor_of_ket, with_floor

# From here, shot noise dwarfs the rounding of single precision, which is twice as fast.
_SINGLE_FROM = 256
# In standard deviations of what the fitted parameters add to the log-likelihood by chance.
_TIE = 3
# A factor that has shrunk to nothing is shot noise, and must not be scaled up again.
_MOST_GROWTH = 10
# A rival lies at least this far away, and this many times further than a tie usually reaches.
_FAR, _FLAT = 0.05, 20
# The weight of a further ket that the tests of the rank are meant to notice.
_NOTICED = 0.05
_MUCH_ERROR = 0.1
_LARGEST_REGULAR = 16
_TOO_FEW = (
    "The counts are too few for so many amplitudes, fewer than ten for each. The fit may be far "
    "from the state, or may take it for white noise."
)


class FactorFit(eqx.Module, Method):
    """It goes through `spaces` of rising rank until one is adequate. Usually there is only one."""

    forms_matrix: ClassVar[bool] = False

    spaces: tuple[Factors, ...]
    starts: int = eqx.field(static=True)
    tol: Numeric
    max_steps: Numeric
    has_derivatives: bool = eqx.field(default=True, static=True)

    def fit(
        self, data: Data, *, key: PRNGKeyArray | None = None, start: Array | None = None, **_: Any
    ) -> Any:
        def at_rank(space: Factors) -> LowRankEstimate:
            return self._conclude(space, data, iterate(self._search(space, data, key, start)))

        def try_higher(space: Factors, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            return self._better(data, carry[0], at_rank(space))

        carry: Any = at_rank(self.spaces[0]), np.True_
        for space in self.spaces[1:]:
            carry = cond(carry[1], functools.partial(try_higher, space), carry)
        return carry[0]

    def prepared(self, data: Data) -> Data:
        return replace(data, measurement=usable_rotations(data) or data.measurement)

    def checked_start(self, data: Data, start: State) -> Numeric:
        """A matrix or a factor."""
        if (factored := factor_of_ket(start, "start")) is None:
            return super().checked_start(data, start)
        check_dim(factored, data.measurement.dim, "start", "that of the measurement")
        check_state_batch(data, factored, "start")
        return factored.factor

    def cost(self, data: Data) -> float:
        return 200 * self.spaces[-1].rank * max(1, self.spaces[0].dim // data.measurement.shape[1])

    def first_pass(self, data: Data) -> Method:
        return dataclasses.replace(self, has_derivatives=False)

    def compact(self, fit: Any) -> Any:
        if len(self.spaces) == 1:
            return fit
        factor = np.asarray(fit.factor)
        rank = max(1, factor.reshape(-1, factor.shape[-1]).any(0).sum())
        return eqx.tree_at(lambda x: x.factor, fit, fit.factor[..., :rank])

    def held(self, fit: Any) -> dict[str, Array]:
        return {"factor": fit.factor, "noise": on_host(fit.noise)[..., None, None]}

    def means(self, data: Data, **state: Array) -> Array:
        factor, noise = state["factor"], state["noise"].reshape(())
        if (rotations := usable_rotations(data)) is None:
            return data.noise.means(data, born_rule(data.measurement, with_floor(factor, noise)))
        kind = jnp.result_type(precision := self._precision(data), jnp.complex64)
        table = rotations.table(factor.astype(kind), noise.astype(precision))
        return data.noise.means(data, table.astype(float).clip(0))

    def extent(self, data: Data, **state: Array) -> tuple[Array, Numeric, Numeric]:
        rank, dim = state["factor"].any(0).sum(), len(state["factor"])
        # In a large space the faded outcomes leave some parameters unused, so χ² is not regular.
        return (
            rank,
            rank * (dim <= _LARGEST_REGULAR),
            _parameters(dim, rank),
        )

    def is_testable(self, data: Data) -> bool:
        """A large shadow lists only the outcomes that came."""
        return getattr(usable_rotations(data), "picked", None) is None

    def assumes_rank(self, data: Data) -> bool:
        return self.spaces[-1].rank < data.measurement.dim - 1

    def doubts(self, data: Data, fit: Any) -> dict[str, np.ndarray]:
        if are_frequencies(data):
            return {}
        total, (dim, rank) = np.asarray(data.counts).sum(TABLE), fit.factor.shape[-2:]
        is_fitted = np.asarray(fit.status.code) < Code.NO_DATA
        doubts = {
            _TOO_FEW: is_fitted & (dim * rank > _MUCH_ERROR * total) & data.noise.counts_events
        }
        # A further ket of weight w adds about 2w² to χ² for each count. Where the scatter of χ²
        # and the parameters would hide that, a fit of the next rank may still find the ket.
        scatter = 6 * (2 * data.measurement.shape[0] * dim) ** 0.5 + 2 * dim * rank
        is_hidden = scatter > max(2 * _NOTICED**2 * total.min(), _chance_gain(dim))
        if is_hidden and len(self.spaces) == 1 and rank < dim - 1:
            higher = FactorFit((Factors(dim, rank + 1),), 1, self.tol, self.max_steps, False)
            gain = higher.on_each(_gain_of_fit, higher, data, "Next rank", **self.held(fit))
            doubts[RANK_TOO_LOW] = is_fitted & (np.asarray(gain) > _chance_gain(dim))
        return doubts

    @compiled_part
    def _search(
        self, space: Factors, data: Data, key: PRNGKeyArray | None, start: Array | None
    ) -> SeveralStarts:
        data, start, tol = constant((data, start, self.tol))
        loss, total = loss_of(data, space, self._precision(data)), data.counts.sum()
        # The solver expects a curvature near one, and a setting with few shots has far less.
        exposure = data.noise.exposure(data)
        evenness = exposure.min(where=exposure > 0, initial=jnp.inf) / exposure.mean(
            where=exposure > 0
        )
        limits = largest_gap(tol, total) / total * evenness, self.max_steps
        far = jnp.clip(_FLAT * _tie(space) / statistical_weight(data), _FAR, 0.5)
        return SeveralStarts(loss, space, key, start, *limits, far, self.starts)

    @compiled_part
    def _conclude(self, space: Factors, data: Data, best: Best) -> LowRankEstimate:
        position, precision = best.position, self._precision(data)
        is_tied = (best.rival - best.value) * statistical_weight(data) < _tie(space)
        is_alone = ~best.is_confirmed & (self.starts > 1)
        status = worst(
            (~self._is_identifiable(space, constant(data)), Code.NOT_UNIQUE),
            (~best.is_stationary, Code.STEP_LIMIT),
            (best.is_stationary & (is_tied | is_alone), Code.NOT_UNIQUE),
            (~jnp.isfinite(best.value), Code.INVALID),
        )
        if self.has_derivatives:
            loss = loss_of(data, space)
            position = space.differentiable(lambda x: loss(x)[1], position)
        factor = space.unpacked(position)[0]
        signal = space.in_order(factor / or_one(jnp.linalg.norm(factor)))
        # The faded outcomes bias the share of noise, so it is fitted again by the plain likelihood.
        most = jnp.minimum(1, _MOST_GROWTH * inner(factor, factor))
        by_share = loss_by_share(data, signal, precision)
        share = most * _least_in_unit_interval(lambda part: by_share(most * part), precision)
        factor = jnp.pad(signal * share**0.5, [(0, 0), (0, self.spaces[-1].rank - space.rank)])
        return LowRankEstimate(factor, 1 - share, status, best.steps, data.noise.code())

    def _is_identifiable(self, space: Factors, data: Data) -> Array:
        """Whether a typical state of this rank changes the means in every direction that it moves.

        In a small space, starts that are all nearly white may agree on what the counts leave open.
        """
        if space.dim > _LARGEST_REGULAR:
            return jnp.asarray(True)

        def means(position: Array) -> Array:
            factor, noise = space.unpacked(position / jnp.linalg.norm(position))
            return self.means(data, factor=factor, noise=noise).reshape(-1)

        values = svdvals(jax.jacfwd(means)(space.start(None, jnp.int32(0), None)))
        return (values > epsilon() ** 0.5 * values[0]).sum() >= _parameters(space.dim, space.rank)

    @compiled_part
    def _better(self, data: Data, lower: Any, higher: Any) -> tuple[LowRankEstimate, Array]:
        """The fit of the higher rank if the counts reject the lower, and whether they do."""
        data, (low, high) = constant((data, (self.held(lower), self.held(higher))))
        is_rejected = self._gain(data, low, high) > _chance_gain(lower.dim)
        if self.is_testable(data):
            chance = cautious_p(data, self.means(data, **low))
            is_rejected |= chance < RANK_SIGNIFICANCE
        chosen = jax.tree.map(lambda x, y: jnp.where(is_rejected, x, y), higher, lower)
        return eqx.tree_at(lambda x: x.steps, chosen, lower.steps + higher.steps), is_rejected

    @compiled_part
    def _gain(self, data: Data, low: dict[str, Array], high: dict[str, Array]) -> Array:
        """How far the deviance falls from one state to another."""
        before, after = (
            data.noise.deviances(data.counts, self.means(data, **x)) for x in (low, high)
        )
        return (before - after).sum()

    def _precision(self, data: Data) -> Any:
        is_large = self.spaces[0].dim >= _SINGLE_FROM and usable_rotations(data) is not None
        return jnp.float32 if is_large else jnp.result_type(float)


def _gain_of_fit(method: FactorFit, data: Data, **state: Array) -> Array:
    return method._gain(data, state, method.held(method.fit(data)))


def _parameters(dim: int, rank: Numeric) -> Numeric:
    return jnp.minimum(2 * rank * dim - rank**2, dim**2 - 1)


def _chance_gain(dim: int) -> float:
    """By chance a further ket lowers the deviance by up to 4d, and very seldom by this much."""
    return 4 * dim + 5 * dim**0.5 + 10


def _tie(space: Factors) -> float:
    return _TIE * math.sqrt(space.dim * space.rank)


def _least_in_unit_interval(convex: Callable[[Array], Array], precision: Any) -> Array:
    def slope(place: Array) -> Array:
        return jax.jvp(convex, (place,), (jnp.ones_like(place),))[1]

    digits = jnp.finfo(precision).nmant * 3 // 4
    high = bisect(lambda x: constant(slope(x)) < 0, jnp.zeros(()), jnp.ones(()), jnp.int32(digits))
    is_inside = (high > 2.0**-digits) & (high < 1)
    return root_of(
        lambda place: jnp.where(is_inside, slope(jnp.where(is_inside, place, 0.5)), place - high),
        high,
        lambda linear, target: target / linear(jnp.ones_like(target)),
    )
