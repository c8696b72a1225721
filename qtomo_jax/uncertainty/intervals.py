"""Confidence intervals that hold from mixed states to pure ones."""

from __future__ import annotations

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.errors import InputError, check_confidence, warn, whole_number
from qtomo_jax.estimators.estimate import estimate
from qtomo_jax.estimators.misfit import SIGNIFICANCE, asymptotic, excess_scatter, is_suspect
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.model.data import Data, unlabelled
from qtomo_jax.model.stacks import member_by_member
from qtomo_jax.model.status import Status, is_void
from qtomo_jax.numerics.arrays import check_key
from qtomo_jax.numerics.formatting import interval_text, percent, to_match
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.staging import array_module, is_traced, on_host
from qtomo_jax.uncertainty.arguments import check_counted, traced_function
from qtomo_jax.uncertainty.extremes import MetricSet
from qtomo_jax.uncertainty.inverted_tests import default_resamples, fewest_resamples, invert
from qtomo_jax.uncertainty.replicas import Function, evaluate

MOST_RESAMPLES = 100_000


class Interval(eqx.Module):
    """A function of the estimate, and a confidence interval for its true value.

    Attributes:
        value: The function of the maximum-likelihood state. It is biased near the boundary, and may
            then lie outside the interval.
        interval: The lower and the upper end, on the last axis.
        limits: The least and the greatest value that any state was found to have. An interval that
            ends at one of them is a one-sided limit.
        widening: How many times more than shot noise the counts were taken to scatter.
        status: That of the fit.
        confidence: The level.
        resamples: How many data sets were simulated at each end, on each of two paths.
        likelihood: The name of the noise model that they were drawn from.

    >>> import jax, qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> found = qtomo.uncertainty.interval(jax.random.key(0), data, qtomo.purity)
    >>> round(float(found.value), 2), found.limits.round(2).tolist()
    (0.68, [0.5, 1.0])
    """

    value: Float[Array, "*batch"]
    interval: Float[Array, "*batch 2"]
    limits: Float[Array, "*batch 2"]
    widening: Float[Array, "*batch"]
    status: Status
    confidence: float = eqx.field(static=True)
    resamples: int = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Interval(traced)"
        value, ends, limits = on_host((self.value, self.interval, self.limits))
        method = f"{percent(self.confidence)} interval by test inversion"
        if value.ndim:
            with np.printoptions(precision=4, suppress=True):
                return f"{method}\nvalue {value}\ninterval\n{ends}"
        widened = f", widened {float(self.widening):.3g} times" if self.widening > 1 else ""
        return f"{to_match(float(value), ends)}; {method}{widened}: {interval_text(ends, limits)}"


@follows_placement
@member_by_member
def interval(
    key: PRNGKeyArray,
    data: Data,
    function: Function,
    confidence: float = 0.95,
    *,
    resamples: int | None = None,
    widen: bool = True,
) -> Interval:
    """A confidence interval for a function of the true state, by test inversion.

    For each value that the function might have, this simulates and refits counts from likely states
    with that value. It keeps the values under which the observed estimate is typical. The
    interval therefore allows for the fit's bias, stays in the physical range, and becomes a
    one-sided limit at an edge. docs/coverage.md gives its measured coverage.

    Args:
        key: A PRNG key.
        data: One data set or a batch, with any noise model.
        function: A traceable function from one density matrix to one real number.
            For a channel it takes the Choi matrix, and for a detector the effects.
        confidence: The level. Each end errs with a probability of about (1 − confidence)/2.
        resamples: How many data sets to simulate at each end. The work is about four times as
            many fits. By default up to 384 as time allows, and at least 4/(1 − confidence).
        widen: Whether to widen the interval by the excess scatter, where shot noise cannot explain
            the counts. A `FitWarning` tells of such counts either way.

    Returns:
        An `Interval`, whose `value` has the batch's shape and whose `interval` has a last axis of
        two. The interval comes from counting simulations, and has no derivative.

    >>> import qtomo_jax as qtomo
    >>> data = Data(qtomo.measurements.pauli(1), [[52, 48], [47, 53], [100, 0]])
    >>> low, high = interval(jax.random.key(0), data, qtomo.purity).interval.tolist()
    >>> 0.9 < low < 0.97, high
    (True, 1.0)
    """
    key = check_key(key)
    check_counted(data)
    function = traced_function(function, data, scalar=True)
    count = checked_resamples(data, confidence, resamples)
    fit = estimate(unlabelled(data))
    xp = array_module()
    value, void = on_host((evaluate(function, fit.rho), is_void(fit.status)))
    test = on_host(asymptotic(data, fit, MLE().method_for(data)))
    excess = excess_scatter(test, is_suspect(test, SIGNIFICANCE / math.prod(data.batch_shape)))
    widening = excess if widen else xp.ones_like(excess)
    ends = invert(key, data, fit, MetricSet((function,)), confidence, count, widening)
    lost = (void | ~xp.isfinite(value))[..., None]
    arrays = {
        "value": xp.where(void, np.nan, value),
        "interval": xp.where(lost, np.nan, ends.interval[..., 0, :]),
        "limits": xp.where(lost, np.nan, ends.limits[..., 0, :]),
        "widening": widening,
    }
    result = Interval(
        **{name: jax.device_put(x.astype(value.dtype)) for name, x in arrays.items()},
        status=fit.status,
        confidence=float(confidence),
        resamples=count,
        likelihood=data.likelihood,
    )
    if not is_traced(result):
        _warn(excess, widen, lost[..., 0] & ~void)
    return result


def checked_resamples(data: Data, confidence: float, resamples: int | None) -> int:
    check_confidence(confidence)
    least = fewest_resamples(confidence)
    if resamples is None and least > MOST_RESAMPLES:
        raise InputError(
            f"confidence: a level of {confidence} needs {least:,} resamples at each end. Pass "
            "resamples= to run that many, or use lower_bound and upper_bound, which take any level"
        )
    if resamples is None:
        return default_resamples(data, 1, confidence)
    if whole_number("resamples", resamples) < least:
        raise InputError(
            f"resamples: a level of {confidence} needs at least {least:,}, got {resamples}"
        )
    return int(resamples)


def _warn(excess: np.ndarray, widened: bool, undefined: np.ndarray) -> None:
    if (suspect := excess > 1).any():
        which = f"{suspect.sum():,} of these data sets" if suspect.ndim else "these counts"
        action = "The interval is widened to match" if widened else "The interval is too narrow"
        warn(
            f"shot noise cannot explain {which}, which scatter up to {excess.max():.3g} times as "
            f"much. {action}, and it does not cover a systematic error. goodness_of_fit shows the "
            "settings that fit worst"
        )
    if undefined.any():
        cause = "the function is not finite at the estimate, so there is no interval"
        warn(cause)
