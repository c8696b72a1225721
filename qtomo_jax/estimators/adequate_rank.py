"""Maximum likelihood at the lowest rank that the counts do not reject."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import chdtri

from qtomo_jax.estimators.base import Estimate
from qtomo_jax.estimators.iterative import Iterative, truncated
from qtomo_jax.estimators.status import Code, worst
from qtomo_jax.model.data import Data
from qtomo_jax.model.losses import NegativeLogLikelihood, ScaledCounts
from qtomo_jax.solvers import lbfgs
from qtomo_jax.solvers.certificate import Objective, Progress
from qtomo_jax.solvers.implicit import frozen
from qtomo_jax.states.convert import Rho

SIGNIFICANCE = 0.01


class AdequateRank(Iterative):
    """Rank r stands unless it adds more to the full fit's deviance than χ² on (d − r)² allows."""

    def __init__(self, options: Iterative) -> None:
        self.rank, self.tol, self.max_steps, self.solver = (
            None,
            options.tol,
            options.max_steps,
            None,
        )

    def _objective(self, counts: ScaledCounts) -> Objective:
        return NegativeLogLikelihood(counts)

    def _is_covariant(self) -> bool:
        return True

    def fit(self, data: Data, *, start: Rho | None = None, **options: Any) -> Estimate:
        counts, dim = ScaledCounts(data), data.measurement.dim
        objective = frozen(self._loss(counts))
        full, stopping = self._solve(data, counts, start)
        limits = jnp.asarray(chdtri((dim - np.arange(dim)) ** 2, SIGNIFICANCE))
        best = objective(full.point.sigma)
        limited = stopping._replace(certifiable=False)

        def rejected(trial: tuple[Array, Progress]) -> Array:
            rank, end = trial
            excess = 2 * counts.total * (objective(end.point.sigma) - best)
            return (rank == 0) | (excess > limits[rank])

        def next_rank(trial: tuple[Array, Progress]) -> tuple[Array, Progress]:
            rank = trial[0] + 1
            sigma = truncated(full.point.sigma, rank)
            return rank, lbfgs.minimise(objective, sigma, dim, limited, columns=rank)

        trial = jax.lax.while_loop(
            lambda trial: rejected(trial) & (trial[0] < dim - 1), next_rank, (jnp.int32(0), full)
        )
        sigma = jnp.where(rejected(trial), full.point.sigma, trial[1].point.sigma)
        converged = stopping.converged(full) & (rejected(trial) | limited.converged(trial[1]))
        status = worst((~converged, Code.STEP_LIMIT))
        return self._conclude(counts, sigma, None, status, full.steps + trial[1].steps)
