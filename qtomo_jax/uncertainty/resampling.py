"""The bootstrap."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray
from scipy.special import ndtri

from qtomo_jax.errors import check_confidence, one_of, warn
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import check_estimator, estimate
from qtomo_jax.model.data import Data
from qtomo_jax.model.stacks import member_by_member
from qtomo_jax.model.status import is_void
from qtomo_jax.numerics.arrays import Numeric, check_key
from qtomo_jax.numerics.formatting import describe
from qtomo_jax.numerics.statistics import central_levels, moments, quantiles
from qtomo_jax.runtime import batching
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.staging import is_staged, is_traced, on_host
from qtomo_jax.uncertainty.arguments import ONLY_IF_FIXED, check_counted, traced_function
from qtomo_jax.uncertainty.replicas import Function, Replicas, evaluate, replicate

INTERVALS = ("percentile", "basic", "normal")
_NEGLIGIBLE_RATE = 1e-6


class Bootstrap(eqx.Module):
    """A function of the estimate, and its spread over resamples. Batch axes come first.

    Attributes:
        value: The function of the estimate from the real counts.
        error: The resamples' deviation. A complex one is that of each part.
        bias: The resamples' mean, less `value`.
        interval: Its two ends are the last axis.
        samples: The function of each resample, on the axis after the batch.
        weights: Of the samples. They sum to one, and are zero where a fit failed.
        failures: How many resamples did not converge. They are left out of all the above.
        failure_rate: Their probability.
        exact: Whether every possible data set was fitted, so that there is no sampling error.
        likelihood: The name of the noise model that the resamples were drawn from.

    >>> import jax, qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> found = qtomo.uncertainty.bootstrap(jax.random.key(0), data, qtomo.purity, resamples=200)
    >>> found.samples.shape, found.interval.shape
    ((200,), (2,))
    """

    value: Inexact[Array, "*figures"]
    error: Inexact[Array, "*figures"]
    bias: Inexact[Array, "*figures"]
    interval: Inexact[Array, "*figures 2"]
    samples: Inexact[Array, "..."]
    weights: Float[Array, "*batch resamples"]
    failures: Int[Array, "*batch"]
    failure_rate: Float[Array, "*batch"]
    exact: bool = eqx.field(static=True)
    likelihood: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __repr__(self) -> str:
        others = {"bias": self.bias, "interval": self.interval, "failures": self.failures}
        return describe("Bootstrap", self.value, self.error, **others)


@follows_placement
@member_by_member
def bootstrap(
    key: PRNGKeyArray,
    data: Data,
    function: Function,
    estimator: Estimator | None = None,
    *,
    resamples: int | None = None,
    parametric: bool = True,
    confidence: float = 0.95,
    interval: str = "basic",
) -> Bootstrap:
    """Refit resampled counts, multinomial or Poisson as the data are, in one batch.

    Args:
        key: A PRNG key.
        data: One data set or a batch.
        function: A traceable function of one density matrix, scalar or array. For a channel it
            takes the Choi matrix, and for a detector the effects.
        estimator: `MLE()` by default.
        resamples: By default 1,000, or every possible data set if there are at most 30,000.
        parametric: Draw from the fitted state; if false, from the observed frequencies.
        confidence: The level of the interval.
        interval: "basic" reflects the resamples' quantiles about the value, which removes a bias.
            "percentile" takes them as they are, which doubles it. "normal" is value ± z · error.

    Returns:
        A `Bootstrap`, with the function's `value`, `error`, `bias` and `interval`.

    >>> import jax, qtomo_jax as qtomo
    >>> data = Data(qtomo.measurements.pauli(1), [[5, 5], [5, 5], [16, 4]])
    >>> key, linear = jax.random.key(0), qtomo.LinearInversion()
    >>> found = bootstrap(key, data, lambda rho: rho[0, 0].real, linear)
    >>> found.exact, round(float(found.error), 4)
    (True, 0.0894)
    """
    check_counted(data)
    function = traced_function(function, data)
    check_confidence(confidence)
    one_of("interval", interval, INTERVALS)
    estimator = check_estimator(estimator, data)
    fit_key, key = jax.random.split(check_key(key))
    fit = estimate(data, estimator, key=fit_key if estimator.needs_key(data) else None)
    replicas = replicate(key, data, fit, function, estimator, resamples, bool(parametric))
    value = evaluate(function, fit.rho)
    result = summarise(value, is_void(fit.status), replicas, confidence, interval)
    result = dataclasses.replace(result, likelihood=data.likelihood)
    if not is_traced(result):
        _warn(result, bool(np.any(fit.status == "not unique")))
    return result


def summarise(
    value: Numeric, void: Array, replicas: Replicas, confidence: float, interval: str
) -> Bootstrap:
    levels, batch = central_levels(confidence), void.shape
    value, void = on_host((value, void))
    flat = value.reshape(-1, *value.shape[len(batch) :]), void.reshape(-1)
    members = *flat, replicas.values, replicas.weights
    sizes = batching.light_sizes(math.prod(replicas.values.shape[1:]))
    sizes["lanes"] = min(sizes["lanes"], void.size)
    options = levels, ndtri(levels), interval, replicas.exact
    found = batching.map_batch(
        _summarise, options, members, label="Summaries", is_brief=True, **sizes
    )
    fields = *found, replicas.values, replicas.weights, replicas.failures, replicas.failure_rate
    shaped = [x.reshape(batch + x.shape[1:]) for x in on_host(fields)]
    return Bootstrap(*(shaped if is_staged() else batching.gathered(shaped)), exact=replicas.exact)


def _summarise(options: tuple[Any, ...], member: tuple[Array, ...]) -> tuple[Array, ...]:
    (levels, scores, interval, exact), (value, void, values, weights) = options, member
    mean, error = moments(values, weights)
    if not exact:
        error /= jnp.sqrt(1 - weights @ weights)
    if interval == "normal":
        ends = value[..., None] + scores * error[..., None]
    else:
        ends = quantiles(values, weights, levels, smooth=not exact)
    if interval == "basic":
        ends = 2 * value[..., None] - ends[..., ::-1]
    lost = void | jnp.isnan(weights).any()
    scatter = (jnp.where(lost, jnp.nan, x) for x in (error, mean - value, ends))
    return jnp.where(void, jnp.nan, value), *scatter


def _warn(result: Bootstrap, is_open: bool) -> None:
    if (rate := np.max(result.failure_rate)) > _NEGLIGIBLE_RATE:
        cause = (
            f"{int(np.sum(result.failures)):,} resamples did not converge and were left out "
            f"(a probability of up to {rate:.2g})"
        )
    elif np.isnan(result.error).any():
        cause = "the function is undefined on some resamples, as on matrices that are not states"
    else:
        return
    warn(cause + ONLY_IF_FIXED * is_open)
