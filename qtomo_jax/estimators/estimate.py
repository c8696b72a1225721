"""`estimate`: check the input, fit every data set, and warn of any that failed."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from jax.core import Tracer
from jaxtyping import PRNGKeyArray

from qtomo_jax.errors import InputError, warn
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.diagnosis import diagnose, rank_doubts, summarised
from qtomo_jax.estimators.low_rank.estimator import LowRank
from qtomo_jax.estimators.low_rank.result import LowRankEstimate
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.estimators.plan import Plan, fit_member, plan_for
from qtomo_jax.limits import MAX_DIMENSION, check_dense
from qtomo_jax.measurements.base import check_of_states
from qtomo_jax.measurements.qubits import check_affordable
from qtomo_jax.model.batches import redo_members
from qtomo_jax.model.data import Data, check_data, stack_shape, warn_of_doubts
from qtomo_jax.model.estimate import Estimate, explain
from qtomo_jax.model.stacks import for_checks, map_stack
from qtomo_jax.numerics.arrays import check_key
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.staging import is_staged, is_traced
from qtomo_jax.states.convert import State

_DEFAULT = MLE()


@overload
def estimate(  # pyright: ignore[reportOverlappingOverload]
    data: Data, estimator: LowRank, *, key: PRNGKeyArray | None = None, start: State | None = None
) -> LowRankEstimate: ...
@overload
def estimate(
    data: Data,
    estimator: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    start: State | None = None,
) -> Estimate: ...
@follows_placement
def estimate(
    data: Data,
    estimator: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    start: State | None = None,
) -> Estimate | LowRankEstimate:
    """Reconstruct the state of each data set, by maximum likelihood unless told otherwise.

    For the counts of a channel or a detector, the result is a `ChannelEstimate` or a
    `DetectorEstimate`.

    Works under `jit`, `vmap` and `grad`. Outside `jit`, a status other than "converged" also
    gives a `FitWarning` that names the cause, and so does a limit on the rank that the counts
    refute. Inside `jit`, `uncertainty.goodness_of_fit` tests that.

    Args:
        data: One data set or a batch, whose members may have measurements of their own.
        estimator: The method; `MLE()` by default.
        key: A PRNG key, for methods that sample.
        start: A warm start for iterative methods: a state, an estimate or a batch of either.

    Returns:
        An `Estimate`, with `rho` of shape (..., d, d), a `status` and a certified `gap` for each
        data set. `BME` gives a `Posterior`, and `LowRank` a `LowRankEstimate`.

    >>> from qtomo_jax.measurements import pauli
    >>> fit = estimate(Data(pauli(1), [[50, 50], [90, 10], [70, 30]]))
    >>> str(fit.status), complex(fit.rho[0, 1].round(3)).imag
    ('converged', -0.4)
    """
    estimator = check_estimator(estimator, one := for_checks(data), takes_factor=True)
    plan = plan_for(estimator, one)
    start = None if start is None else plan.method.checked_start(one, start)
    warn_of_doubts(data)
    return fit_and_warn(plan, data, required_key(estimator, one, key), start)


def fit_and_warn(
    plan: Plan, data: Data, key: PRNGKeyArray | None, start: Any = None, *, tests_rank: bool = True
) -> Estimate:
    """`carry_out`, with one warning of all that is amiss. A wrong rank may cause the rest."""
    if not is_traced(data.counts) and not np.count_nonzero(np.asarray(data.counts)):
        raise InputError("counts: all are zero, so there is no data to fit")
    fit, causes = carry_out(plan, data, key, start), []
    if isinstance(fit.status.code, Tracer):
        return fit
    if tests_rank and plan.method.assumes_rank(for_checks(data)) and not is_traced(fit, data):
        causes += summarised(data, rank_doubts(data, fit, plan.method))
    if np.count_nonzero(np.asarray(fit.status.code)):
        causes.append(diagnose(data, fit))
    elif causes:
        causes.append(f"Status: {fit.message}")
    if causes:
        explain(fit, " ".join(causes))
        warn(fit.message)
    return fit


def check_estimator(
    estimator: Estimator | None, data: Data, *, takes_factor: bool = False
) -> Estimator:
    """The estimator to use, once it has accepted the data.

    A caller that `takes_factor` needs no matrix from a method that forms none.
    """
    check_data(data)
    estimator = _DEFAULT if estimator is None else estimator
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator: expected an instance such as MLE(), got {estimator!r}")
    if not estimator.fits_channels:
        check_of_states(data.measurement, type(estimator).__name__)
    if not estimator.accepts_negative_counts:
        data.noise.check_counts(data.counts)
    if data.measurement.dim >= MAX_DIMENSION:
        if plan_for(estimator, data).method.forms_matrix:
            check_affordable(data.measurement)
        elif not takes_factor:
            check_dense(data.measurement.dim)
    estimator.check(data)
    return estimator


def fit_quietly(
    data: Data,
    estimator: Estimator,
    key: PRNGKeyArray | None = None,
    start: Any = None,
    first: int = 0,
) -> Estimate:
    """`estimate` for checked input, for callers that need matrices and count the failures."""
    key = required_key(estimator, data, key)
    return carry_out(plan_for(estimator, data), data, key, start, first)._with_matrix()


def carry_out(
    plan: Plan, data: Data, key: PRNGKeyArray | None, start: Any = None, first: int = 0
) -> Estimate:
    """Fit every data set. The members are numbered from `first`, for their random streams.

    Outside `jit`, `vmap` and `grad`, L-BFGS first runs alone, and Newton's method is compiled only
    if some fit is left unfinished. Inside them no status can be read, so both are compiled at once.
    """

    def run(plan: Plan, data: Data, start: Any) -> Estimate:
        inputs = {"first": first, "key": key, "start": start}
        return plan.method.on_each(fit_member, plan, data, "Fits", **inputs)

    if stack_shape(data):
        sizes = {
            "passes": plan.method.cost(one := for_checks(data)),
            "lanes": plan.method.lanes(one),
        }
        fit = map_stack(_of_member, plan, data, key=key, start=start, **sizes)
        return fit if is_traced(fit) else plan.method.compact(fit)
    if is_staged():
        return run(plan, data, start)
    fit = run(plan.first_pass(data), data, start)
    if (unfinished := plan.method.left_unfinished(fit)) is None or not unfinished.any():
        return plan.method.compact(fit)
    return redo_members(lambda *part: run(plan, *part), fit, unfinished, data, start)


def _of_member(plan: Plan, data: Data, start: Any, key: PRNGKeyArray | None = None) -> Estimate:
    return carry_out(plan, data, key, start)


def required_key(estimator: Estimator, data: Data, key: PRNGKeyArray | None) -> PRNGKeyArray | None:
    """The checked key, which an estimator that samples cannot do without."""
    if key is None and estimator.needs_key(data):
        raise InputError(
            f"key: {type(estimator).__name__} samples here; pass key=jax.random.key(0)"
        )
    return None if key is None else check_key(key)
