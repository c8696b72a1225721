"""First-order errors, by automatic differentiation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from qtomo_jax.errors import InputError, warn
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import check_estimator, fit_quietly, required_key
from qtomo_jax.estimators.plan import Plan, fit_member, plan_for
from qtomo_jax.measurements.base import check_of_states
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.batches import is_long, map_data_sets
from qtomo_jax.model.data import Data, replace, state_for
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.model.stacks import member_by_member
from qtomo_jax.model.status import Code, Status, is_void, worst
from qtomo_jax.noise.base import background
from qtomo_jax.numerics.arrays import constant, non_negative
from qtomo_jax.numerics.formatting import describe
from qtomo_jax.numerics.hermitian import compose
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import unpack
from qtomo_jax.numerics.statistics import by_parts
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import Rho, State
from qtomo_jax.uncertainty.arguments import ONLY_IF_FIXED, check_counted, traced_function
from qtomo_jax.uncertainty.replicas import Function

# An eigenvalue of a matrix printed to four decimals is zero below this.
_PRINTED_ZERO = 2e-4


class Propagated(eqx.Module):
    """A function of the estimate with its first-order error. The batch axes come first.

    Attributes:
        value: The function of the estimate.
        error: One standard deviation. A complex error holds that of each part.
        sources: The error from "counts" and from each uncertain parameter. They add in quadrature.
        status: That of the fit.
        likelihood: The name of the noise model.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> list(qtomo.uncertainty.propagate(data, qtomo.purity).sources)
    ['counts']
    """

    value: Inexact[Array, "*figures"]
    error: Inexact[Array, "*figures"]
    sources: dict[str, Inexact[Array, "*figures"]]
    status: Status
    likelihood: str | None = eqx.field(default=None, static=True, kw_only=True)

    @property
    def shares(self) -> dict[str, Inexact[Array, "*figures"]]:
        """Each source's fraction of the variance."""

        def share(part: Array, whole: Array) -> Array:
            return (part / jnp.where(whole > 0, whole, 1)) ** 2

        return {name: by_parts(share, x, self.error) for name, x in self.sources.items()}

    def __repr__(self) -> str:
        sources = {f"from {name}": error for name, error in self.sources.items()}
        return describe("Propagated", self.value, self.error, **sources)


class _Task(NamedTuple):
    function: Function
    plan: Plan
    errors: dict[str, Any]


@follows_placement
@member_by_member
def propagate(
    data: Data,
    function: Function,
    estimator: Estimator | None = None,
    *,
    errors: Mapping[str, ArrayLike] | None = None,
    at: State | None = None,
    key: PRNGKeyArray | None = None,
) -> Propagated:
    """The first-order error of a function of the estimate.

    A fit on the boundary moves only along it, so the error of a figure that is constant there,
    such as the purity of a pure fit, comes out as zero. Use `bootstrap` for those.

    Args:
        data: One data set or a batch.
        function: A differentiable function of one density matrix, scalar or array. For a channel it
            takes the Choi matrix, and for a detector the effects.
        estimator: Errors pass through this; `MLE()` by default.
        errors: Deviations of the measurement's arrays, by name: "angles" (radians) for waveplates,
            "efficiency", "calibration", or a field of your own; also "exposure" and "background".
            Each broadcasts to its array, whose entries then err independently.
        at: Use the recipe of James et al. 2001 in place of an estimator: linear inversion's
            sensitivities at this state, at a fixed rate.
        key: A PRNG key, for an estimator that samples.

    Returns:
        A `Propagated`, with the function's `value`, its `error`, and the part of that from each
        source.

    >>> import qtomo_jax as qtomo
    >>> data = Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> propagate(data, lambda rho: qtomo.fidelity(rho, [1, 0]))
    Propagated: 0.800 ± 0.040; from counts 0.04
    """
    check_counted(data)
    function = traced_function(function, data)
    if at is not None:
        check_of_states(data.measurement, "at=")
    if at is not None and estimator is not None:
        raise InputError("at: this replaces the estimator; give one or the other")
    estimator = check_estimator(estimator, data)
    key = required_key(estimator, data, key)
    state = None if at is None else state_for(data, at, "at", positive=True)
    result = first_order(data, function, estimator, _checked_errors(data, errors or {}), state, key)
    if not is_traced(result) and np.any(result.status.code):
        cause = f"errors were taken at fits that did not all converge: {result.status}"
        warn(cause + ONLY_IF_FIXED * bool(np.any(result.status == "not unique")))
    return result


def first_order(
    data: Data,
    function: Function,
    estimator: Estimator,
    errors: dict[str, Any],
    state: Rho | None = None,
    key: PRNGKeyArray | None = None,
) -> Propagated:
    """`propagate` for checked input, with no warning."""
    plan = plan_for(estimator, data)
    task, passes = _Task(function, plan, errors), 3 * plan.method.cost(data)
    start = None
    if state is None and is_long(data, passes) and not estimator.needs_key(data):
        # A fit that is being differentiated cannot be stopped, so most of it is done beforehand.
        start = fit_quietly(data, estimator, key).rho
    inputs: Any = {"state": state, "key": key, "start": start}
    return map_data_sets(_propagate, task, data, passes=passes, label="Errors", **inputs)


def _named_leaves(data: Data) -> list[tuple[str, Any]]:
    """Every leaf with the name of the innermost field that holds it."""
    named = []
    for path, leaf in jax.tree.flatten_with_path(data)[0]:
        fields = [step.name for step in path if hasattr(step, "name")]
        named.append((fields[-1] if eqx.is_inexact_array(leaf) else "", leaf))
    return named


def _checked_errors(data: Data, errors: Mapping[str, ArrayLike]) -> dict[str, Any]:
    if not isinstance(errors, Mapping):
        raise InputError(f'errors: expected a dict such as {{"angles": 0.004}}, got {errors!r}')
    if "exposure" in errors:
        data.noise.check_uncertain_exposure()
    leaves = [(name, x) for name, x in _named_leaves(data) if name not in ("", "counts")]
    checked = {}
    for name, error in errors.items():
        checked[name] = non_negative(f"errors[{name!r}]", error)
        shapes = [leaf.shape for field, leaf in leaves if field == name]
        if not shapes:
            known = ", ".join(dict(leaves)) or "none"
            raise InputError(
                f"errors: {name!r} is not a parameter of these data; they have {known}"
            )
        for shape in (x[-2:] if name in ("exposure", "background") else x for x in shapes):
            pairs = zip(checked[name].shape[::-1], shape[::-1], strict=False)
            if checked[name].ndim > len(shape) or any(a not in (1, b) for a, b in pairs):
                raise InputError(
                    f"errors[{name!r}]: expected one number or shape {shape}, "
                    f"got {checked[name].shape}"
                )
    return checked


@compiled_part
def _propagate(
    task: _Task, data: Data, state: Rho | None, key: Any, start: Rho | None
) -> Propagated:
    frame = as_frame(data.measurement)
    plain = replace(data, measurement=frame.ideal)
    leaves, wanted = _named_leaves(plain), ("counts", *task.errors)
    moving = {i: jnp.asarray(x) for i, (name, x) in enumerate(leaves) if name in wanted}

    def figures(arrays: dict[int, Array]) -> tuple[Array, tuple[Rho, Status]]:
        moved = jax.tree.unflatten(
            jax.tree.structure(plain), [arrays.get(i, x) for i, (_, x) in enumerate(leaves)]
        )
        moved = replace(moved, measurement=as_frame(moved.measurement) if task.errors else frame)
        if state is None:
            fit = fit_member(task.plan, moved, key=key, start=start)
            rho, status = fit.rho, fit.status
        else:
            rho, status = _inverted_about(state, moved, data)
        return jnp.asarray(task.function(rho)) * 1.0, (rho, status)

    value, pull_back, (rho, status) = jax.vjp(figures, moving, has_aux=True)
    means = fitted_means(data, rho)

    def variances(cotangent: Array) -> dict[str, Array]:
        found = dict.fromkeys(wanted, jnp.zeros(()))
        for index, gradients in pull_back(cotangent)[0].items():
            if (name := leaves[index][0]) == "counts":
                found[name] += data.noise.variance_of_sum(means, gradients)
            else:
                error = task.errors[name]
                if isinstance(error, list):  # one for each array of this name
                    error = error[sum(other == name for other, _ in leaves[:index])]
                found[name] += (jnp.abs(gradients * error) ** 2).sum()
        return found

    def deviations(unit: complex) -> dict[str, Array]:
        basis = (unit * jnp.eye(value.size, dtype=value.dtype)).reshape(-1, *value.shape)
        found = jax.lax.map(variances, basis)
        return {name: jnp.sqrt(x).reshape(value.shape) for name, x in found.items()}

    sources = deviations(1)
    if jnp.iscomplexobj(value):
        sources = jax.tree.map(jax.lax.complex, sources, deviations(1j))
    error = by_parts(lambda *x: jnp.linalg.norm(jnp.stack(x), axis=0), *sources.values())
    value, error, sources = jax.tree.map(
        lambda x: jnp.where(is_void(status), jnp.nan, x), (value, error, sources)
    )
    return Propagated(value, error, sources, status, likelihood=data.likelihood)


def _inverted_about(state: Rho, moved: Data, data: Data) -> tuple[Rho, Status]:
    """The state, with the derivatives that linear inversion has at its expected counts."""
    values, vectors = eigh(state)
    values = jnp.where(values > _PRINTED_ZERO, values, 0)
    state = compose(values / values.sum(), vectors)
    frame, noise = as_frame(data.measurement), data.noise
    exposure, probabilities = data.noise.exposure(data), frame.apply(state)
    rate = noise.rate(data, exposure * probabilities)
    counts = fitted_means(data, state) + moved.counts - constant(moved.counts)
    scale = rate * noise.exposure(replace(moved, counts=counts))
    excess = (counts - background(moved)) / jnp.where(scale > 0, scale, 1)
    excess -= moved.measurement.apply(state)
    spans, arrange = frame.spans(exposure > 0), frame.linear_map.arrange
    change = frame.inverse(arrange(excess), arrange(exposure), noise.known_trace(), spans).solution
    return state + unpack(change - constant(change)), worst((~spans, Code.NOT_UNIQUE))
