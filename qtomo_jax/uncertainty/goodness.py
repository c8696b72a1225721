"""Whether shot noise explains the difference between the counts and their fit."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qtomo_jax.errors import warn
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import check_estimator, fit_and_warn, required_key
from qtomo_jax.estimators.misfit import Goodness, asymptotic
from qtomo_jax.estimators.plan import plan_for
from qtomo_jax.model.data import Data, unlabelled
from qtomo_jax.model.stacks import member_by_member
from qtomo_jax.numerics.arrays import check_key
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.uncertainty.arguments import check_counted
from qtomo_jax.uncertainty.replicas import Replicas, misfits, replicate

# Deviances closer than the solver's tolerance are ties.
_TIE = 1e-3
_EXTREME = 0.002


@follows_placement
@member_by_member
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
        A `Goodness`, with the `p_value`, the `deviance` and the `standardised_residuals` of each
        data set.

    >>> import qtomo_jax as qtomo
    >>> drifting = [[50, 50], [50, 50], [50, 50], [70, 30]]
    >>> data = qtomo.Data(qtomo.measurements.pauli(1, list("XYZZ")), drifting)
    >>> round(float(qtomo.uncertainty.goodness_of_fit(data).p_value), 4)
    0.0039
    """
    check_counted(data)
    estimator = check_estimator(estimator, data, takes_factor=resamples is None)
    plan = plan_for(estimator, data)
    fit_key = required_key(estimator, data, key) if estimator.needs_key(data) else None
    fit = fit_and_warn(plan, data, fit_key, tests_rank=False)
    found = asymptotic(data, fit, plan.method, residuals=True)
    doubtful = not is_traced(found) and not np.all(found.reliable)
    if resamples is not None or (key is not None and (doubtful or is_traced(found))):
        fit = fit._with_matrix()
        replicas = replicate(
            check_key(key), data, fit, jnp.trace, estimator, resamples, tested=True, keeps_open=True
        )
        return resampled(found, misfits(unlabelled(data), fit.rho), replicas)
    if doubtful:
        warn(
            "counts are low or the fit lies on the boundary, so the p-value is rough; pass "
            "key=jax.random.key(0) for a bootstrap"
        )
    return found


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
