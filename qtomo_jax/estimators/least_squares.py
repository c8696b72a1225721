"""The estimators that minimise a sum of squares: χ², and the Fisher-information distance."""

from __future__ import annotations

from typing import Any

import equinox as eqx

from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.optimum import Iterative
from qtomo_jax.model.data import Data
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import Code, worst
from qtomo_jax.noise.losses import HalfChiSquared, Loss, WeightedSquares
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.solvers.qubit_curve import Axes, cartesian_radius, nearest_in_fisher_distance
from qtomo_jax.states.bloch import from_ball


class LeastSquares(Iterative):
    """The state of least χ² = Σ (count − mean)²/mean. It is more biased than `MLE`.

    Args:
        rank: A limit on the rank, as in `MLE`.
        tol: The certified shortfall in χ²/2 at which to stop, as in `MLE`.
        max_steps: The most evaluations of the loss; 10,000 by default.
        solver: A solver other than the default: `ProjectedGradient()` or any optax optimiser.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> qtomo.estimate(data, qtomo.LeastSquares()).rho.real.diagonal().round(2).tolist()
    [0.8, 0.2]
    """

    def method_for(self, data: Data) -> Method:
        return self._optimum(HalfChiSquared)


class FisherDistance(Iterative):
    """The state nearest to the frequencies, in units of their estimated errors.

    It minimises Σ (count − mean)²/count, where a count below one has the variance of one. For a
    qubit on Cartesian axes it is Schmied's estimate, unless the rank is limited to one: an axis
    whose counts all agree has no error and is met exactly, and if no state can meet it the status
    is "invalid". That case is solved along one curve, whatever the `solver`.

    Args:
        rank: A limit on the rank, as in `MLE`.
        tol: The certified shortfall in half the sum of squares at which to stop, as in `MLE`.
        max_steps: The most evaluations of the loss; 10,000 by default.
        solver: A solver other than the default: `ProjectedGradient()` or any optax optimiser.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> qtomo.estimate(data, qtomo.FisherDistance()).rho.real.diagonal().round(3).tolist()
    [0.8, 0.2]
    """

    def method_for(self, data: Data) -> Method:
        if self.rank == 1 or cartesian_radius(data) is None:
            return self._optimum(_observed_squares)
        return _OnCurve(self.max_steps)


def _observed_squares(counts: ScaledCounts) -> Loss:
    return WeightedSquares(counts, counts.frequencies.clip(1 / counts.total))


class _OnCurve(eqx.Module, Method):
    max_steps: Numeric

    @compiled_part
    def fit(self, data: Data, **options: Any) -> Estimate:
        axes = Axes.of(data, self.max_steps)
        vector, impossible = nearest_in_fisher_distance(axes)
        steps, short = axes.steps(~axes.is_inside())
        status = worst((short, Code.STEP_LIMIT), (impossible, Code.INVALID))
        return Estimate(from_ball(vector), status, steps=steps)

    def is_covariant(self) -> bool:
        return True
