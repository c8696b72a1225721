"""The minimum Fisher-information distance of Schmied 2016, Section 2.2.5."""

from typing import Any

from qtomo_jax.estimators.base import Estimate
from qtomo_jax.estimators.iterative import Iterative
from qtomo_jax.estimators.status import Code, worst
from qtomo_jax.model.data import Data, cartesian_radius
from qtomo_jax.model.losses import ScaledCounts, WeightedSquares
from qtomo_jax.solvers import cartesian
from qtomo_jax.solvers.certificate import Objective
from qtomo_jax.states.bloch import from_ball


class FisherDistance(Iterative):
    """The state nearest to the frequencies, in units of their estimated errors.

    It minimises Σ (count − mean)²/count. For a qubit on Cartesian axes, an axis whose counts all
    agree has no error and is met exactly; if no state can meet it, the status is "invalid". For
    other measurements, or with any of `rank`, `max_steps` and `solver`, a count below one has the
    variance of one.
    """

    def _objective(self, counts: ScaledCounts) -> Objective:
        return WeightedSquares(counts, counts.frequencies.clip(1 / counts.total))

    def fit(self, data: Data, **options: Any) -> Estimate:
        radius = cartesian_radius(data)
        if radius is None or any(x is not None for x in (self.rank, self.max_steps, self.solver)):
            return super().fit(data, **options)
        axes = cartesian.Axes.of(data.counts, radius)
        vector, impossible = cartesian.nearest_in_fisher_distance(axes)
        return Estimate(from_ball(vector), worst((impossible, Code.INVALID)))

    def _is_covariant(self) -> bool:
        return True
