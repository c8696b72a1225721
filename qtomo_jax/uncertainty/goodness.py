"""Whether shot noise explains the difference between the counts and their fit."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qtomo_jax.errors import warn
from qtomo_jax.estimators.base import Estimator, Method
from qtomo_jax.estimators.estimate import check_estimator, estimate
from qtomo_jax.estimators.plan import plan_for
from qtomo_jax.measurements.base import born_rule
from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.data import Data, unlabelled
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.noise.base import background
from qtomo_jax.numerics.arrays import Numeric, check_key
from qtomo_jax.numerics.formatting import degrees_text
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly, compiled_part
from qtomo_jax.runtime.staging import is_traced, namespace, on_host
from qtomo_jax.spaces.choice import space_for
from qtomo_jax.states.convert import Rho
from qtomo_jax.uncertainty.arguments import check_counted
from qtomo_jax.uncertainty.replicas import Replicas, misfits, replicate

# Cochran's rule for the χ² approximation.
_SMALL_MEAN, _MOST_SMALL_SHARE, _LEAST_MEAN = 5, 0.2, 1
# Deviances closer than the solver's tolerance are ties.
_TIE = 1e-3
_EXTREME = 0.002
# Shared among the data sets of a batch.
SIGNIFICANCE = 0.01


class Goodness(eqx.Module):
    """How well a fit explains its counts. Every field has the batch axes first.

    Attributes:
        chi_squared: Pearson's Σ (count − mean)²/mean.
        deviance: Twice the log-likelihood that a perfect fit would gain.
        degrees_of_freedom: Independent counts, less the parameters of a state of the fit's rank.
        p_value: The probability of a misfit this large from shot noise alone.
        reliable: False if the p-value is from the χ² law where that does not hold.
        rank: Of the fit.
        residuals: (count − mean)/√mean, shaped like the counts.
        by_setting: Each setting's part of the deviance.
        likelihood: The name of the noise model.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1, list("XYZZ")), [[50, 50]] * 3 + [[70, 30]])
    >>> int(qtomo.uncertainty.goodness_of_fit(data).degrees_of_freedom)
    1
    """

    chi_squared: Float[Array, "*batch"]
    deviance: Float[Array, "*batch"]
    degrees_of_freedom: Int[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    reliable: Bool[Array, "*batch"]
    rank: Int[Array, "*batch"]
    residuals: Float[Array, "*batch settings outcomes"]
    by_setting: Float[Array, "*batch settings"]
    likelihood: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Goodness(traced)"
        if self.p_value.ndim:
            least = float(self.p_value.min())
            return f"Goodness of fit of {self.p_value.shape} data sets: least p = {least:.2g}"
        return (
            f"Goodness of fit: χ² {float(self.chi_squared):.1f}, deviance "
            f"{float(self.deviance):.1f}, {degrees_text(int(self.degrees_of_freedom))}, "
            f"p {'=' if self.reliable else '≈'} {float(self.p_value):.2g}"
        )


@follows_placement
def goodness_of_fit(
    data: Data,
    estimator: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    resamples: int | None = None,
) -> Goodness:
    """Test whether shot noise can explain the difference between the counts and their fit.

    The p-value is that of Pearson's χ². That law fails where counts are low or the fit lies on the
    boundary, and there the p-value comes from a parametric bootstrap.

    Args:
        data: One data set or a batch.
        estimator: `MLE()` by default.
        key: A PRNG key, for that bootstrap. Without one, a `FitWarning` tells if the p-value is
            rough.
        resamples: How many data sets the bootstrap draws; 1,000 by default. Giving it forces a
            bootstrap.

    Returns:
        A `Goodness`, with the `p_value`, the `deviance` and the `residuals` of each data set.

    >>> import qtomo_jax as qtomo
    >>> drifting = [[50, 50], [50, 50], [50, 50], [70, 30]]
    >>> data = qtomo.Data(qtomo.measurements.pauli(1, list("XYZZ")), drifting)
    >>> round(float(qtomo.uncertainty.goodness_of_fit(data).p_value), 4)
    0.0039
    """
    check_counted(data)
    estimator = check_estimator(estimator, data)
    fit = estimate(data, estimator, key=key if estimator.needs_key(data) else None)
    found = asymptotic(data, fit, estimator)
    doubtful = not is_traced(found) and not np.all(found.reliable)
    if resamples is not None or (key is not None and (doubtful or is_traced(found))):
        replicas = replicate(
            check_key(key), data, fit, jnp.trace, estimator, resamples, tested=True
        )
        return resampled(found, misfits(unlabelled(data), fit.rho), replicas)
    if doubtful:
        warn(
            "counts are low or the fit lies on the boundary, so the p-value is rough; pass "
            "key=jax.random.key(0) for a bootstrap"
        )
    return found


def asymptotic(data: Data, fit: Estimate, estimator: Estimator) -> Goodness:
    method, status = plan_for(estimator, data).method, on_host(fit.status.code)[..., None, None]
    inputs = {"rho": fit.rho, "code": status}
    return map_data_sets(_test, method, data, passes=5, label="Fit", is_brief=True, **inputs)


def is_suspect(found: Goodness, level: float) -> Bool[np.ndarray, "*batch"]:
    """Whether χ² rejects shot noise. Where its law is in doubt, only a gross misfit does."""
    gross = (
        namespace(found).minimum(found.chi_squared, found.deviance) > 1.5 * found.degrees_of_freedom
    )
    return (found.p_value < level) & (found.reliable | (gross & (found.p_value < 1e-6)))


def excess_scatter(found: Goodness, suspect: Numeric) -> Float[np.ndarray, "*batch"]:
    """How many times more than shot noise the suspect counts scatter (Birge 1932); else 1."""
    ratio = (found.deviance / found.degrees_of_freedom.clip(1)).clip(1) ** 0.5
    return namespace(found, suspect).where(suspect, ratio, 1)


@compiled_briefly
def resampled(found: Goodness, seen: Array, replicas: Replicas) -> Goodness:
    """From the `misfits` of the data, and those of the replicas.

    A fit has a lower rank than the truth, so its replicas have larger deviances, and their p-value
    is too high. The inconsistency does not depend on the boundary, but cannot see it crossed. So it
    gives the p-value, unless the deviance is extreme or the counts cannot be inconsistent.
    """
    worse = replicas.misfits >= seen.reshape(-1, 1, 2) - np.array([_TIE, epsilon() ** 0.5])
    by_deviance, p_value = (replicas.weights[..., None] * worse).sum(1).T
    redundant = replicas.misfits[..., 1].max(1) > epsilon() ** 0.5
    p_value = jnp.where(
        redundant & (by_deviance > _EXTREME), p_value, jnp.minimum(p_value, by_deviance)
    )
    if not replicas.exact:
        count = (replicas.weights > 0).sum(1)
        p_value = (1 + count * p_value) / (1 + count)
    p_value = jnp.where(jnp.isnan(found.p_value), jnp.nan, p_value.reshape(found.p_value.shape))
    return eqx.tree_at(lambda x: (x.p_value, x.reliable), found, (p_value.clip(0, 1), p_value >= 0))


@compiled_briefly
def standardised(data: Data, rho: Numeric) -> Array:
    means = fitted_means(data, rho)
    scales = jax.lax.rsqrt(data.noise.spreads(means).clip(epsilon() ** 0.5))
    return jnp.where(_possible(data), (data.counts - means) * scales, 0)


def _possible(data: Data) -> Array:
    uniform = born_rule(data.measurement, jnp.eye(data.measurement.dim, dtype=complex))
    return uniform * data.noise.exposure(data) + background(data) > 0


@compiled_part
def _test(method: Method, data: Data, rho: Rho, code: Array) -> Goodness:
    means, possible = fitted_means(data, rho), _possible(data)
    rank, highest = method.fitted_rank(data, rho)
    parameters = data.noise.constraints(possible) + space_for(data.measurement).parameters(
        rank, rho
    )
    freedom, variances = (possible.sum() - parameters).clip(0), data.noise.spreads(means)
    residuals = standardised(data, rho)
    chi_squared, parts = (residuals**2).sum(), data.noise.deviances(data.counts, means).sum(-1)
    p_value = jnp.where(freedom > 0, gammaincc(freedom / 2, chi_squared / 2), 1)
    ample = (possible & (variances < _SMALL_MEAN)).sum() <= _MOST_SMALL_SHARE * possible.sum()
    ample &= ~(possible & (variances < _LEAST_MEAN)).any()
    regular = rank == highest
    p_value = jnp.where(code[0, 0] == 0, p_value, jnp.nan)
    return Goodness(
        chi_squared,
        parts.sum(),
        freedom,
        p_value,
        ample & regular,
        rank,
        residuals,
        parts,
        likelihood=data.likelihood,
    )
