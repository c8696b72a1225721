"""Whether a solver has found the optimum, was cut short, or was stopped by rounding."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from qtomo_jax.model.status import Code
from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.precision import is_single
from qtomo_jax.solvers.problem import Problem, Solution
from qtomo_jax.solvers.rounds import Progress, Rounds
from qtomo_jax.spaces.base import Point

# A fit that may be further than this from the optimum, in trace distance, has not converged.
FAR = 3e-3
# A shortfall in log-likelihood that no statistical test could notice.
_HARMLESS_GAP = 0.1


def verdict(
    problem: Problem,
    point: Point,
    error: Scalar,
    steps: Array,
    ended: Bool[Array, ""],
    distance: Callable[[Bool[Array, ""]], Scalar | float],
) -> Solution:
    """`ended` says that no more steps were of use. `distance` may be told that the error was met.

    In float64 a small gap settles the matter. In float32 it cannot: rounding may hide a setting
    with few shots beside one with many, and the state is then far off at no visible cost.
    """
    bound = error + problem.loss.rounding(point.sigma)
    met = bound <= jnp.where(steps < problem.max_steps, problem.aim, problem.tolerance)
    near = distance(met) <= FAR
    if not is_single():
        near |= met | (bound * problem.loss.counts.total <= _HARMLESS_GAP)
    code = jnp.where(near, Code.CONVERGED, Code.PRECISION_LIMIT)
    code = jnp.where(ended | met, code, Code.STEP_LIMIT).astype(jnp.int32)
    return Solution(point.sigma, code, steps, bound if problem.space.is_convex() else None)


def first_order_verdict(rounds: Rounds, end: Progress, *, final: bool = True) -> Solution:
    """Unless it is `final`, a doubtful fit in float64 is left for the next solver to judge."""
    problem, counts = rounds.problem, rounds.problem.loss.counts

    def distance(met: Bool[Array, ""]) -> Scalar | float:
        if not (final or is_single()):
            return jnp.inf
        # What the caller's own tolerance allows is not the fault of rounding.
        residual = jnp.where(met, 0, end.error + problem.space.stationarity(end.point))
        return counts.sensitivity(end.point.sigma) * (residual + counts.least_rounding())

    return verdict(problem, end.point, end.error, end.steps, rounds.has_ended(end), distance)
