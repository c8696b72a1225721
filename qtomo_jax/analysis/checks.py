"""What does not rest on the chosen estimator: the fit's quality, and the unbiased fidelity."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.analysis.errors import Bars, affordable_resamples
from qtomo_jax.analysis.options import Options
from qtomo_jax.estimators.base import Estimate
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.model.data import Data
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.uncertainty.bounds import linear_figures
from qtomo_jax.uncertainty.goodness import asymptotic, resampled
from qtomo_jax.uncertainty.replicas import replicate

_SIGNIFICANCE = 0.01


def fit_quality(data: Data, fits: Estimate, bars: Bars, options: Options) -> dict[str, np.ndarray]:
    """Goodness of fit by maximum likelihood, and whether it speaks against shot noise."""
    estimator, replicas = options.estimator, bars.replicas
    if not isinstance(estimator, MLE) or estimator.prior is not None:
        estimator, replicas = MLE(), None
        fits = fit_quietly(data, estimator)
    found = jax.device_get(asymptotic(data, fits, estimator))
    level = _SIGNIFICANCE / math.prod(data.batch_shape)
    suspect, resamples = found.p_value < level, affordable_resamples(data, options)
    if resamples is not None and not found.reliable.all():
        key = jax.random.key(options.seed + 1)
        replicas = replicas or replicate(key, data, fits, jnp.trace, estimator, resamples)
        chance = np.asarray(resampled(found, replicas).p_value)
        suspect &= found.reliable | (chance <= max(level, 1.5 / (1 + resamples)))
        changes = {"p_value": np.where(found.reliable, found.p_value, chance)}
        return vars(found) | changes | {"reliable": np.isfinite(chance), "suspect": suspect}
    # Where the χ² law is in doubt, only a gross misfit counts.
    gross = np.minimum(found.chi_squared, found.deviance) > 1.5 * found.degrees_of_freedom
    return vars(found) | {"suspect": suspect & (found.reliable | (gross & (found.p_value < 1e-6)))}


def unbiased_fidelity(data: Data, target: Numeric, options: Options) -> dict[str, Any] | None:
    """For a pure target, whose fidelity is linear."""
    if target is None or abs(np.vdot(target, target) - 1) > 1e-6:
        return None
    found = jax.device_get(linear_figures(data, target, options.confidence))
    bound = np.where(found.determined, np.maximum(found.bound, 0), np.nan)
    return {"value": found.value, "error": found.error, "lower_bound": bound}
