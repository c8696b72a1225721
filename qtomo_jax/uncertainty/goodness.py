"""Whether shot noise explains the difference between the counts and their fit."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qtomo_jax.errors import FitWarning
from qtomo_jax.estimators.base import Estimate, Estimator
from qtomo_jax.estimators.estimate import check_estimator, estimate
from qtomo_jax.estimators.iterative import Iterative
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.data import Data, is_multinomial
from qtomo_jax.model.likelihood import background, signal_exposure
from qtomo_jax.model.losses import ScaledCounts
from qtomo_jax.numerics.arrays import Numeric, check_key, is_traced, select
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.numerics.packed import pack
from qtomo_jax.numerics.precision import compiled, epsilon
from qtomo_jax.solvers.implicit import face
from qtomo_jax.states.convert import Rho
from qtomo_jax.uncertainty.noise import check_counted, deviances, spreads
from qtomo_jax.uncertainty.replicas import Replicas, fitted_means, replicate

# Cochran's rule for the χ² approximation.
_SMALL_MEAN, _MOST_SMALL_SHARE, _LEAST_MEAN = 5, 0.2, 1
# Deviances closer than the solver's tolerance are ties.
_TIE = 1e-3


class Goodness(eqx.Module):
    """How well a fit explains its counts. Every field has the batch axes first.

    Attributes:
        chi_squared: Pearson's Σ (count − mean)²/mean.
        deviance: Twice the log-likelihood that a perfect fit would gain.
        degrees_of_freedom: Independent counts, less the parameters of a state of the fit's rank.
        p_value: The chance of a misfit this large from shot noise alone.
        reliable: False if the p-value is from the χ² law where that does not hold.
        rank: Of the fit.
        residuals: (count − mean)/√mean, shaped like the counts.
        by_setting: Each setting's part of the deviance.
    """

    chi_squared: Float[Array, "*batch"]
    deviance: Float[Array, "*batch"]
    degrees_of_freedom: Int[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    reliable: Bool[Array, "*batch"]
    rank: Int[Array, "*batch"]
    residuals: Float[Array, "*batch settings outcomes"]
    by_setting: Float[Array, "*batch settings"]

    def __repr__(self) -> str:
        if is_traced(self):
            return "Goodness(traced)"
        if self.p_value.ndim:
            least = float(self.p_value.min())
            return f"Goodness of fit of {self.p_value.shape} data sets: least p = {least:.2g}"
        return (
            f"Goodness of fit: χ² {float(self.chi_squared):.1f}, deviance "
            f"{float(self.deviance):.1f}, {int(self.degrees_of_freedom)} degrees of freedom, "
            f"p {'=' if self.reliable else '≈'} {float(self.p_value):.2g}"
        )


def goodness_of_fit(
    data: Data,
    estimator: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    resamples: int | None = None,
) -> Goodness:
    """Test the counts against their fit, by maximum likelihood unless told otherwise.

    The p-value is that of Pearson's χ². That law fails where counts are low or the fit lies on the
    boundary; there, or if `resamples` is given, it comes from a double bootstrap of the
    deviance, which needs a `key`.
    """
    check_counted(data)
    estimator = check_estimator(estimator, data)
    fit = estimate(data, estimator, key=key if estimator._needs_key(data) else None)
    found = asymptotic(data, fit, estimator)
    doubtful = not is_traced(found) and not np.all(found.reliable)
    if resamples is not None or (key is not None and (doubtful or is_traced(found))):
        replicas = replicate(check_key(key), data, fit, jnp.trace, estimator, resamples, twice=True)
        return resampled(found, replicas)
    if doubtful:
        warnings.warn(
            "counts are low or the fit lies on the boundary, so the p-value is rough; pass "
            "key=jax.random.key(0) for a bootstrap",
            FitWarning,
            stacklevel=2,
        )
    return found


def asymptotic(data: Data, fit: Estimate, estimator: Estimator) -> Goodness:
    chosen = estimator._specialised(data)
    solver = chosen if isinstance(chosen, Iterative) else None
    status = fit.status.code[..., None, None]
    return map_data_sets(_test, solver, data, passes=5, label="Fit", rho=fit.rho, code=status)


@compiled
def resampled(found: Goodness, replicas: Replicas) -> Goodness:
    worse = replicas.deviances >= found.deviance.reshape(-1, 1) - _TIE
    if replicas.second_deviances is not None:
        # The fast double bootstrap (Davidson and MacKinnon 2007). A fit has a lower rank than the
        # truth, so its resamples fit worse; the second round measures by how much.
        descending = jnp.sort(replicas.second_deviances, descending=True)
        limit = jnp.take_along_axis(descending, (worse.sum(1, keepdims=True) - 1).clip(0), 1)
        worse = (replicas.deviances >= limit - _TIE) & worse.any(1, keepdims=True)
    chance = (replicas.weights * worse).sum(1)
    if not replicas.exact:
        count = (replicas.weights > 0).sum(1)
        chance = (1 + count * chance) / (1 + count)
    chance = jnp.where(jnp.isnan(found.p_value), jnp.nan, chance.reshape(found.p_value.shape))
    return eqx.tree_at(lambda x: (x.p_value, x.reliable), found, (chance.clip(0, 1), chance >= 0))


@compiled
def standardised(data: Data, rho: Numeric) -> Array:
    means = fitted_means(data, rho)
    scales = jax.lax.rsqrt(spreads(data, means).clip(epsilon() ** 0.5))
    return jnp.where(_possible(data), (data.counts - means) * scales, 0)


def _possible(data: Data) -> Array:
    uniform = data.measurement.apply(jnp.eye(data.measurement.dim, dtype=complex))
    return uniform * signal_exposure(data) + background(data) > 0


def _test(solver: Iterative | None, data: Data, rho: Rho, code: Array) -> Goodness:
    frame, means = as_frame(data.measurement), fitted_means(data, rho)
    possible = _possible(data)
    free = possible.sum() - select(is_multinomial(data), possible.any(-1).sum(), 1)
    rank = (eigvalsh(rho) > epsilon() ** 0.5).sum()
    if solver is not None:
        counts = ScaledCounts(data)
        sigma = counts.variable(pack(rho)) * select(
            counts.multinomial, 1.0, 1 - counts.background_share
        )
        rank = face(solver._loss(counts), sigma, frame.dim).support.sum()
    variances = spreads(data, means)
    freedom = (free - (2 * rank * frame.dim - rank**2 - 1)).clip(0)
    residuals = standardised(data, rho)
    chi_squared, parts = (residuals**2).sum(), deviances(data, means).sum(-1)
    chance = jnp.where(freedom > 0, gammaincc(freedom / 2, chi_squared / 2), 1)
    ample = (possible & (variances < _SMALL_MEAN)).sum() <= _MOST_SMALL_SHARE * possible.sum()
    ample &= ~(possible & (variances < _LEAST_MEAN)).any()
    regular = rank == ((solver and solver.rank) or frame.dim)
    chance = jnp.where(code[0, 0] == 0, chance, jnp.nan)
    return Goodness(
        chi_squared, parts.sum(), freedom, chance, ample & regular, rank, residuals, parts
    )
