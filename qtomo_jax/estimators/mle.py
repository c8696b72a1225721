"""Maximum likelihood, with or without a prior."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.errors import InputError
from qtomo_jax.estimators.adequate_rank import AdequateRank
from qtomo_jax.estimators.base import Estimate, Estimator
from qtomo_jax.estimators.iterative import Iterative
from qtomo_jax.estimators.status import Code, worst
from qtomo_jax.model.data import Data, cartesian_radius
from qtomo_jax.model.losses import NegativeLogLikelihood, NegativeLogPosterior, ScaledCounts
from qtomo_jax.numerics.packed import pack
from qtomo_jax.priors.base import Prior, check_prior
from qtomo_jax.priors.qubit import QubitPrior
from qtomo_jax.solvers import cartesian
from qtomo_jax.solvers.certificate import Objective
from qtomo_jax.solvers.implicit import frozen
from qtomo_jax.states.bloch import from_ball


class MLE(Iterative):
    """The state under which the counts are most probable.

    A qubit on Cartesian axes is solved along one curve (Schmied 2016, Section 2.2.4), unless
    `solver` or `max_steps` asks for the general solver.

    Args:
        rank: A limit on the rank. The problem is then not convex, and the fit stops at a
            stationary point instead of on the certificate. "auto" takes the lowest rank that a
            likelihood-ratio test against the full fit does not reject at the 1% level.
        prior: Maximise the likelihood times this density. `priors.Hedged()` keeps every
            eigenvalue positive. A density that is infinite at a qubit's surface gives a pure state.
        tol: The certified shortfall in log-likelihood to stop at. The default is 0.1, or 1e-6 for
            each count if that is less. Where rounding forbids it, the fit stops when it can
            gain no more, and `certified` is false.
        max_steps: The most evaluations of the likelihood; 10,000 by default.
        solver: In place of the default preconditioned L-BFGS: `ProjectedGradient()`, or any optax
            optimiser, which sees the negative log-likelihood for each count as a function of a
            real factor of ρ.
    """

    prior: Prior | None = None

    def __init__(
        self,
        *,
        rank: int | Literal["auto"] | None = None,
        prior: Prior | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        solver: Any = None,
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
        if (prior := self.prior) is None:
            return
        prior._check(dim := data.measurement.dim)
        if dim > 2 and prior._rank(dim) == dim and prior._is_singular(dim):
            raise InputError(
                f"prior: the density of {prior!r} is infinite on the whole boundary in dimension "
                f"{dim}, so there is no maximum. Use BME, or priors.Hedged()"
            )

    def fit(self, data: Data, **options: Any) -> Estimate:
        chosen = self._specialised(data)
        return super().fit(data, **options) if chosen is self else chosen.fit(data, **options)

    def _objective(self, counts: ScaledCounts) -> Objective:
        return NegativeLogLikelihood(counts)

    def _specialised(self, data: Data) -> Estimator:
        if self.rank == "auto":
            return AdequateRank(self)
        dim, prior, rank = data.measurement.dim, self.prior, self.rank
        if prior is None and cartesian_radius(data) is None:
            return self
        peaked = prior is not None and dim == 2 and prior._is_singular(dim)
        if prior is not None:
            rank = 1 if peaked else prior._rank(dim)
        invariant = prior is None or prior._is_invariant()
        density = prior
        if prior is not None and prior._is_flat(dim):
            density = None
        elif prior is not None and rank != dim:
            density = None if invariant and rank == 1 else _Weight(prior)
        on_curve = self.solver is None and self.max_steps is None and invariant
        on_curve = on_curve and cartesian_radius(data) is not None
        if on_curve and isinstance(density, Prior):
            density = QubitPrior(density)
        concave = prior is not None and prior._is_log_concave(dim) and not on_curve
        return _Maximum(self, None if rank == dim else rank, density, concave, on_curve, peaked)

    def _is_covariant(self) -> bool:
        return self.prior is None or self.prior._is_invariant()


class _Weight(eqx.Module):
    """A density on states of lower rank, relative to their induced measure."""

    prior: Prior

    def log_density(self, rho: Array) -> Array:
        return self.prior._log_weight(rho)


class _Maximum(Iterative):
    """`MLE` once its prior and its measurement are known."""

    density: Any = None
    concave: bool = eqx.field(default=False, static=True)
    on_curve: bool = eqx.field(default=False, static=True)
    peaked: bool = eqx.field(default=False, static=True)

    def __init__(
        self, mle: MLE, rank: int | None, density: Any, concave: bool, on_curve: bool, peaked: bool
    ) -> None:
        self.rank, self.tol, self.max_steps, self.solver = rank, mle.tol, mle.max_steps, mle.solver
        self.density, self.concave, self.on_curve, self.peaked = density, concave, on_curve, peaked

    def _objective(self, counts: ScaledCounts) -> Objective:
        if self.density is None:
            return NegativeLogLikelihood(counts)
        return NegativeLogPosterior(counts, self.density)

    def _is_convex(self, counts: ScaledCounts) -> Any:
        # Whitening is not affine on the states, so it spoils a prior's concavity.
        return self.density is None or (self.concave and counts.multinomial)

    def fit(self, data: Data, **options: Any) -> Estimate:
        if not self.on_curve:
            return super().fit(data, **options)
        axes = frozen(cartesian.Axes.of(data.counts, cartesian_radius(data)))
        if self.density is None:
            vector, ambiguous = cartesian.most_likely(axes, pure=self.rank == 1)
        else:
            vector, ambiguous = cartesian.most_probable(
                axes, frozen(self.density).radial_log_density
            )
        if self.peaked:
            # Schmied's rule. It includes the six axial states, whose maximum is in fact unique.
            ambiguous |= ((axes.direct == 0).sum() > 1) & (abs(axes.direct).max() <= axes.radius)
        sigma = pack(from_ball(vector))
        status = worst((ambiguous, Code.NOT_UNIQUE))
        return self._conclude(ScaledCounts(data), sigma, None, status, jnp.int32(0))
