"""Whether to believe a fit: the tests that do not rest on its estimator, and the warnings."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.low_rank.result import LowRankEstimate
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.estimators.plan import is_built_in
from qtomo_jax.kinds.summary import Summary, figure_of, finite
from qtomo_jax.limits import MAX_DIMENSION
from qtomo_jax.measurements.base import rotations_of
from qtomo_jax.model.data import Data, unlabelled
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.likelihood import expected_counts
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.report.error_bars import INVERSION, ROUGH, Bars, Options, Test, affordable_resamples
from qtomo_jax.states.convert import STATE_TOLERANCE
from qtomo_jax.uncertainty.bounds import linear_figures
from qtomo_jax.uncertainty.goodness import SIGNIFICANCE, asymptotic, is_suspect, resampled
from qtomo_jax.uncertainty.replicas import misfits, replicate

_MOST_REFITTED_COUNTS = 6**8
# Below the solver's own accuracy a bias means nothing.
_LEAST_BIAS = 1e-4
_WORST_SETTINGS = 3
_UNUSED = " If a column that was not used holds counting times, give --column time=TITLE."
_MUCH_ERROR = 0.1
_MISFIT_DEVIATIONS = 6
_LEAST_MEAN = 1e-3  # below it, one stray count would decide χ²


def first_test(data: Data, fits: Estimate, estimator: Estimator, options: Options) -> Test | None:
    """None where it would need a large fit of its own, and no error bars were asked for."""
    is_own = isinstance(estimator, MLE) and is_built_in(estimator) and estimator.prior is None
    if not is_own:
        if options.errors == "none" and data.counts.size > _MOST_REFITTED_COUNTS:
            return None
        estimator, fits = MLE(), fit_quietly(data, MLE())
    return Test(jax.device_get(asymptotic(data, fits, estimator)), estimator, fits, is_own)


def fit_quality(data: Data, test: Test, bars: Bars, options: Options) -> dict[str, Any]:
    """Goodness of fit, resampled where need be, and whether it speaks against shot noise."""
    found, estimator, fits, _ = test
    replicas = bars.replicas if test.is_own else None
    level = SIGNIFICANCE / math.prod(data.batch_shape)
    suspect, resamples = found.p_value < level, affordable_resamples(data, options)
    if resamples is not None and not found.reliable.all():
        key = jax.random.key(options.seed + 1)
        replicas = replicas or replicate(
            key, data, fits, jnp.trace, estimator, resamples, tested=True
        )
        p_value = np.asarray(
            resampled(found, misfits(unlabelled(data), fits.rho), replicas).p_value
        )
        suspect &= found.reliable | (p_value <= max(level, 1.5 / (1 + resamples)))
        changes: dict[str, Any] = {"p_value": np.where(found.reliable, found.p_value, p_value)}
        # No resample fitted as badly, so the p-value is only known to lie below this.
        changes["p_is_limit"] = ~found.reliable & (p_value < 1.5 / (1 + resamples)) & (p_value > 0)
        return vars(found) | changes | {"reliable": np.isfinite(p_value), "suspect": suspect}
    suspect = is_suspect(found, level)
    return vars(found) | {"p_is_limit": np.zeros_like(suspect), "suspect": suspect}


def unbiased_fidelity(
    data: Data, witness: Numeric, suspect: Numeric, options: Options
) -> dict[str, Any] | None:
    """From its `witness`. The bound assumes shot noise alone, so `suspect` counts get none."""
    if options.errors == "none" or witness is None:
        return None
    found = jax.device_get(linear_figures(data, witness, options.confidence))
    bound = np.where(found.determined & ~suspect, np.maximum(found.bound, 0), np.nan)
    return {"value": found.value, "error": found.error, "lower_bound": bound}


def cautions(summary: Summary) -> Iterator[str]:
    if summary.eigenvalues[-1] < -STATE_TOLERANCE:
        yield (
            f"This matrix has negative eigenvalues, so it is not a {summary.kind}, and some "
            "figures are undefined. Maximum likelihood and projected inversion give "
            f"{summary.kind}s."
        )
    figures = summary.metrics.items()
    users = (summary.details or {}).get("users_figures", ())
    lost = [x for x in users if summary.error_method and summary.metrics[x]["error"] is None]
    if lost and summary.status == "converged":
        yield (
            f"There is no error for: {_titles(summary, lost)}. Such a function is undefined at the "
            "fit or near it, so its interval is in doubt too."
        )
    if summary.interval_method == ROUGH:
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
    elif summary.interval_method != INVERSION:
        biased = [
            name
            for name, x in figures
            if abs(x.get("bias") or 0) > max(x["error"] or 0, _LEAST_BIAS)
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
        f"to it are {listed}. Drift, misaligned optics or detector errors are likely. No bound is "
        f"guaranteed, and {consequence}."
    ) + _UNUSED * has_unused


def _titles(summary: Summary, names: list[str]) -> str:
    return ", ".join(figure_of(summary, name).title for name in names)


def add_factor_cautions(summary: Summary, data: Data, fit: LowRankEstimate) -> None:
    """For a fit that is too large for error bars, and for the usual test."""
    error = fit.factor.size / float(data.counts.sum())
    remedy = " --errors bootstrap gives them, slowly." * (fit.dim <= MAX_DIMENSION)
    summary.notes.append(
        f"These values have no error bars.{remedy} Shot noise alone shifts a fidelity or the share "
        f"of white noise by about d × rank / counts, which is {error:.2g} here."
    )
    if error > _MUCH_ERROR:
        summary.warnings.append(
            f"{data.counts.sum():,.0f} counts are too few for {fit.factor.size:,} amplitudes. The "
            "fit may be far from the state, or may take it for white noise."
        )
    if (excess := _excess_of_pearson(data, fit)) > _MISFIT_DEVIATIONS:
        summary.warnings.append(
            "A state of this rank with white noise does not explain these counts: χ² is "
            f"{excess:,.0f} standard deviations too large. Raise the rank, or model the readout."
        )


def _excess_of_pearson(data: Data, fit: LowRankEstimate) -> float:
    """In standard deviations. Unlike the deviance, χ² keeps its mean where most counts are zero."""
    if (rotations := rotations_of(data.measurement)) and rotations.picked is not None:
        return 0.0  # a shadow does not repeat its settings
    means = expected_counts(data, fit)
    rows = map(np.asarray, (data.counts, means, data.noise.spreads(means)))
    excess = variance = 0.0
    for counts, mean, spread in zip(*rows, strict=True):
        weights = np.where(counts.any(), 1 / np.maximum(spread, _LEAST_MEAN), 0)
        excess += weights @ ((counts - mean) ** 2 - spread)
        variance += weights**2 @ (2 * spread**2 + spread * data.noise.counts_events)
    return float(excess / max(variance, 1) ** 0.5)
