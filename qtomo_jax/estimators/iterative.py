"""The options of the estimators that minimise a loss."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.base import BuiltInEstimator
from qtomo_jax.estimators.optimum import Optimum
from qtomo_jax.limits import check_rank
from qtomo_jax.model.data import Data
from qtomo_jax.noise.losses import Loss
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import is_traced, non_negative
from qtomo_jax.solvers.choice import as_solver


class Iterative(BuiltInEstimator):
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
        as_solver(solver)
        self.solver = solver

    def check(self, data: Data) -> None:
        if isinstance(self.rank, int):
            check_rank(self.rank, data.measurement.dim)

    def _optimum(self, misfit: Callable[[ScaledCounts], Loss], **choices: Any) -> Optimum:
        options = {"rank": self.rank, "tol": self.tol, "max_steps": self.max_steps} | choices
        return Optimum(misfit, solver=as_solver(self.solver), **options)
