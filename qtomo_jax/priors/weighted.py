"""A prior times a weight."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.hermitian import on_positive, trace_function
from qtomo_jax.priors.base import BuiltInPrior, Prior, check_prior, density_of, draw
from qtomo_jax.priors.density import Density
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.runtime.tracing import trace_on_states
from qtomo_jax.states.convert import Rho

_LEAST_PROPOSALS = 256
_MOST_ROUNDS = 2000


class _Reweighted(BuiltInPrior):
    prior: Prior

    def __check_init__(self) -> None:
        check_prior(self.prior)


class EntropyWeighted(_Reweighted):
    """Another prior times the von Neumann entropy, which favours mixed states (Schmied 2016).

    Args:
        prior: The prior to be weighted.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> prior = qtomo.priors.EntropyWeighted(qtomo.priors.HilbertSchmidt())
    >>> bool(prior.log_density(np.eye(2) / 2) > prior.log_density(np.diag([0.9, 0.1])))
    True
    """

    def in_dimension(self, dim: int) -> Density:
        base = density_of(self.prior, dim)
        if base.rank == 1:
            raise InputError("prior: pure states have no entropy to be weighted by")
        powers = base.qubit_powers
        return dataclasses.replace(
            base,
            weights=(*base.weights, _log_entropy),
            # The entropy vanishes on the whole boundary of a qubit, and of nothing larger.
            singular=dim > 2 and base.singular,
            qubit_powers=powers and (powers[0], powers[1] + 1),
        )

    def _draw(self, key: PRNGKeyArray, unknown: Unknown, count: int) -> Rho:
        bound = math.log(math.log(self.in_dimension(unknown.dim).rank))
        return draw_weighted(key, self.prior, _log_entropy, bound, unknown, count)

    def __repr__(self) -> str:
        return f"EntropyWeighted({self.prior!r})"


class Weighted(_Reweighted):
    """Another prior times a weight of your own.

    Args:
        prior: The measure to be weighted.
        log_weight: A traceable function of one density matrix, Choi matrix or set of effects.
        log_bound: An upper bound on `log_weight`. Only `sample`, which rejects, needs it.
        invariant: Promise that the weight depends on the eigenvalues alone. `MLE` then finds the
            global maximum for a qubit on Cartesian axes.

    >>> import qtomo_jax as qtomo
    >>> near_zero = qtomo.priors.Weighted(qtomo.priors.Bures(), lambda rho: -20 * rho[1, 1].real)
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> bool(qtomo.estimate(data, qtomo.BME(near_zero)).rho[0, 0].real > 0.81)
    True
    """

    log_weight: Callable[[Rho], Scalar]
    log_bound: float = eqx.field(default=0.0, kw_only=True)
    invariant: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.log_weight):
            raise InputError(f"log_weight: expected a function of ρ, got {self.log_weight!r}")

    def in_dimension(self, dim: int) -> Density:
        return self._over_inputs(Unknown((dim,)))

    def _over_inputs(self, unknown: Unknown) -> Density:
        base = density_of(self.prior, unknown)
        weight = trace_on_states("log_weight", self._weight(unknown), unknown.dim, scalar=True)
        return dataclasses.replace(
            base,
            users_weights=(*base.users_weights, weight),
            invariant=self.invariant and base.invariant,
            log_concave=False,
            qubit_powers=None,
        )

    def _draw(self, key: PRNGKeyArray, unknown: Unknown, count: int) -> Rho:
        return draw_weighted(key, self.prior, self._weight(unknown), self.log_bound, unknown, count)

    def _weight(self, unknown: Unknown) -> Callable[[Rho], Scalar]:
        return unknown.of_fitted(self.log_weight) if unknown.input_dims else self.log_weight


def _log_entropy(rho: Rho) -> Scalar:
    nats = trace_function(on_positive(lambda x: -x * jnp.log(x)), rho)
    return jnp.log(nats.clip(epsilon() ** 2))


def draw_weighted(
    key: PRNGKeyArray,
    prior: Prior,
    log_weight: Callable[[Rho], Scalar],
    log_bound: float,
    unknown: Unknown,
    count: int,
) -> Rho:
    """Exact draws by rejection. They are NaN in compiled code if the bound does not serve."""
    dim, proposals = unknown.dim, max(count, _LEAST_PROPOSALS)

    def propose(state: tuple[Array, ...]) -> tuple[Array, ...]:
        draws, filled, highest, rounds = state
        state_key, coin_key = jax.random.split(jax.random.fold_in(key, rounds))
        states = jax.lax.stop_gradient(draw(prior, state_key, unknown, proposals))
        weights = jax.lax.stop_gradient(jax.vmap(lambda rho: log_weight(rho))(states))
        accepted = jnp.log(jax.random.uniform(coin_key, (proposals,))) < weights - log_bound
        places = jnp.where(accepted, filled + jnp.cumsum(accepted) - 1, count)
        draws = draws.at[places].set(states, mode="drop")
        return draws, filled + accepted.sum(), jnp.maximum(highest, weights.max()), rounds + 1

    empty = jnp.zeros((count, dim, dim), complex)
    draws, filled, highest, _ = jax.lax.while_loop(
        lambda state: (state[1] < count) & (state[3] < _MOST_ROUNDS),
        propose,
        (empty, jnp.zeros((), int), jnp.full((), -np.inf, float), jnp.zeros((), int)),
    )
    failed = (filled < count) | ~(highest <= log_bound + epsilon() ** 0.5)
    if not is_traced(failed) and failed:
        raise InputError(
            f"log_bound: expected a close upper bound on the log-weight, got {log_bound:g}; the "
            f"highest that was met is {float(highest):.4g}, and {int(filled)} draws were accepted"
        )
    return jnp.where(failed, jnp.nan, draws)
