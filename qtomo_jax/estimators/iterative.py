"""What the estimators that minimise a loss share: their options, their start and their run."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.base import Estimate, Estimator
from qtomo_jax.estimators.status import Code, Status, worst
from qtomo_jax.limits import check_rank
from qtomo_jax.measurements.frame import Frame, as_frame
from qtomo_jax.model.data import Data
from qtomo_jax.model.losses import ScaledCounts, WeightedSquares
from qtomo_jax.numerics.arrays import Flag, is_traced, non_negative, select
from qtomo_jax.numerics.hermitian import compose, simplex_shift
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import Packed, generic, pack, unpack
from qtomo_jax.numerics.precision import epsilon
from qtomo_jax.solvers import first_order, lbfgs, projected_gradient
from qtomo_jax.solvers.certificate import Objective, Progress, Stopping, evaluate, gap
from qtomo_jax.solvers.implicit import differentiable, frozen
from qtomo_jax.states.convert import Rho

DEFAULT_GAP = 0.1
DEFAULT_GAP_PER_COUNT = 1e-6
DEFAULT_MAX_STEPS = 10_000
_MOST_NOISE = 0.05


class Iterative(Estimator):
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
        solver: Any = None,
    ) -> None:
        self.rank = None if rank is None else whole_number("rank", rank)
        self.tol = None if tol is None else non_negative("tol", tol)
        if self.tol is not None and self.tol.shape:
            raise InputError(f"tol: expected one number, got shape {self.tol.shape}")
        if max_steps is None or is_traced(max_steps):
            self.max_steps = max_steps  # pyright: ignore[reportAttributeAccessIssue]
        else:
            self.max_steps = np.asarray(min(whole_number("max_steps", max_steps), 2**30), np.int32)
        is_optax = hasattr(solver, "init") and hasattr(solver, "update")
        if not (is_optax or isinstance(solver, projected_gradient.ProjectedGradient | None)):
            raise InputError(
                f"solver: expected an optax optimiser, ProjectedGradient() or None, got {solver!r}"
            )
        self.solver = solver

    @abc.abstractmethod
    def _objective(self, counts: ScaledCounts) -> Objective: ...

    def _loss(self, counts: ScaledCounts) -> Objective:
        """For Gaussian noise, the likelihood and every χ² are the same weighted squares."""
        if counts.gaussian:
            return WeightedSquares(counts, jnp.where(counts.measured, counts.exposure / 2, 1e-9))
        return self._objective(counts)

    def check(self, data: Data) -> None:
        if isinstance(self.rank, int):
            check_rank(self.rank, data.measurement.dim)

    def fit(self, data: Data, *, start: Rho | None = None, **options: Any) -> Estimate:
        counts = ScaledCounts(data)
        end, stopping = self._solve(data, counts, start)
        status = worst((~stopping.converged(end), Code.STEP_LIMIT))
        known_gap = end.error if stopping.certifiable else None
        return self._conclude(counts, end.point.sigma, known_gap, status, end.steps)

    def _solve(
        self, data: Data, counts: ScaledCounts, start: Rho | None
    ) -> tuple[Progress, Stopping]:
        frame = as_frame(data.measurement)
        rank = self.rank or frame.dim
        objective, counts, frame, start = frozen((self._loss(counts), counts, frame, start))
        if start is None:
            sigma = _cold_start(frame, counts)
        else:
            sigma = _warm_start(objective, counts.variable(pack(start)))
        if rank < frame.dim:
            sigma = truncated(sigma, rank)
        stopping = Stopping(
            jnp.maximum(self._tolerance(counts.total) / counts.total, 2 * epsilon()),
            counts.resolution,
            jnp.int32(DEFAULT_MAX_STEPS if self.max_steps is None else self.max_steps),
            certifiable=rank == frame.dim,
        )
        if self.solver is None:
            return lbfgs.minimise(objective, sigma, rank, stopping), stopping
        if isinstance(self.solver, projected_gradient.ProjectedGradient):
            return projected_gradient.minimise(objective, sigma, rank, stopping), stopping
        return first_order.minimise(objective, sigma, rank, stopping, self.solver), stopping

    def _conclude(
        self, counts: ScaledCounts, sigma: Packed, bound: Array | None, status: Status, steps: Array
    ) -> Estimate:
        """The estimate at an optimum, with its certificate and its derivatives."""
        objective = self._loss(counts)
        if bound is None:
            bound = gap(frozen(objective), evaluate(frozen(objective), sigma))
        shortfall = select(self._is_convex(counts), counts.total * bound, jnp.full((), jnp.inf))
        rho = counts.state(differentiable(objective, sigma, self.rank or len(sigma)))
        return Estimate(rho, status, shortfall, shortfall <= self._tolerance(counts.total), steps)

    def _is_convex(self, counts: ScaledCounts) -> Flag:
        return True

    def _tolerance(self, total: Array) -> Array:
        if self.tol is None:
            return jnp.minimum(DEFAULT_GAP, DEFAULT_GAP_PER_COUNT * total)
        return frozen(jnp.asarray(self.tol, float))


def _cold_start(frame: Frame, counts: ScaledCounts) -> Packed:
    """Projected linear inversion, with about as much white noise as the counts have shot noise."""
    values = counts.frequencies / jnp.where(counts.measured, counts.exposure, 1)
    if counts.offset is not None:
        values -= counts.offset
    matrix = counts.variable(frame.rough_inverse(values, counts.measured))
    return _with_noise(_projected(matrix), 0.3 * frame.dim / jnp.sqrt(counts.total))


def _warm_start(objective: Objective, sigma: Packed) -> Packed:
    """The caller's state, with the more noise the worse it fits: a lost rank never comes back."""
    sigma = _projected(sigma)
    return _with_noise(sigma, 0.1 * gap(objective, evaluate(objective, sigma)))


def _projected(matrix: Packed) -> Packed:
    spectrum, vectors = eigh(unpack(matrix))
    return pack(compose((spectrum - simplex_shift(spectrum)).clip(0), vectors))


def _with_noise(sigma: Packed, amount: Array) -> Packed:
    amount = jnp.fmin(amount, _MOST_NOISE)
    return (1 - amount) * sigma + amount * jnp.eye(len(sigma)) / len(sigma)


def truncated(sigma: Packed, rank: int | Array) -> Packed:
    """The leading part of σ, tilted a little so that symmetric counts do not start on a saddle."""
    dim = len(sigma)
    spectrum, vectors = eigh(unpack(sigma))
    kept = jnp.arange(dim) >= dim - rank
    tilt = 0.1 * jnp.where(kept, 0, spectrum).sum() * unpack(generic(dim)) / dim**0.5
    matrix = pack(compose(jnp.where(kept, spectrum, 0), vectors + tilt))
    return matrix / jnp.trace(matrix)
