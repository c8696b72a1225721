"""`estimate`: check the input, fit every data set, and warn of any that failed."""

import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PRNGKeyArray

from qtomo_jax.errors import FitWarning, InputError
from qtomo_jax.estimators.base import Estimate, Estimator
from qtomo_jax.estimators.diagnosis import diagnose
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.estimators.status import Code, worst
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.data import Data, check_data, is_gaussian, replace, state_for
from qtomo_jax.model.likelihood import background, check_raw_counts, signal_exposure
from qtomo_jax.numerics.arrays import Flag, check_key, is_traced
from qtomo_jax.states.convert import State

_DEFAULT = MLE()


def estimate(
    data: Data,
    estimator: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    start: State | None = None,
) -> Estimate:
    """Reconstruct the state of each data set, by maximum likelihood unless told otherwise.

    Works under `jit`, `vmap` and `grad`. Outside `jit`, a status other than "converged" also
    gives a `FitWarning` that names the cause.

    Args:
        data: One data set or a batch.
        estimator: The method; `MLE()` by default.
        key: A PRNG key, for methods that sample.
        start: A warm start for iterative methods: a state, an estimate or a batch of either.

    >>> from qtomo_jax.measurements import pauli
    >>> fit = estimate(Data(pauli(1), [[50, 50], [90, 10], [70, 30]]))
    >>> str(fit.status), complex(fit.rho[0, 1].round(3)).imag
    ('converged', -0.4)
    """
    estimator = check_estimator(estimator, data)
    if not is_traced(data.counts) and not np.count_nonzero(np.asarray(data.counts)):
        raise InputError("counts: all are zero, so there is no data to fit")
    if start is not None:
        start = state_for(data, start, "start")
    fit = fit_quietly(data, estimator, key, start)
    code = fit.status.code
    if not isinstance(code, Tracer) and np.count_nonzero(np.asarray(code)):
        # Not a field: it would differ between fits, and so would their pytree structure.
        vars(fit)["_diagnosis"] = diagnose(data, fit)
        warnings.warn(fit.message, FitWarning, stacklevel=2)
    return fit


def check_estimator(estimator: Estimator | None, data: Data) -> Estimator:
    """The estimator to use, once it has accepted the data."""
    check_data(data)
    estimator = _DEFAULT if estimator is None else estimator
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator: expected an instance such as MLE(), got {estimator!r}")
    if not estimator.accepts_negative_counts:
        check_raw_counts(data)
    if is_gaussian(data) and getattr(estimator, "prior", None) is not None:
        raise InputError("prior: expectation values with errors take none; give counts or shots")
    estimator.check(data)
    return estimator


def fit_quietly(
    data: Data,
    estimator: Estimator,
    key: PRNGKeyArray | None = None,
    start: Any = None,
    first: int = 0,
) -> Estimate:
    """`estimate` for checked input, for callers that count the failures themselves."""
    key, label = required_key(estimator, data, key), type(estimator).__name__
    estimator = estimator._specialised(data)
    passes, lanes = (estimator._cost(data), estimator._lanes(data)) if data.batch_shape else (0, 1)
    return map_data_sets(
        fit_member,
        estimator,
        data,
        passes=passes,
        label=label,
        lanes=lanes,
        first=first,
        key=key,
        start=start,
    )


def required_key(estimator: Estimator, data: Data, key: PRNGKeyArray | None) -> PRNGKeyArray | None:
    """The checked key, which an estimator that samples cannot do without."""
    if key is None and estimator.needs_key(data):
        raise InputError(
            f"key: {type(estimator).__name__} samples here; pass key=jax.random.key(0)"
        )
    return None if key is None else check_key(key)


def fit_member(
    estimator: Estimator, data: Data, complete: Flag = False, **options: Any
) -> Estimate:
    """Fit one data set. Unusable counts are swapped for harmless ones, to spare the batch.

    `complete` says that the measured effects are already known to determine a state.
    """
    frame = as_frame(data.measurement)
    uniform = frame.linear_map.tabulate(frame.uniform)
    invalid = _is_invalid(data, uniform, estimator.accepts_negative_counts or is_gaussian(data))
    measured = signal_exposure(data) > 0
    empty = ~(jnp.where(measured, data.counts - background(data), 0).sum() > 0)
    unusable = invalid | empty
    harmless = {"counts": uniform, "exposure": 1.0, "background": 0.0}
    for name, substitute in harmless.items():
        if (array := getattr(data, name)) is not None:
            data = replace(data, **{name: jnp.where(unusable, substitute, array)})

    fit = estimator.fit(data, **{name: x for name, x in options.items() if x is not None})
    invalid |= ~jnp.isfinite(fit.rho).all() | (fit.status.code == Code.INVALID)
    unusable |= invalid
    incomplete = estimator.needs_complete_data and ~frame.spans(measured | unusable | complete)
    status = worst(
        (True, fit.status.code),
        (incomplete, Code.NOT_UNIQUE),
        (empty, Code.NO_DATA),
        (invalid, Code.INVALID),
    )
    return eqx.tree_at(lambda old: old.status, fit._voided(unusable), status)


def _is_invalid(data: Data, uniform: Any, accepts_negative: bool) -> Any:
    noise, exposure = background(data), 1.0 if data.exposure is None else data.exposure
    wrong = ~jnp.isfinite(data.counts + noise + exposure + uniform) | (noise < 0) | (exposure < 0)
    if not accepts_negative:
        impossible = (uniform * exposure + noise <= 0) & (data.counts > 0)
        wrong |= (data.counts < 0) | impossible
    return wrong.any()
