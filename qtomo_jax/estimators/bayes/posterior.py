"""What a Bayesian estimator returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from qtomo_jax.errors import InputError, check_confidence
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.channel_estimates import ChannelEstimate, DetectorEstimate
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import is_void
from qtomo_jax.numerics.formatting import describe
from qtomo_jax.numerics.statistics import (
    central_levels,
    effective_samples,
    moments,
    quantiles,
    split_r_hat,
)
from qtomo_jax.runtime.batching import flatten_batch, map_blocks, restore_batch
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.tracing import trace_on_states
from qtomo_jax.states.convert import Rho

_SUMMARY_BLOCK = 32


class Credible(eqx.Module):
    """The posterior of a function of the state, as `Posterior.summary` returns it.

    Attributes:
        value: The posterior mean.
        error: The posterior standard deviation.
        interval: The equal-tailed credible interval. Its two ends are the last axis.
        r_hat: For NUTS, the function's own split R-hat.
        effective_samples: For NUTS, the function's own effective sample size.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> qtomo.estimate(data, qtomo.BME()).summary(qtomo.purity).interval.shape
    (2,)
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

    That of a channel is a `ChannelEstimate` too, and that of a detector a `DetectorEstimate`.

    Attributes:
        covariance: Of the orthonormal `Bloch` coordinates, or those of `design.fisher`.
        samples: NUTS's draws, with shape (..., chains, draws, d, d), if they were kept. For a
            channel they are Choi matrices, and for a detector its effects.
        r_hat: NUTS's split R-hat: the worst over the Bloch coordinates and the purity.
        effective_samples: NUTS's effective sample size, the worst over the same.
        divergences: How many of NUTS's draws diverged.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> qtomo.estimate(data, qtomo.BME()).covariance.shape
    (3, 3)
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
            return _covariance_of_samples(self._stands_for(), self.samples, self._weights)
        return self._covariance

    def _stands_for(self) -> Unknown:
        return self._unknown or Unknown(self.dims)

    def _of_kind(self, kind: str) -> type[Estimate] | None:
        return {"channel": ChannelPosterior, "detector": DetectorPosterior}.get(kind)

    @follows_placement
    def summary(self, function: Callable[[Rho], Any], confidence: float = 0.95) -> Credible:
        """The posterior mean, deviation and credible interval of a function of the state.

        Args:
            function: A function from one density matrix to a number or an array, which JAX can
                trace. For a channel it takes the Choi matrix, and for a detector the effects.
            confidence: The level of the interval.

        Returns:
            A `Credible`, whose fields have the batch axes and then the function's own.
        """
        return self._summary(self._stands_for().of_fitted(function), confidence)

    def _summary(self, function: Callable[[Rho], Any], confidence: float) -> Credible:
        """For a function of the fitted matrix."""
        traced = trace_on_states("function", function, self.rho.shape[-1])
        levels = central_levels(check_confidence(confidence))
        if not has_states(self):
            raise InputError("this posterior kept only its moments; use NUTS(keep_samples=True)")
        batch = self.rho.shape[:-2]
        members = jax.tree.map(
            lambda x: flatten_batch(x, batch, x.ndim - len(batch)) if eqx.is_array(x) else x, self
        )
        parts = map_blocks(
            lambda block: _summarise(block, traced, levels), members, _SUMMARY_BLOCK, "Posterior"
        )
        return restore_batch(parts, batch)


class ChannelPosterior(Posterior, ChannelEstimate):  # pyright: ignore[reportIncompatibleVariableOverride]
    """What `BME` gives for a channel."""


class DetectorPosterior(Posterior, DetectorEstimate):  # pyright: ignore[reportIncompatibleVariableOverride]
    """What `BME` gives for a detector."""


def has_states(posterior: Posterior) -> bool:
    """Whether it kept more than its moments."""
    return posterior.samples is not None or posterior._integrand is not None


def weighted_states(posterior: Posterior) -> tuple[Rho, Float[Array, " states"]]:
    """One data set's draws or quadrature nodes, and their probabilities."""
    if posterior.samples is None:
        return posterior._integrand.fine_nodes()
    draws = posterior._stands_for().fitted(posterior.samples)
    return draws.reshape(-1, *posterior.rho.shape), posterior._weights


@compiled_briefly
def _covariance_of_samples(unknown: Unknown, samples: Any, weights: Any) -> Array:
    return sample_covariance(unknown.coordinates(unknown.fitted(samples)), weights)


def sample_covariance(coordinates: Array, weights: Array) -> Array:
    coordinates = coordinates.reshape(*weights.shape, -1)
    centred = coordinates - (weights[..., None] * coordinates).sum(-2, keepdims=True)
    return jnp.einsum("...d,...di,...dj->...ij", weights, centred, centred)


@compiled_briefly
def _summarise(posteriors: Posterior, function: Callable[[Rho], Any], levels: Any) -> Credible:
    def one(posterior: Posterior) -> Credible:
        (states, weights), diagnostics = weighted_states(posterior), ()
        values = jax.vmap(lambda rho: function(rho))(states)
        if posterior.samples is not None:
            draws = values.reshape(*posterior.samples.shape[:2], *values.shape[1:])
            diagnostics = split_r_hat(draws.real), effective_samples(draws.real)
        interval = quantiles(values, weights, levels, smooth=True)
        result = Credible(*moments(values, weights), interval, *diagnostics)
        return jax.tree.map(lambda x: jnp.where(is_void(posterior.status), jnp.nan, x), result)

    return jax.lax.map(one, posteriors)
