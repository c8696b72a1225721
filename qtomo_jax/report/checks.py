"""Whether to believe a fit: the tests that do not rest on its estimator, and the warnings."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.estimators.base import Estimator, Method
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.low_rank.result import LowRankEstimate
from qtomo_jax.estimators.misfit import SIGNIFICANCE, Goodness, asymptotic, is_suspect
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.estimators.plan import is_built_in, plan_for
from qtomo_jax.kinds.summary import Summary, figure_of, finite
from qtomo_jax.limits import MAX_DIMENSION
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.model.data import Data, unlabelled
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.report.error_bars import (
    INVERSION,
    POSTERIOR,
    ROUGH,
    Bars,
    affordable_resamples,
)
from qtomo_jax.report.intervals import Test
from qtomo_jax.report.options import Options
from qtomo_jax.states.convert import STATE_TOLERANCE
from qtomo_jax.uncertainty.bounds import linear_figures
from qtomo_jax.uncertainty.goodness import resampled
from qtomo_jax.uncertainty.replicas import misfits, replicate

_MOST_REFITTED_COUNTS = 6**8
# Below the solver's own accuracy a bias means nothing.
_LEAST_BIAS = 1e-4
_WORST_SETTINGS = 3
_UNUSED = " If a column that was not used holds counting times, give --column time=TITLE."
_QUALITY = "chi_squared", "deviance", "degrees_of_freedom", "p_value", "reliable", "rank"


def first_test(data: Data, fits: Estimate, estimator: Estimator, options: Options) -> Test | None:
    """None where it would need a large fit of its own, and no error bars were asked for."""
    is_own = isinstance(estimator, MLE) and is_built_in(estimator)
    is_own = is_own and estimator.prior is None and estimator.rank is None  # pyright: ignore[reportAttributeAccessIssue]
    if not is_own:
        if options.errors == "none" and data.counts.size > _MOST_REFITTED_COUNTS:
            return None
        estimator, fits = MLE(), fit_quietly(data, MLE())
    method = plan_for(estimator, data).method
    return Test(jax.device_get(asymptotic(data, fits, method)), estimator, fits, is_own)


def fit_quality(data: Data, test: Test, bars: Bars, options: Options) -> dict[str, Any]:
    """Goodness of fit, resampled where need be, and whether it speaks against shot noise."""
    found, estimator, fits, _ = test
    level = SIGNIFICANCE / max(options.data_sets, math.prod(data.batch_shape))
    suspect, resamples = is_suspect(found, level), affordable_resamples(data, options)
    if resamples is None or found.reliable.all():
        return _quality(found, p_is_limit=np.zeros_like(suspect), suspect=suspect)
    key, how = jax.random.key(options.seed + 1), {"tested": True, "keeps_open": True}
    replicas = bars.replicas if test.is_own else None
    replicas = replicas or replicate(key, data, fits, jnp.trace, estimator, resamples, **how)
    p_value = np.asarray(resampled(found, misfits(unlabelled(data), fits.rho), replicas).p_value)
    # If no resample fitted as badly, the p-value is only known to lie below this.
    least = 1.5 / (1 + resamples)
    # Resamples can then confirm a stricter level, but not establish it.
    is_rare = found.p_value < level if level > least else suspect
    return _quality(
        found,
        p_value=np.where(found.reliable, found.p_value, p_value),
        reliable=np.isfinite(p_value),
        p_is_limit=~found.reliable & (p_value < least) & (p_value > 0),
        suspect=np.where(found.reliable, suspect, is_rare & (p_value <= max(level, least))),
    )


def _quality(found: Goodness, **changes: Any) -> dict[str, Any]:
    return {name: getattr(found, name) for name in _QUALITY} | changes


def unbiased_fidelity(
    data: Data, witness: Numeric, suspect: Numeric, options: Options
) -> dict[str, Any] | None:
    """From its `witness`. The bound assumes shot noise alone, so `suspect` counts get none."""
    if options.errors == "none" or witness is None:
        return None
    found = jax.device_get(linear_figures(data, witness, options.confidence))
    bound = np.where(found.determined & ~suspect, np.maximum(found.bound, 0), np.nan)
    return {"value": found.value, "error": found.error, "lower_bound": bound}


def open_figures(summary: Summary, bars: Bars, index: tuple[int, ...]) -> Iterator[str]:
    if bars.is_open is None or not bars.is_open[index].any():
        return
    names = [x for x, is_open in zip(summary.metrics, bars.is_open[index], strict=True) if is_open]
    if summary.interval_method is None:  # no table shows their intervals
        ends = (map("{:z.3f}".format, summary.metrics[x]["interval"]) for x in names)
        spans = (
            f"{_titles(summary, [x])} ({' to '.join(y)})" for x, y in zip(names, ends, strict=True)
        )
        yield f"These counts do not fix: {', '.join(spans)}. Such a value is one of many that fit."
    elif summary.interval_method.startswith(POSTERIOR):
        yield f"These counts do not fix: {_titles(summary, names)}. The prior decides those."
    else:
        yield (
            f"These counts do not fix: {_titles(summary, names)}. Such a value is one of many that "
            "fit, so quote only its interval."
        )


def cautions(summary: Summary, noun: str) -> Iterator[str]:
    if summary.eigenvalues[-1] < -STATE_TOLERANCE:
        yield (
            f"This matrix has negative eigenvalues, so it is not a {noun}, and some "
            "figures are undefined. Maximum likelihood and projected inversion give "
            f"{noun}s."
        )
    figures = summary.metrics.items()
    users = (summary.details or {}).get("users_figures", ())
    lost = [x for x in users if summary.error_method and summary.metrics[x]["error"] is None]
    if lost and summary.status == "converged":
        yield (
            f"There is no error for: {_titles(summary, lost)}. Such a function is undefined at the "
            "fit or near it, so its interval is in doubt too."
        )
    if (summary.interval_method or "").startswith(ROUGH):
        open_ended = [
            name
            for name, x in figures
            if x["interval"] == finite(figure_of(summary, name).limits(summary.dims))
        ]
        if open_ended:
            claim = ", and is no evidence of entanglement" * ("negativity" in open_ended)
            yield (
                f"The fit's bias could not be gauged for: {_titles(summary, open_ended)}. Such a "
                f"value may be far from the truth{claim}."
            )
    elif not (summary.interval_method or "").startswith(INVERSION):
        biased = [
            name
            for name, x in figures
            if x["error"] is not None and abs(x.get("bias") or 0) > max(x["error"], _LEAST_BIAS)
        ]
        if biased:
            yield (
                f"The bias exceeds the error bar for: {_titles(summary, biased)}. Repeating the "
                "experiment would give values that agree with each other better than with the "
                "truth."
            )


def misfit(summary: Summary, data: Data, by_setting: np.ndarray) -> str:
    quality, worst = summary.goodness or {}, np.argsort(-by_setting)[:_WORST_SETTINGS]
    listed = ", ".join(
        f"{data.measurement.setting_label(int(x))} ({by_setting[x]:,.0f})" for x in worst
    )
    consequence = "error bars that count only shot noise are too small"
    if summary.interval_method is not None:
        consequence = (
            f"the intervals are widened for {quality['excess_scatter']:.3g} times the scatter of "
            "shot noise. That does not cover a systematic error, which may be larger"
        )
    has_unused = any(note.startswith("Columns not used") for note in summary.notes)
    return (
        f"Shot noise cannot explain these counts: the deviance is {quality['deviance']:,.0f} where "
        f"about {max(quality['degrees_of_freedom'], 1):,} is expected. The settings that add most "
        f"to it are {listed}. {unknown_of(data.measurement).likely_causes} No bound is "
        f"guaranteed, and {consequence}."
    ) + _UNUSED * has_unused


def _titles(summary: Summary, names: list[str]) -> str:
    return ", ".join(figure_of(summary, name).title for name in names)


def factor_quality(data: Data, fits: Estimate, method: Method) -> dict[str, Any]:
    """For fits that are too large for any but their own test. It is of the rank, not the counts."""
    found = jax.device_get(asymptotic(data, fits, method))
    never = np.zeros(data.batch_shape, bool)
    return _quality(found, p_is_limit=never, suspect=never, excess_scatter=1.0 + never)


def factor_note(data: Data, fit: LowRankEstimate) -> str:
    error = fit.factor.size / float(data.counts.sum())
    remedy = " --errors bootstrap gives them, slowly." * (fit.dim <= MAX_DIMENSION)
    return (
        f"These values have no error bars.{remedy} Shot noise alone shifts a fidelity or the share "
        f"of white noise by about d × rank / counts, which is {error:.2g} here."
    )
