"""What a Bayesian estimator returns."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from qtomo_jax.errors import InputError, check_confidence, check_function
from qtomo_jax.estimators.base import Estimate
from qtomo_jax.numerics import chains
from qtomo_jax.numerics.batching import flatten_batch, map_blocks, restore_batch
from qtomo_jax.numerics.formatting import describe
from qtomo_jax.numerics.precision import compiled
from qtomo_jax.numerics.quantiles import central_levels, moments, quantiles
from qtomo_jax.states.bloch import to_coordinates
from qtomo_jax.states.convert import Rho

_SUMMARY_BLOCK = 32


class Credible(eqx.Module):
    """A function's posterior mean `value`, deviation `error` and equal-tailed `interval`.

    The interval's two ends are its last axis. From NUTS come also the function's own `r_hat` and
    `effective_samples`.
    """

    value: Inexact[Array, "*figures"]
    error: Inexact[Array, "*figures"]
    interval: Inexact[Array, "*figures 2"]
    r_hat: Float[Array, "*figures"] | None = None
    effective_samples: Float[Array, "*figures"] | None = None

    def __repr__(self) -> str:
        return describe("Posterior", self.value, self.error, interval=self.interval)


class Posterior(Estimate):
    """An `Estimate` whose `rho` is the posterior mean.

    Attributes:
        covariance: Of the orthonormal `Bloch` coordinates.
        samples: NUTS's draws, with shape (..., chains, draws, d, d), if they were kept.
        r_hat: NUTS's split R-hat: the worst over the Bloch coordinates and the purity.
        effective_samples: NUTS's effective sample size, the worst over the same.
        divergences: How many of NUTS's draws diverged.
    """

    samples: Complex[Array, "*batch chains draws d d"] | None = None
    r_hat: Float[Array, "*batch"] | None = None
    effective_samples: Float[Array, "*batch"] | None = None
    divergences: Int[Array, "*batch"] | None = None
    _covariance: Float[Array, "*batch n n"] | None = None
    _weights: Any = None  # of the draws: even, but they carry the derivatives
    _integrand: Any = None  # quadrature keeps this, and makes its nodes again when asked

    @property
    def covariance(self) -> Float[Array, "*batch n n"]:
        if self._covariance is None:
            return sample_covariance(self.samples, self._weights)
        return self._covariance

    def summary(self, function: Callable[[Rho], Any], confidence: float = 0.95) -> Credible:
        """The posterior of any traceable function of one density matrix, scalar or array."""
        check_function(function)
        levels = central_levels(check_confidence(confidence))
        if self.samples is None and self._integrand is None:
            raise InputError("this posterior kept only its moments; use NUTS(keep_samples=True)")
        batch = self.rho.shape[:-2]
        members = jax.tree.map(
            lambda x: flatten_batch(x, batch, x.ndim - len(batch)) if eqx.is_array(x) else x, self
        )
        parts = map_blocks(
            lambda block: _summarise(block, function, levels), members, _SUMMARY_BLOCK, "Posterior"
        )
        return restore_batch(parts, batch)

    def _voided(self, unusable: Bool[Array, ""]) -> Self:
        fit = super()._voided(unusable)
        for name in ("samples", "_covariance"):
            if (array := getattr(fit, name)) is not None:
                vars(fit)[name] = jnp.where(unusable, jnp.nan, array)
        return fit

    def _why_unfinished(self) -> str:
        if self.r_hat is None or self.effective_samples is None or self.divergences is None:
            return "the posterior is narrower than single precision can resolve; use float64"
        return (
            f"the chains are poor, with R-hat {float(self.r_hat):.3f}, "
            f"{float(self.effective_samples):.0f} effective samples and {int(self.divergences)} "
            "divergences; give NUTS more warmup and draws"
        )


@compiled
def sample_covariance(samples: Any, weights: Any) -> Array:
    coordinates = to_coordinates(samples).reshape(*weights.shape, -1)
    centred = coordinates - (weights[..., None] * coordinates).sum(-2, keepdims=True)
    return jnp.einsum("...d,...di,...dj->...ij", weights, centred, centred)


@compiled
def _summarise(posteriors: Posterior, function: Callable[[Rho], Any], levels: Any) -> Credible:
    evaluate = jax.vmap(lambda rho: jnp.asarray(function(rho)) * 1.0)

    def one(posterior: Posterior) -> Credible:
        diagnostics = ()
        if posterior.samples is None:
            states, weights = posterior._integrand.fine_nodes()
            values = evaluate(states)
        else:
            draws = jax.vmap(evaluate)(posterior.samples)
            values = draws.reshape(-1, *draws.shape[2:])
            weights = posterior._weights
            diagnostics = chains.split_r_hat(draws.real), chains.effective_samples(draws.real)
        interval = quantiles(values, weights, levels, smooth=True)
        result = Credible(*moments(values, weights), interval, *diagnostics)
        return jax.tree.map(lambda x: jnp.where(posterior.status._is_void, jnp.nan, x), result)

    return jax.lax.map(one, posteriors)
