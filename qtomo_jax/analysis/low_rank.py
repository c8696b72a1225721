"""The summary of a low-rank fit, from its factor."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qtomo_jax import metrics
from qtomo_jax.analysis.options import Options
from qtomo_jax.analysis.record import Summary, finite, fit_fields, member_name
from qtomo_jax.estimators.low_rank.result import LowRankEstimate, leading_eigenvalues
from qtomo_jax.limits import MAX_DIMENSION
from qtomo_jax.measurements.base import rotations_of
from qtomo_jax.measurements.qubits import LOW_RANK_ADVICE
from qtomo_jax.model.data import Data, replace
from qtomo_jax.model.likelihood import expected_counts
from qtomo_jax.states.convert import State
from qtomo_jax.uncertainty.counted import are_frequencies

# Up to these dimensions, a summary has the default error bars, and the matrix.
LARGEST_WITH_ERRORS, _LARGEST_WITH_MATRIX = 16, 64
_MUCH_ERROR = 0.1
_MISFIT_DEVIATIONS = 6
_LEAST_MEAN = 1e-3  # below it, one stray count would decide χ²


def without_advice(data: Data) -> Data:
    return replace(data, notes=tuple(x for x in data.notes if LOW_RANK_ADVICE not in x))


def factor_fields(data: Data, fits: LowRankEstimate, index: tuple[int, ...]) -> dict[str, Any]:
    fit = fits[index] if index else fits
    return fit_fields(data, fit) | {"factor": np.asarray(fit.factor), "noise": float(fit.noise)}


def values_alone(
    data: Data,
    name: str,
    fits: LowRankEstimate,
    options: Options,
    target: State | None,
    target_name: str | None,
    warned: list[str],
) -> Iterator[Summary]:
    for number, index in enumerate(np.ndindex(data.batch_shape)):
        one, fit = (data[index], fits[index]) if index else (data, fits)
        summary = Summary(
            name=member_name(data, name, number),
            method=type(options.estimator).__name__,
            **factor_fields(one, fits, index),
            rho=np.asarray(fit.rho) if fit.dim <= _LARGEST_WITH_MATRIX else None,
            eigenvalues=leading_eigenvalues(fit),
            as_measured=None,
            metrics={x: {"value": finite(y), "error": None} for x, y in _figures(fit, target)},
            error_method=None,
            confidence=options.confidence,
            unbiased_fidelity=None,
            goodness=None,
            notes=list(data.notes),
            warnings=list(warned),
            target=target_name,
        )
        if summary.status in ("converged", "not unique") and not are_frequencies(one):
            _add_cautions(summary, one, fit)
        yield summary


def _figures(fit: LowRankEstimate, target: State | None) -> Iterator[tuple[str, Any]]:
    if target is not None:
        yield "fidelity", metrics.fidelity(fit, target)
        yield "trace_distance", metrics.trace_distance(fit, target)
    for name in ("purity", "linear_entropy", "entropy"):
        yield name, getattr(metrics, name)(fit)


def _add_cautions(summary: Summary, data: Data, fit: LowRankEstimate) -> None:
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
