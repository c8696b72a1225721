"""The one place where a solver is chosen."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from qtomo_jax.errors import InputError
from qtomo_jax.model.status import Code
from qtomo_jax.solvers import newton
from qtomo_jax.solvers.lbfgs import LBFGS
from qtomo_jax.solvers.optax_solver import OptaxSolver
from qtomo_jax.solvers.problem import Problem, Solution, Solver
from qtomo_jax.solvers.qubit_curve import QubitCurve, cartesian_radius


class Optimiser(Protocol):
    """Any optimiser of optax."""

    @property
    def init(self) -> Callable[..., object]: ...
    @property
    def update(self) -> Callable[..., object]: ...


def as_solver(solver: Any) -> Solver | None:
    """What a caller gave as `solver=`."""
    if hasattr(solver, "init") and hasattr(solver, "update"):
        return OptaxSolver(solver)
    if solver is not None and not isinstance(solver, Solver):
        raise InputError(
            f"solver: expected an optax optimiser, ProjectedGradient() or None, got {solver!r}"
        )
    return solver


def choose_solver(problem: Problem, wanted: Solver | None, *, first_pass: bool = False) -> Solver:
    """A `first_pass` leaves the rare hard fit unfinished, which makes a smaller program."""
    # Where there are several local maxima, only the curve finds the best for certain.
    convex = problem.space.is_convex() and problem.loss.is_convex()
    on_curve = problem.radial is not None and cartesian_radius(problem.data) is not None
    if on_curve and (wanted is None or not convex):
        return QubitCurve()
    if wanted is not None:
        return wanted
    dim = problem.space.dim
    if dim > newton.LARGEST_DIMENSION:
        return LBFGS(is_final=not first_pass)
    # About as many steps as all of Newton's would cost.
    quick = LBFGS(patience=min(500 + 4 * dim**2, 8000), is_final=False)
    return quick if first_pass else Relay(quick, newton.Newton())


class Relay(Solver):
    """One solver, and then another from where it stopped if it has not converged."""

    first: Solver
    second: Solver

    def solve(self, problem: Problem) -> Solution:
        early = self.first.solve(problem)
        wanted = (early.code != Code.CONVERGED) & (early.steps < problem.max_steps)
        # With no steps allowed, a lane that has converged keeps no other waiting.
        limit = jnp.where(wanted, problem.max_steps - early.steps, 0)
        start = jnp.where(jnp.isfinite(early.sigma).all(), early.sigma, problem.start)
        late = self.second.solve(dataclasses.replace(problem, start=start, step_limit=limit))
        late = late._replace(steps=early.steps + late.steps)
        return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), late, early)
