"""Maximum likelihood at the lowest rank that the counts do not reject."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import chdtri

from qtomo_jax.estimators.optimum import Optimum
from qtomo_jax.model.status import worst
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.runtime.staging import while_loop
from qtomo_jax.solvers.problem import Problem, Solution
from qtomo_jax.spaces.states import States

SIGNIFICANCE = 0.01
_Trial = tuple[Array, Array, Array, Array]  # a rank, its fit, the worst status so far, and steps


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class AdequateRank(Optimum):
    """Rank r stands unless it adds more to the full fit's deviance than χ² on (d − r)² allows."""

    def solve(self, problem: Problem) -> Solution:
        solve = super().solve
        full = solve(problem)

        def next_rank(trial: _Trial) -> _Trial:
            end = solve(_at_rank(problem, full, rank := trial[0] + 1))
            # A rank that is rejected on an unfinished fit leaves the choice in doubt.
            return rank, end.sigma, worst((True, trial[2]), (True, end.code)).code, end.steps

        trial = while_loop(
            lambda trial: _is_rejected(problem, full, trial) & (trial[0] < problem.space.dim - 1),
            next_rank,
            (jnp.int32(0), full.sigma, full.code, jnp.int32(0)),
        )
        sigma = jnp.where(_is_rejected(problem, full, trial), full.sigma, trial[1])
        return Solution(sigma, trial[2], full.steps + trial[3])


@compiled_part
def _at_rank(problem: Problem, full: Solution, rank: Array) -> Problem:
    space = States(tuple(problem.data.measurement.dims), problem.space.dim, columns=rank)
    return dataclasses.replace(problem, space=space, start=space.truncated(full.sigma))


@compiled_part
def _is_rejected(problem: Problem, full: Solution, trial: _Trial) -> Array:
    (rank, sigma, _, _), loss, dim = trial, problem.loss, problem.space.dim
    limits = jnp.asarray(chdtri((dim - np.arange(dim)) ** 2, SIGNIFICANCE))
    return (rank == 0) | (2 * loss.counts.total * (loss(sigma) - loss(full.sigma)) > limits[rank])
