"""From an estimator, the library's or a user's, to what runs on each data set."""

import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from qtomo_jax.errors import InputError
from qtomo_jax.estimators.base import BuiltInEstimator, Estimator, Method
from qtomo_jax.model.channel_estimates import as_result
from qtomo_jax.model.data import Data, replace
from qtomo_jax.model.estimate import Estimate, labelled
from qtomo_jax.model.status import Code, Status, is_void, worst
from qtomo_jax.noise.base import background
from qtomo_jax.numerics.arrays import Flag
from qtomo_jax.runtime.programs import call_users, compiled_part


class Plan(NamedTuple):
    method: Method
    accepts_negative_counts: bool
    needs_complete_data: bool

    def first_pass(self, data: Data) -> "Plan":
        return Plan(self.method.first_pass(data), *self[1:])


def plan_for(estimator: Estimator, data: Data) -> Plan:
    """Call this outside compiled code, since it reads a user's prior as that is now."""
    method = estimator.method_for(data) if is_built_in(estimator) else UsersFit(estimator)  # pyright: ignore[reportAttributeAccessIssue]
    negative = estimator.accepts_negative_counts or not data.noise.counts_events
    return Plan(method, negative, estimator.needs_complete_data)


def is_built_in(estimator: Estimator) -> bool:
    """False for a subclass with a `fit` of its own, of which nothing may be assumed."""
    return type(estimator).fit is BuiltInEstimator.fit


def fit_member(plan: Plan, data: Data, complete: Flag = False, **options: Any) -> Estimate:
    """Fit one data set, with the statuses of data that are empty, invalid or incomplete.

    Its measurement is a `Frame`, or the `Rotations` of a method that forms no matrix.
    `complete` says that the measured effects are already known to determine a state.
    """
    usable, status = _screened(data, plan.accepts_negative_counts)
    fit = plan.method.fit(usable, **{name: x for name, x in options.items() if x is not None})
    return _concluded(fit, usable, status, complete if plan.needs_complete_data else None)


@compiled_part
def _screened(data: Data, accepts_negative: bool) -> tuple[Data, Status]:
    """Unusable counts are swapped for harmless ones, to spare the rest of the batch."""
    uniform = data.measurement.uniform_table()  # pyright: ignore[reportAttributeAccessIssue]
    invalid = _is_invalid(data, uniform, accepts_negative)
    measured = data.noise.exposure(data) > 0
    empty = ~(jnp.where(measured, data.counts - background(data), 0).sum() > 0)
    harmless = {"counts": uniform, "exposure": 1.0, "background": 0.0}
    for name, substitute in harmless.items():
        if (array := getattr(data, name)) is not None:
            data = replace(data, **{name: jnp.where(invalid | empty, substitute, array)})
    return data, worst((empty, Code.NO_DATA), (invalid, Code.INVALID))


@compiled_part
def _concluded(fit: Estimate, data: Data, screening: Status, complete: Flag | None) -> Estimate:
    """`complete` is None for a method that does without complete data."""
    frame: Any = data.measurement
    status = worst((True, fit.status.code), (True, screening.code))
    if complete is not None:
        measured = (data.noise.exposure(data) > 0) | is_void(status) | complete
        cause = jnp.where(
            frame.has_full_rank & measured.all(), Code.PRECISION_LIMIT, Code.NOT_UNIQUE
        )
        status = worst((True, status.code), (~frame.spans(measured), cause))
    unknown = frame.unknown()
    return labelled(as_result(fit._concluded(status, data.noise), unknown), unknown)


def _is_invalid(data: Data, uniform: Any, accepts_negative: bool) -> Any:
    noise, exposure = background(data), 1.0 if data.exposure is None else data.exposure
    wrong = ~jnp.isfinite(data.counts + noise + exposure + uniform) | (noise < 0) | (exposure < 0)
    if not accepts_negative:
        impossible = (uniform * exposure + noise <= 0) & (data.counts > 0)
        wrong |= (data.counts < 0) | impossible
    return wrong.any()


class UsersFit(eqx.Module, Method):
    """A `fit` that a user wrote, with errors that say how to mend it."""

    estimator: Estimator

    def cost(self, data: Data) -> float:
        """It is unknown, so a short batch is not padded to share a program with longer ones."""
        is_subclass = isinstance(self.estimator, BuiltInEstimator)
        return max(200, self.estimator.method_for(data).cost(data) if is_subclass else 0)  # pyright: ignore[reportAttributeAccessIssue]

    def fit(self, data: Data, **options: Any) -> Estimate:
        name = f"{type(self.estimator).__name__}.fit"
        try:
            inspect.signature(self.estimator.fit).bind(data, **options)
        except TypeError as error:
            raise InputError(
                f"{name}: define it as fit(self, data, **options), since it is called with one "
                f"Data and perhaps a key and a start; {error}"
            ) from None
        return call_users(name, _checked_fit, self.estimator, data, options)


def _checked_fit(estimator: Estimator, data: Data, options: dict[str, Any]) -> Estimate:
    name, dim = f"{type(estimator).__name__}.fit", data.measurement.dim
    try:
        fit = estimator.fit(data, **options)
    except KeyError as error:
        if error.args != ("key",) or "key" in options:
            raise
        raise InputError(
            f"{name}: it wants a key. Give the class a method needs_key(self, data) that returns "
            "True, and pass key= to estimate"
        ) from error
    if not isinstance(fit, Estimate):
        found = "a bare array" if hasattr(fit, "shape") else type(fit).__name__
        raise InputError(f"{name}: it returned {found}; write `return qtomo.Estimate(rho)`")
    if (shape := getattr(fit.rho, "shape", None)) != (dim, dim):
        raise InputError(
            f"{name}: it fits one data set, so the Estimate's rho must be one matrix of shape "
            f"{dim, dim}; got {type(fit.rho).__name__ if shape is None else shape}"
        )
    status = fit.status if isinstance(fit.status, Status) else Status(fit.status)
    kinds = {"rho": complex, "gap": float, "certified": bool, "steps": jnp.int32}
    arrays = {field: jnp.asarray(getattr(fit, field), kind) for field, kind in kinds.items()}
    return eqx.tree_at(
        lambda old: [getattr(old, field) for field in (*kinds, "status")],
        fit,
        [*arrays.values(), status],
    )
