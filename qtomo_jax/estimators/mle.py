"""Maximum likelihood: plain, with a prior, or at the lowest rank that the counts do not reject."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import chdtri

from qtomo_jax.errors import InputError
from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.optimum import Iterative, Optimum
from qtomo_jax.measurements.base import check_of_states
from qtomo_jax.model.data import Data, statistical_weight
from qtomo_jax.model.status import worst
from qtomo_jax.noise.losses import NegativeLogLikelihood
from qtomo_jax.priors.base import Prior, check_prior, density_of
from qtomo_jax.priors.density import Density, QubitPrior
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.runtime.staging import while_loop
from qtomo_jax.solvers.choice import Optimiser
from qtomo_jax.solvers.problem import Problem, Radial, Solution, Solver
from qtomo_jax.spaces.states import States

SIGNIFICANCE = 0.01
_Trial = tuple[Array, Array, Array, Array]  # a rank, its fit, the worst status so far, and steps


class MLE(Iterative):
    """The state under which the counts are most probable.

    A qubit on Cartesian axes is solved along one curve (Schmied 2016, Section 2.2.4). `tol`,
    `max_steps` and `solver` change how the estimate is found, and never which estimate is meant.

    Args:
        rank: A limit on the rank, which for a channel is the number of its Kraus operators. The
            problem is then not convex, and the fit stops at a stationary point instead of on the
            certificate. For a state, "auto" takes the lowest rank that a likelihood-ratio test
            against the full fit does not reject at the 1% level. Frequencies are taken to be
            as precise as 100,000 counts.
        prior: Maximise the likelihood times this density. `priors.Hedged()` keeps every eigenvalue
            positive. A density that is infinite at a qubit's surface gives a pure state.
        tol: The certified shortfall in log-likelihood to stop at. The default is 0.1, or 1e-6 for
            each count if that is less. Where rounding forbids it, the fit stops when it can gain no
            more, and `certified` is false.
        max_steps: The most evaluations of the likelihood; 10,000 by default.
        solver: In place of the default: `ProjectedGradient()`, or any optax optimiser, which sees
            the negative log-likelihood for each count as a function of a real factor of ρ. Where a
            qubit's problem has several local maxima, the curve is used all the same.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> qtomo.estimate(data, qtomo.MLE(tol=1e-6)).rho.real.diagonal().round(3).tolist()
    [0.8, 0.2]
    """

    prior: Prior | None = None

    def __init__(
        self,
        *,
        rank: int | Literal["auto"] | None = None,
        prior: Prior | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        solver: Solver | Optimiser | None = None,
    ) -> None:
        if isinstance(rank, str) and (rank != "auto" or solver is not None):
            raise InputError(
                f'rank: expected a whole number, or "auto" with the default solver; got {rank!r}'
            )
        fixed = None if isinstance(rank, str) else rank
        super().__init__(rank=fixed, tol=tol, max_steps=max_steps, solver=solver)
        if prior is not None:
            check_prior(prior)
            if rank is not None:
                raise InputError("rank: a prior sets the rank; use priors.Induced(rank)")
        self.prior = prior
        if fixed is None:
            self.rank = rank  # pyright: ignore[reportAttributeAccessIssue]

    def check(self, data: Data) -> None:
        super().check(data)
        if self.rank == "auto":
            check_of_states(data.measurement, 'rank="auto"')
        if self.prior is None:
            return
        check_of_states(data.measurement, "a prior")
        density = density_of(self.prior, dim := data.measurement.dim)
        if dim > 2 and density.rank == dim and density.singular:
            raise InputError(
                f"prior: the density of {self.prior!r} is infinite on the whole boundary in "
                f"dimension {dim}, so there is no maximum. Use BME, or priors.Hedged()"
            )

    def method_for(self, data: Data) -> Method:
        if self.rank == "auto":
            return AdequateRank(NegativeLogLikelihood, None, self.tol, self.max_steps, None)
        dim = data.measurement.dim
        if self.prior is None:
            radial = Radial(None, self.rank == 1, False) if dim == 2 else None
            return self._optimum(NegativeLogLikelihood, radial=radial)
        density = density_of(self.prior, dim)
        peaked = dim == 2 and density.singular
        rank = 1 if peaked else density.rank
        prior: Any = density if rank == dim else _Weight(density)
        if density.is_flat or (density.invariant and rank == 1):
            prior = None
        radial = None
        if dim == 2 and density.invariant:
            # In this form, all the library's priors of a qubit share one compiled program.
            prior = None if prior is None else QubitPrior(density)
            radial = Radial(prior, rank == 1, peaked)
        return self._optimum(
            NegativeLogLikelihood,
            rank=None if rank == dim else rank,
            prior=prior,
            concave=prior is not None and density.log_concave,
            covariant=density.invariant,
            radial=radial,
        )


class _Weight(eqx.Module):
    """A density on states of lower rank, relative to their induced measure."""

    density: Density

    def log_density(self, rho: Array) -> Array:
        return self.density.log_weight(rho)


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
    excess = 2 * statistical_weight(problem.data) * (loss(sigma) - loss(full.sigma))
    return (rank == 0) | (excess > limits[rank])
