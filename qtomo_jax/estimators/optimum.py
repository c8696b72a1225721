"""The estimators that minimise a loss: state the problem, solve it, and conclude."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.base import BuiltInEstimator, Method
from qtomo_jax.limits import check_rank
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.data import Data, replace
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import Code, Status
from qtomo_jax.noise.losses import Loss, Penalised
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import Numeric, constant, non_negative
from qtomo_jax.numerics.packed import pack
from qtomo_jax.runtime.batching import chunk_size
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.solvers.choice import Optimiser, as_solver, choose_solver
from qtomo_jax.solvers.problem import DEFAULT_MAX_STEPS, Problem, Radial, Solution, Solver
from qtomo_jax.spaces.choice import space_for
from qtomo_jax.spaces.face import differentiable
from qtomo_jax.states.convert import Rho

_DEFAULT_GAP, _DEFAULT_GAP_PER_COUNT = 0.1, 1e-6
_DEFAULT_DISTANCE, _FEW_COUNTS = 1e-3, 30
_STATIC = {"static": True}


# A plain dataclass, since one is built for every fit and a module takes ten times as long.
@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Optimum(Method):
    """The matrix of least loss.

    Attributes:
        misfit: The loss for counted events. The noise model has the last word.
        prior: Anything with a `log_density`, which is subtracted from the loss.
        concave: Whether that is concave.
        radial: Set where a qubit's curve would solve the problem.
        is_first_pass: Whether hard fits are left unfinished.
    """

    misfit: Callable[[ScaledCounts], Loss] = dataclasses.field(metadata=_STATIC)
    rank: int | None = dataclasses.field(metadata=_STATIC)
    tol: Numeric
    max_steps: Numeric
    solver: Solver | None
    prior: Any = None
    concave: bool = dataclasses.field(default=False, metadata=_STATIC)
    covariant: bool = dataclasses.field(default=True, metadata=_STATIC)
    radial: Radial | None = None
    is_first_pass: bool = dataclasses.field(default=False, metadata=_STATIC)

    def fit(
        self, data: Data, *, start: Rho | None = None, tilt: Rho | None = None, **options: Any
    ) -> Estimate:
        """With a `tilt` H, the log-likelihood has tr(Hρ) added to it."""

        def under(noise: Any) -> Estimate:
            problem = self.problem(replace(data, noise=noise), start, tilt)
            return self._conclude(problem, self.solve(constant(problem)))

        return data.noise.decide(under)

    @compiled_part
    def problem(self, data: Data, start: Rho | None = None, tilt: Rho | None = None) -> Problem:
        counts = data.noise.scaled(data, as_frame(data.measurement))
        loss = data.noise.loss(counts, self.misfit)
        if self.prior is not None or tilt is not None:
            loss = Penalised(counts, loss, self.prior, tilt, self.concave)
        space, radial = (
            space_for(data.measurement, self.rank),
            self.radial if tilt is None else None,
        )
        loss = space.constrained(loss)
        first = space.start(constant(loss), constant(start))
        tolerance = largest_gap(self.tol, counts.total) / counts.total
        # A gap of 0.1 hardly pins down a direction on which the counts say little.
        aim = tolerance
        if self.tol is None:
            curvature = constant(counts).least_curvature()
            # With only a few counts, the curvature may fall far below its mean.
            curvature *= jnp.minimum(1, curvature * counts.total / _FEW_COUNTS)
            aim = jnp.fmin(tolerance, _DEFAULT_DISTANCE * curvature)
        limits = tolerance, aim, constant(counts).resolution(), self.max_steps
        return Problem(data, loss, space, *limits, first, start is not None, radial)

    def solve(self, problem: Problem) -> Solution:
        return choose_solver(problem, self.solver, first_pass=self.is_first_pass).solve(problem)

    @compiled_part
    def _conclude(self, problem: Problem, solution: Solution) -> Estimate:
        """The estimate at an optimum, with its certificate and its derivatives."""
        loss, space, (sigma, code, steps, gap) = problem.loss, problem.space, solution
        if not loss.is_convex():
            gap = jnp.full((), jnp.inf, float)
        elif gap is None:
            fixed = constant(problem)
            gap = space.gap(fixed.loss, fixed.evaluate(sigma)) + fixed.loss.rounding(sigma)
        shortfall = loss.counts.total * gap
        certified = shortfall <= largest_gap(self.tol, loss.counts.total)
        rho = loss.state(differentiable(loss, space, sigma))
        return Estimate(rho, Status(code), shortfall, certified, steps)

    def cost(self, data: Data) -> float:
        return super().cost(data) * unknown_of(data.measurement).difficulty

    def lanes(self, data: Data) -> int:
        hessian = 0 if self.is_first_pass else data.measurement.dim**4 // 32
        return chunk_size(max(math.prod(data.measurement.shape), hessian))

    def is_covariant(self) -> bool:
        return self.covariant

    def assumes_rank(self, data: Data) -> bool:
        is_limited = self.rank is not None and self.rank < data.measurement.dim
        return is_limited and not (self.radial and self.radial.peaked)

    def first_pass(self, data: Data) -> Method:
        return self if self.solver is not None else dataclasses.replace(self, is_first_pass=True)

    def left_unfinished(self, fit: Estimate) -> Bool[np.ndarray, "*batch"] | None:
        codes = np.asarray(fit.status.code)
        if self.solver is not None or not np.count_nonzero(codes):
            return None
        steps, certified = np.asarray(fit.steps), np.asarray(fit.certified)
        # "Not unique" may stand over a fit that was also cut short.
        hidden = (codes == Code.NOT_UNIQUE) & ~certified & (steps > 0)
        unfinished = np.isin(codes, (Code.STEP_LIMIT, Code.PRECISION_LIMIT)) | hidden
        return unfinished & (steps < (self.max_steps or DEFAULT_MAX_STEPS))

    def fitted_rank(self, data: Data, rho: Rho) -> tuple[Int[Array, ""], int]:
        def under(noise: Any) -> Array:
            problem = self.problem(replace(data, noise=noise))
            sigma = problem.loss.variable(pack(rho)) * problem.loss.counts.signal_share()
            return problem.space.rank_at(problem.loss, sigma)

        return data.noise.decide(under), self.rank or len(rho)


def largest_gap(tol: Numeric, total: Array) -> Array:
    """The shortfall in log-likelihood that is good enough, for so many counts."""
    if tol is None:
        return jnp.minimum(_DEFAULT_GAP, _DEFAULT_GAP_PER_COUNT * total)
    return constant(jnp.asarray(tol, float))


class Iterative(BuiltInEstimator):
    fits_channels: ClassVar[bool] = True

    rank: int | None = eqx.field(default=None, static=True)
    tol: Float[np.ndarray, ""] | None = None
    max_steps: Int[np.ndarray, ""] | None = None
    solver: Any = eqx.field(default=None, static=True)

    def __init__(
        self,
        *,
        rank: int | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        solver: Solver | Optimiser | None = None,
    ) -> None:
        self.rank = None if rank is None else whole_number("rank", rank)
        self.tol = checked_tolerance(tol)
        self.max_steps = None if max_steps is None else checked_steps(max_steps)
        as_solver(solver)
        self.solver = solver

    def check(self, data: Data) -> None:
        if isinstance(self.rank, int):
            check_rank(self.rank, data.measurement.dim)
            unknown_of(data.measurement).check_rank(self.rank)

    def _optimum(self, misfit: Callable[[ScaledCounts], Loss], **choices: Any) -> Optimum:
        options = {"rank": self.rank, "tol": self.tol, "max_steps": self.max_steps} | choices
        return Optimum(misfit, solver=as_solver(self.solver), **options)


def checked_tolerance(tol: float | None) -> Any:
    array = None if tol is None else non_negative("tol", tol)
    if array is not None and array.shape:
        raise InputError(f"tol: expected one number, got shape {array.shape}")
    return array


def checked_steps(max_steps: int) -> Any:
    if is_traced(max_steps):
        return max_steps
    return np.asarray(min(whole_number("max_steps", max_steps), 2**30), np.int32)
