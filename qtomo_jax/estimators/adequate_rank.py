"""Maximum likelihood at the lowest rank that the counts do not reject."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import chdtri

from qtomo_jax.estimators.optimum import Optimum
from qtomo_jax.model.status import worst
from qtomo_jax.solvers.problem import Problem, Solution
from qtomo_jax.spaces.states import States

SIGNIFICANCE = 0.01
_Trial = tuple[Array, Array, Array, Array]  # a rank, its fit, the worst status so far, and steps


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class AdequateRank(Optimum):
    """Rank r stands unless it adds more to the full fit's deviance than χ² on (d − r)² allows."""

    def solve(self, problem: Problem) -> Solution:
        loss, dim, solve = problem.loss, problem.space.dim, super().solve
        full = solve(problem)
        limits = jnp.asarray(chdtri((dim - np.arange(dim)) ** 2, SIGNIFICANCE))
        best = loss(full.sigma)

        def rejected(trial: _Trial) -> Array:
            rank, sigma = trial[:2]
            return (rank == 0) | (2 * loss.counts.total * (loss(sigma) - best) > limits[rank])

        def next_rank(trial: _Trial) -> _Trial:
            rank = trial[0] + 1
            space = States(tuple(problem.data.measurement.dims), dim, columns=rank)
            end = solve(
                dataclasses.replace(problem, space=space, start=space.truncated(full.sigma))
            )
            # A rank that is rejected on an unfinished fit leaves the choice in doubt.
            return rank, end.sigma, worst((True, trial[2]), (True, end.code)).code, end.steps

        trial = jax.lax.while_loop(
            lambda trial: rejected(trial) & (trial[0] < dim - 1),
            next_rank,
            (jnp.int32(0), full.sigma, full.code, jnp.int32(0)),
        )
        sigma = jnp.where(rejected(trial), full.sigma, trial[1])
        return Solution(sigma, trial[2], full.steps + trial[3])
