"""One data set's likelihood as a function of the state alone, for integrals over states.

A Poisson rate is integrated out, under a flat prior on the expected number of signal counts.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.measurements.maps import LinearMap, Values
from qtomo_jax.model.data import Data, is_multinomial
from qtomo_jax.model.likelihood import background, signal_exposure
from qtomo_jax.numerics.arrays import Flag, select
from qtomo_jax.numerics.precision import epsilon

_SIGNAL_RULE = np.polynomial.legendre.leggauss(24)
_NEWTON_STEPS = 6


class MarginalLikelihood(eqx.Module):
    counts: Values
    exposure: Values
    background: Values | None
    _known: bool | None = eqx.field(static=True)
    _traced: Flag | None

    def __init__(self, data: Data, linear_map: LinearMap) -> None:
        self.counts = linear_map.arrange(jnp.asarray(data.counts))
        self.exposure = linear_map.arrange(signal_exposure(data))
        self.background = None if data.background is None else linear_map.arrange(background(data))
        flag = is_multinomial(data)
        self._known, self._traced = (flag, None) if isinstance(flag, bool) else (None, flag)

    @property
    def multinomial(self) -> Flag:
        return bool(self._known) if self._traced is None else self._traced

    def __call__(self, chances: Float[Array, "effects *grid"]) -> Float[Array, "*grid"]:
        """The log-likelihood, less that of a perfect fit."""
        shape = (-1,) + (1,) * (chances.ndim - 1)
        counts, signal = self.counts.reshape(shape), self.exposure.reshape(shape) * chances
        noise = None if self.background is None else self.background.reshape(shape)
        fixed_totals = _log_ratio(counts, signal if noise is None else signal + noise).sum(0)
        if self.multinomial is True:
            return fixed_totals
        shares = signal / signal.sum(0).clip(epsilon() ** 2)
        if noise is None:
            free_rate = _log_ratio(counts, counts.sum() * shares).sum(0)
            return select(self.multinomial, fixed_totals, free_rate)
        return select(self.multinomial, fixed_totals, _over_signal(counts, shares, noise))


def _log_ratio(counts: Array, means: Array) -> Array:
    # Both terms see the same rounded ratio, so its error cancels at any number of counts.
    seen = counts > 0
    ratio = (means / jnp.where(seen, counts, 1)).clip(epsilon() ** 2)
    return jnp.where(seen, counts * (jnp.log(ratio) - (ratio - 1)), -means)


def _over_signal(counts: Array, shares: Array, noise: Array) -> Array:
    fixed_counts, fixed_shares, fixed_noise = jax.lax.stop_gradient((counts, shares, noise))

    def score_and_slope(signal: Array) -> tuple[Array, Array]:
        parts = fixed_shares / (signal * fixed_shares + fixed_noise).clip(epsilon())
        return (fixed_counts * parts).sum(0), (fixed_counts * parts**2).sum(0).clip(epsilon() ** 2)

    def newton(_: int, signal: Array) -> Array:
        score, slope = score_and_slope(signal)
        return jnp.maximum(signal + score * (score - 1) / slope, signal / 10)

    total = fixed_counts.sum() + 1
    peak = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.full(shares.shape[1:], total))
    reach = 7 * jnp.minimum(score_and_slope(peak)[1] ** -0.5, total**0.5)
    low, high = jnp.maximum(peak - reach, 0), peak + reach + 20
    nodes, weights = _SIGNAL_RULE
    signals = low[..., None] + (high - low)[..., None] * (nodes + 1) / 2
    logs = _log_ratio(counts[..., None], shares[..., None] * signals + noise[..., None]).sum(0)
    return jax.nn.logsumexp(logs + np.log(weights), -1) + jnp.log(high - low)
