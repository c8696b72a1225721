"""The posterior in any dimension, by the No-U-Turn sampler."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.bayes.posterior import Posterior, sample_covariance
from qtomo_jax.estimators.bayes.posterior_density import LogLikelihood, posterior_chart
from qtomo_jax.model.data import Data
from qtomo_jax.model.status import Code, worst
from qtomo_jax.numerics.arrays import check_key, constant
from qtomo_jax.numerics.derivatives import WithRule
from qtomo_jax.numerics.statistics import effective_samples, split_r_hat
from qtomo_jax.priors.chart import FactorChart, Position
from qtomo_jax.priors.density import Density
from qtomo_jax.runtime.batching import chunk_size, chunked_map
from qtomo_jax.runtime.iteration import Iteration, iterate
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.states.convert import Rho

_WORST_R_HAT = 1.05
_LEAST_EFFECTIVE_SAMPLES = 100
_MOST_DIVERGENT_SHARE = 0.01
# The least warm-up that may tune the mass matrix. Our coordinates are already scaled to the
# posterior's widths, and fewer draws would estimate those widths worse.
_WARMUP_TO_RESCALE = 150


class NUTS(eqx.Module):
    """numpyro's No-U-Turn sampler, which `BME` uses for all but the state of one qubit.

    The status is "step limit" if R-hat exceeds 1.05, there are fewer than 100 effective samples, or
    over 1% of the draws diverge.

    Args:
        draws: Kept draws in each chain.
        warmup: Draws that tune the sampler and are dropped.
        chains: Independent chains for each data set.
        keep_samples: False keeps only the mean, the covariance and the diagnostics.
        target_accept: A higher value takes shorter steps, which mends divergences.
        max_depth: A draw takes at most 2^max_depth steps. A batch waits for its longest draw, so a
            low limit, such as 3 for a qubit, makes it faster.

    >>> import jax, qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> estimator = qtomo.BME(integrator=qtomo.NUTS(draws=500))
    >>> qtomo.estimate(data, estimator, key=jax.random.key(0)).samples.shape
    (4, 500, 2, 2)
    """

    draws: int = eqx.field(default=1000, static=True, kw_only=True)
    warmup: int = eqx.field(default=300, static=True, kw_only=True)
    chains: int = eqx.field(default=4, static=True, kw_only=True)
    keep_samples: bool = eqx.field(default=True, static=True, kw_only=True)
    target_accept: float = eqx.field(default=0.8, static=True, kw_only=True)
    max_depth: int = eqx.field(default=10, static=True, kw_only=True)

    def __post_init__(self) -> None:
        self.draws = whole_number("draws", self.draws, least=4)
        self.warmup = whole_number("warmup", self.warmup, least=0)
        self.chains = whole_number("chains", self.chains)
        self.max_depth = min(whole_number("max_depth", self.max_depth), 20)
        if not isinstance(self.target_accept, numbers.Real) or not 0 < self.target_accept < 1:
            raise InputError(f"target_accept: expected 0 to 1, got {self.target_accept!r}")


class SampledMean(eqx.Module, Method):
    prior: Density
    sampler: NUTS

    def cost(self, data: Data) -> float:
        return self.sampler.chains * (self.sampler.warmup + self.sampler.draws)

    def lanes(self, data: Data) -> int:
        return max(1, super().lanes(data) // self.sampler.chains)

    def is_covariant(self) -> bool:
        return self.prior.invariant

    def fit(self, data: Data, *, key: PRNGKeyArray | None = None, **options: Any) -> Posterior:
        chart, likelihood = posterior_chart(data, constant(self.prior)), _likelihood_of(data)
        keys = jax.random.split(check_key(key), self.sampler.chains)
        posterior = constant(chart), constant(self.prior), constant(likelihood)
        drawn = iterate(_Chains(*posterior, self.sampler, keys))
        return self._conclude(chart, likelihood, *drawn)

    @compiled_part
    def _conclude(
        self, chart: FactorChart, likelihood: LogLikelihood, positions: Array, divergences: Array
    ) -> Posterior:
        sampler, unknown = self.sampler, self.prior.unknown
        samples = jax.lax.map(jax.vmap(lambda position: chart(position)[0]), positions)
        coordinates = unknown.coordinates(samples)
        watched = coordinates
        if len(chart.powers) > 1:  # a pure state's purity has no spread to diagnose
            watched = jnp.concatenate([coordinates, (coordinates**2).sum(-1, keepdims=True)], -1)
        # Nor has a coordinate that the prior fixes, such as a unitary channel's offset.
        is_fixed = jnp.ptp(watched, (0, 1)) < 64 * epsilon()
        is_fixed &= ~is_fixed.all()
        r_hat = jnp.where(is_fixed, 0, split_r_hat(watched)).max()
        effective = jnp.where(is_fixed, jnp.inf, effective_samples(watched)).min()
        healthy = (r_hat <= _WORST_R_HAT) & (effective >= _LEAST_EFFECTIVE_SAMPLES)
        healthy &= divergences <= _MOST_DIVERGENT_SHARE * sampler.chains * sampler.draws
        draws = samples.reshape(-1, *samples.shape[2:])
        weights = _weights(draws, (self.prior, likelihood))
        return Posterior(
            jnp.tensordot(weights, draws, 1),
            worst((~healthy, Code.STEP_LIMIT)),
            steps=jnp.int32(sampler.chains * sampler.draws),
            samples=unknown.shown(samples) if sampler.keep_samples else None,
            r_hat=r_hat,
            effective_samples=effective,
            divergences=divergences,
            _covariance=None if sampler.keep_samples else sample_covariance(coordinates, weights),
            _weights=weights if sampler.keep_samples else None,
        )


@compiled_part
def _likelihood_of(data: Data) -> LogLikelihood:
    return LogLikelihood(data)


class _Draws(NamedTuple):
    number: Int[Array, ""]  # negative during the warm-up
    chains: Any  # numpyro's state of each
    positions: Float[Array, "draws chains size"]
    divergences: Int[Array, ""]


class _Chains(Iteration[tuple[Float[Array, "chains draws size"], Int[Array, ""]]]):
    """A chain for each key, in coordinates that make the posterior about a standard normal."""

    chart: FactorChart
    prior: Density
    likelihood: LogLikelihood
    sampler: NUTS
    keys: PRNGKeyArray

    def init(self) -> _Draws:
        begin, sampler = self._kernels()[0], self.sampler
        empty = jnp.zeros((sampler.draws, sampler.chains, len(self.chart.centre)))
        return _Draws(jnp.int32(-sampler.warmup), self._each(begin, self.keys), empty, jnp.int32(0))

    def step(self, state: _Draws) -> _Draws:
        begin, advance = self._kernels()
        begin(self.keys[0])  # numpyro's second kernel reads what the first leaves in their closure
        moved = self._each(advance, state.chains)
        # The warm-up writes over the first place.
        place = jnp.maximum(state.number, 0)
        positions = jax.lax.dynamic_update_index_in_dim(state.positions, moved.z, place, 0)
        diverged = (state.number >= 0) * moved.diverging.sum(dtype=jnp.int32)
        return _Draws(state.number + 1, moved, positions, state.divergences + diverged)

    def done(self, state: _Draws) -> Bool[Array, ""]:
        return state.number >= self.sampler.draws

    def share_done(self, state: _Draws) -> Float[Array, ""]:
        return (self.sampler.warmup + state.number) / (self.sampler.warmup + self.sampler.draws)

    def result(self, state: _Draws) -> tuple[Array, Array]:
        return state.positions.swapaxes(0, 1), state.divergences

    def _kernels(self) -> tuple[Callable[[PRNGKeyArray], Any], Callable[[Any], Any]]:
        """How one chain begins, and how it advances."""
        from numpyro.infer.hmc import hmc

        def potential(position: Position) -> Array:
            rho, log_measure = self.chart(position)
            return -(log_measure + self.prior.log_weight(rho) + self.likelihood(rho))

        (initialise, advance), sampler = hmc(potential, algo="NUTS"), self.sampler

        def begin(key: PRNGKeyArray) -> Any:
            start_key, chain_key = jax.random.split(key)
            start = jax.random.uniform(start_key, self.chart.centre.shape, minval=-1.5, maxval=1.5)
            return initialise(
                start,
                sampler.warmup,
                step_size=0.5,
                rng_key=chain_key,
                target_accept_prob=sampler.target_accept,
                max_tree_depth=sampler.max_depth,
                adapt_mass_matrix=sampler.warmup >= _WARMUP_TO_RESCALE,
            )

        return begin, advance

    def _each(self, function: Callable[[Any], Any], chains: Any) -> Any:
        return chunked_map(function, chains, chunk_size(self.likelihood.marginal.counts.size))


@WithRule
def _weights(samples: Rho, posterior: tuple[Density, LogLikelihood]) -> Float[Array, " draws"]:
    return jnp.full(len(samples), 1 / len(samples), samples.real.dtype)


@_weights.defjvp
def _weights_jvp(primals: tuple[Rho, Any], tangents: Any) -> tuple[Array, Array]:
    """The draws stay where they are, and a change in the log-density reweights them."""
    samples, posterior = primals

    def log_densities(posterior: tuple[Density, LogLikelihood]) -> Array:
        prior, likelihood = posterior
        return jax.vmap(lambda rho: prior.over_flat(rho) + likelihood(rho))(constant(samples))

    _, scores = eqx.filter_jvp(log_densities, (posterior,), (tangents[1],))
    weights = _weights(samples, posterior)
    # The mean is weighted, which makes the higher derivatives right too.
    return weights, weights * (scores - weights @ scores)
