"""One data set's fit, with everything that is reported about it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex

from qtomo_jax.analysis.errors import posterior_bars
from qtomo_jax.analysis.merit import Merit
from qtomo_jax.errors import InputError
from qtomo_jax.estimators.base import Estimate, Estimator
from qtomo_jax.estimators.diagnosis import diagnose
from qtomo_jax.estimators.estimate import check_estimator, fit_quietly
from qtomo_jax.estimators.posterior import Posterior
from qtomo_jax.measurements.efficiency import Depolarised
from qtomo_jax.model.data import Data
from qtomo_jax.model.likelihood import fitted_rate
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.precision import compiled
from qtomo_jax.states.convert import STATE_TOLERANCE, Rho


@dataclasses.dataclass
class Summary:
    """Plain values only. A figure that is undefined for this estimate is None."""

    name: str
    method: str
    status: str
    message: str
    gap: float | None
    dims: list[int]
    likelihood: str
    counts: float
    rate: float | None
    rho: Complex[np.ndarray, "d d"]
    eigenvalues: list[float]
    metrics: dict[str, dict[str, Any]]
    notes: list[str]
    warnings: list[str]
    as_measured: Complex[np.ndarray, "d d"] | None = None


def summarise(
    data: Data, estimator: Estimator, name: str, target: Rho | None = None, seed: int = 0
) -> Iterator[Summary]:
    """Fit every data set of a file in one batch, and describe each."""
    estimator = check_estimator(estimator, data)
    if not data.counts.any():
        raise InputError("all counts are zero, so there is no data to fit")
    fits = fit_quietly(data, estimator, jax.random.key(seed))
    merit = Merit(data.measurement.dims, target)
    for number, index in enumerate(np.ndindex(data.batch_shape)):
        one, fit = (data[index], fits[index]) if index else (data, fits)
        title = data.names[number] if data.names else f"{name} {number}" if index else name
        yield _summary(title, one, fit, estimator, merit)


def _summary(name: str, data: Data, fit: Estimate, estimator: Estimator, merit: Merit) -> Summary:
    rho = np.asarray(fit.rho)
    eigenvalues = np.linalg.eigvalsh(rho)[::-1]
    warnings = []
    if eigenvalues[-1] < -STATE_TOLERANCE:
        warnings.append(
            "This matrix has negative eigenvalues, so it is not a state, and some figures are "
            "undefined. Maximum likelihood and projected inversion give states."
        )
    values = np.asarray(_evaluate(merit, rho))
    columns = {"value": values, "error": np.full(len(values), np.nan)}
    if isinstance(fit, Posterior):
        columns |= posterior_bars(fit, merit, 0.95).columns
    noisy = data.measurement if isinstance(data.measurement, Depolarised) else None
    poisson = data.likelihood == "poisson" and data.counts.min() >= 0
    return Summary(
        name=name,
        method=type(estimator).__name__,
        status=str(fit.status),
        message=fit.message if fit.converged else diagnose(data, fit),
        gap=finite(fit.gap),
        dims=list(data.measurement.dims),
        likelihood=data.likelihood,
        counts=float(data.counts.sum()),
        rate=finite(fitted_rate(data, rho)) if poisson else None,
        rho=rho,
        eigenvalues=eigenvalues.tolist(),
        metrics={
            key: {kind: finite(column[index]) for kind, column in columns.items()}
            for index, key in enumerate(merit.names)
        },
        notes=list(data.notes),
        warnings=warnings,
        as_measured=noisy and np.asarray(noisy.as_measured(rho)),
    )


def finite(value: Any) -> Any:
    if np.ndim(value):
        return [finite(entry) for entry in value]
    return float(value) if np.isfinite(value) else None


@compiled
def _evaluate(merit: Merit, rho: Numeric) -> Array:
    return merit(rho)
