"""The options of the estimators that minimise a loss."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.base import BuiltInEstimator
from qtomo_jax.estimators.optimum import Optimum
from qtomo_jax.limits import check_rank
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.model.data import Data
from qtomo_jax.noise.losses import Loss
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import non_negative
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.solvers.choice import Optimiser, as_solver
from qtomo_jax.solvers.problem import Solver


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
