"""`LowRank`, and its fit of one data set."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.base import BuiltInEstimator, Method
from qtomo_jax.estimators.low_rank.loss import loss_by_share, loss_of, usable_rotations
from qtomo_jax.estimators.low_rank.result import LowRankEstimate
from qtomo_jax.estimators.optimum import checked_steps, checked_tolerance, largest_gap
from qtomo_jax.limits import MAX_DIMENSION, MAX_QUBITS, check_entries, check_rank
from qtomo_jax.model.data import Data, check_state_batch, replace
from qtomo_jax.model.status import Code, worst
from qtomo_jax.numerics.arrays import Numeric, constant, or_one
from qtomo_jax.numerics.derivatives import root_of
from qtomo_jax.numerics.equations import bisect
from qtomo_jax.numerics.hermitian import inner
from qtomo_jax.runtime.iteration import iterate
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.solvers.several_starts import MEMORY, Best, SeveralStarts
from qtomo_jax.spaces.factors import Factors
from qtomo_jax.states.convert import State, check_dim
from qtomo_jax.states.factored import factor_of_ket

# From here, shot noise dwarfs the rounding of single precision, which is twice as fast.
_SINGLE_FROM = 256
# In standard deviations of what the fitted parameters add to the log-likelihood by chance.
_TIE = 3
# A factor that has shrunk to nothing is shot noise, and must not be scaled up again.
_MOST_GROWTH = 10


class LowRank(BuiltInEstimator):
    """A state of the form ρ = FF† + noise · I/d, where F has `rank` columns.

    With Pauli settings or shadows it forms no d × d matrix, and reaches 16 qubits. It maximises the
    likelihood, except that F gets no credit for outcomes so faint that they may be shot noise. The
    problem is not convex, so the fit is not certified. It goes from one random start after another,
    until two end at the same best state. If none do, or if another state fits about as well, the
    status is "not unique". `estimate` returns a `LowRankEstimate`.

    Args:
        rank: How many kets the state may mix, beside the white noise.
        starts: The most random starts. With 1, nothing checks the optimum.
        tol: A start ends when it expects to gain less than this in log-likelihood. The default is
            0.1, or 1e-6 for each count if that is less.
        max_steps: The most evaluations of the likelihood in each start.

    >>> import itertools, jax, qtomo_jax as qtomo
    >>> settings = ["".join(x) for x in itertools.product("XYZ", repeat=4)][::4]
    >>> truth = qtomo.states.Factored(qtomo.states.w(4), noise=0.1)
    >>> data = qtomo.simulate(jax.random.key(0), truth, qtomo.measurements.pauli(4, settings), 5000)
    >>> fit = qtomo.estimate(data, LowRank(1))
    >>> round(float(fit.noise), 1), round(float(qtomo.fidelity(fit.ket, qtomo.states.w(4))), 2)
    (0.1, 1.0)
    """

    needs_complete_data = False

    rank: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    tol: Float[np.ndarray, ""] | None
    max_steps: Int[np.ndarray, ""]

    def __init__(
        self, rank: int, *, starts: int = 4, tol: float | None = None, max_steps: int = 1000
    ) -> None:
        self.rank, self.starts = whole_number("rank", rank), whole_number("starts", starts)
        self.tol, self.max_steps = checked_tolerance(tol), checked_steps(max_steps)

    def check(self, data: Data) -> None:
        dim = data.measurement.dim
        check_entries("the solver", 4 * MEMORY, dim, check_rank(self.rank, dim))
        if dim > MAX_DIMENSION and usable_rotations(data) is None:
            raise InputError(
                f"above {MAX_QUBITS} qubits, LowRank takes multinomial counts of Pauli settings, "
                "with no background or unequal exposures, and with readout errors only as one "
                "2 × 2 matrix for each qubit"
            )

    def method_for(self, data: Data) -> Method:
        space = Factors(data.measurement.dim, self.rank)
        return _FactorFit(space, self.starts, self.tol, self.max_steps)


class _FactorFit(eqx.Module, Method):
    forms_matrix: ClassVar[bool] = False

    space: Factors
    starts: int = eqx.field(static=True)
    tol: Numeric
    max_steps: Numeric
    has_derivatives: bool = eqx.field(default=True, static=True)

    def fit(
        self, data: Data, *, key: PRNGKeyArray | None = None, start: Array | None = None, **_: Any
    ) -> Any:
        return self._conclude(data, iterate(self._search(data, key, start)))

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
        return 200 * self.space.rank * max(1, self.space.dim // data.measurement.shape[1])

    def first_pass(self, data: Data) -> Method:
        return dataclasses.replace(self, has_derivatives=False)

    @compiled_part
    def _search(self, data: Data, key: PRNGKeyArray | None, start: Array | None) -> SeveralStarts:
        data, start, tol = constant((data, start, self.tol))
        loss, total = loss_of(data, self.space, self._precision(data)), data.counts.sum()
        tolerance = largest_gap(tol, total) / total
        return SeveralStarts(loss, self.space, key, start, tolerance, self.max_steps, self.starts)

    @compiled_part
    def _conclude(self, data: Data, best: Best) -> LowRankEstimate:
        space, position, precision = self.space, best.position, self._precision(data)
        lead = (best.rival - best.value) * data.counts.sum()
        is_tied = lead < _TIE * (space.dim * space.rank) ** 0.5
        is_alone = ~best.is_confirmed & (self.starts > 1)
        status = worst(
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
        return LowRankEstimate(
            signal * share**0.5, 1 - share, status, best.steps, data.noise.code()
        )

    def _precision(self, data: Data) -> Any:
        is_large = self.space.dim >= _SINGLE_FROM and usable_rotations(data) is not None
        return jnp.float32 if is_large else jnp.result_type(float)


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
