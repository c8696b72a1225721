"""Unbiased linear estimates, and bounds that hold at any state and any number of shots."""

from __future__ import annotations

import functools
import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.errors import InputError, check_confidence, warn
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.measurements.base import check_of_states
from qtomo_jax.measurements.frame import Frame, as_frame
from qtomo_jax.measurements.maps import Table
from qtomo_jax.measurements.observables import string_label
from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.data import Data, replace, state_for, unlabelled
from qtomo_jax.model.likelihood import log_likelihood
from qtomo_jax.model.stacks import member_by_member
from qtomo_jax.noise.base import LinearEstimate, background
from qtomo_jax.numerics.arrays import Numeric, Scalar, broadcast_batches, check_key, numeric
from qtomo_jax.numerics.binomial import binomial
from qtomo_jax.numerics.formatting import describe
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled, compiled_part
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.runtime.tracing import trace_on_states
from qtomo_jax.states.convert import State, as_matrix, as_operator
from qtomo_jax.states.stokes import PAULIS, stokes
from qtomo_jax.uncertainty.arguments import check_counted
from qtomo_jax.uncertainty.replicas import Function
from qtomo_jax.uncertainty.tangents import check_curvature, checked_guess, tangent

_UNDETERMINED = "the measured effects do not determine this operator's expectation"
_MOST_STRINGS = 31
# Each string's error costs a linear inversion.
_MOST_QUBITS_WITH_ERRORS = 7


class Unbiased(eqx.Module):
    """A linear estimate of an expectation value, as `unbiased` returns it.

    Attributes:
        value: The estimate, with the batch's shape.
        error: Its standard error, at the observed frequencies.
        likelihood: The name of the noise model.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> round(float(qtomo.uncertainty.unbiased(data, [1, 0]).error), 3)
    0.04
    """

    value: Float[Array, "*batch"]
    error: Float[Array, "*batch"]
    likelihood: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __repr__(self) -> str:
        return describe("Unbiased", self.value, self.error)


@follows_placement
@member_by_member
def unbiased(data: Data, operator: State) -> Unbiased:
    """The expectation value tr(Lρ) by linear inversion, which has no bias.

    The measurement need only determine L. With Poisson counts the estimate is a ratio of two
    unbiased ones, so it has a bias of the order of 1/counts.

    Args:
        data: One data set or a batch.
        operator: The Hermitian matrix L, of shape (..., d, d); or a ket, for the fidelity to it.

    Returns:
        An `Unbiased`, with the `value` and its standard `error`.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> round(float(qtomo.uncertainty.unbiased(data, [1, 0]).value), 3)
    0.8
    """
    check_counted(data)
    check_of_states(data.measurement, "unbiased")
    found = linear_figures(data, _operator(data, operator), 0.5)
    _check_determined(found)
    return Unbiased(found.value, found.error, likelihood=data.likelihood)


@follows_placement
@member_by_member
def lower_bound(
    data: Data,
    operator: State | Function,
    confidence: float = 0.95,
    *,
    guess: State | Data | None = None,
    key: PRNGKeyArray | None = None,
    split: float = 0.25,
) -> Float[Array, "*batch"]:
    """A value that lies below the truth with a probability of at least `confidence` (Hoeffding).

    Args:
        data: One data set or a batch.
        operator: A Hermitian matrix; a ket, for its fidelity; or a convex function of ρ, such as
            negativity, purity or quantum Fisher information. It must not depend on these counts.
        confidence: The one-sided level.
        guess: Where to linearise a function: a state chosen before the counts were seen, or the
            `Data` of another run.
        key: With no guess, a PRNG key. Some of the counts are then set aside to fit one.
        split: The share that is set aside.

    Returns:
        The bound, with the batch's shape.

    >>> import qtomo_jax as qtomo
    >>> data = Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> round(float(lower_bound(data, [1, 0])), 4)
    0.6776
    """
    return _bound(1, data, operator, confidence, guess, key, split)


@follows_placement
@member_by_member
def upper_bound(
    data: Data,
    operator: State | Function,
    confidence: float = 0.95,
    *,
    guess: State | Data | None = None,
    key: PRNGKeyArray | None = None,
    split: float = 0.25,
) -> Float[Array, "*batch"]:
    """A value that lies above the truth with a probability of at least `confidence` (Hoeffding).

    Args:
        data: One data set or a batch.
        operator: A Hermitian matrix; a ket, for its fidelity; or a concave function of ρ, such as
            the entropy. It must not depend on these counts.
        confidence: The one-sided level.
        guess: Where to linearise a function: a state chosen before the counts were seen, or the
            `Data` of another run.
        key: With no guess, a PRNG key. Some of the counts are then set aside to fit one.
        split: The share that is set aside.

    Returns:
        The bound, with the batch's shape.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> round(float(qtomo.uncertainty.upper_bound(data, [1, 0])), 4)
    0.9224
    """
    return _bound(-1, data, operator, confidence, guess, key, split)


def _bound(
    sign: int, data: Data, operator: Any, confidence: float, guess: Any, key: Any, split: float
) -> Array:
    check_counted(data)
    check_of_states(data.measurement, "lower_bound" if sign > 0 else "upper_bound")
    check_confidence(confidence)
    if not _is_function(operator):
        if guess is not None:
            raise InputError("guess: only a function needs one, and this is an operator")
        found = linear_figures(data, sign * _operator(data, operator), confidence)
        _check_determined(found)
        return sign * found.bound
    if guess is None:
        guess, data = _split(data, key, split)
    elif isinstance(guess, Data):
        check_counted(guess)
        if not is_traced(guess, data) and np.array_equal(guess.counts, data.counts):
            raise InputError("guess: these are the same counts; pass a key to split them instead")
    else:
        guess = state_for(data, checked_guess(guess), "guess")
        _warn_if_fitted(data, guess)
    if isinstance(guess, Data):
        guess = state_for(data, fit_quietly(guess, MLE()).rho, "guess")
    operator = trace_on_states("function", operator, data.measurement.dim, scalar=True)
    plane = tangent(operator, guess)
    check_curvature(operator, plane, sign)
    found = linear_figures(data, sign * plane, confidence)
    if not is_traced(found) and not np.all(found.determined):
        warn(f"{_UNDETERMINED}, so the bound is trivial")
    return sign * found.bound


def _is_function(operator: Any) -> bool:
    return callable(operator) and not hasattr(operator, "full")  # QuTiP's operators can be called


def _operator(data: Data, operator: Any) -> Numeric:
    if _is_function(operator):
        raise InputError("operator: only a linear figure has an unbiased estimate; see linearise")
    operator = numeric("operator", operator)
    if operator.ndim < 2 or operator.shape[-1] != operator.shape[-2]:
        operator = as_matrix(operator, "operator")
    matrix = as_operator(operator, data.measurement.dim, "operator")
    if broadcast_batches(data=data.batch_shape, operator=matrix.shape[:-2]) != data.batch_shape:
        raise InputError(f"operator: its batch {matrix.shape[:-2]} exceeds the data's")
    return matrix


def linear_figures(data: Data, operator: Numeric, confidence: float) -> LinearEstimate:
    log_odds = np.asarray(-math.log1p(-confidence))
    return map_data_sets(
        linear_estimate, log_odds, data, passes=20, label="Bounds", is_brief=True, operator=operator
    )


def expectations(rho: Numeric, data: Data | None) -> dict[str, Any]:
    """The largest Pauli expectations of a state, and their linear estimates from one data set."""
    fitted, qubits = np.asarray(stokes(rho)), len(rho).bit_length() - 1
    strings = 1 + np.sort(np.argsort(-abs(fitted[1:]), kind="stable")[:_MOST_STRINGS])
    labels = [string_label(int(string), qubits) for string in strings]
    found = {"labels": labels, "fitted": fitted[strings]}
    if data is None or qubits > _MOST_QUBITS_WITH_ERRORS:
        return found
    operators = [
        functools.reduce(np.kron, PAULIS[["IXYZ".index(x) for x in label]]) for label in labels
    ]
    # One by one, they share the program of the unbiased fidelity.
    each = jax.device_get([linear_figures(data, x, 0.5) for x in operators])
    return found | {x: np.array([getattr(y, x) for y in each]) for x in ("value", "error")}


def _check_determined(found: LinearEstimate) -> None:
    if not is_traced(found) and not np.all(found.determined):
        raise InputError(f"operator: {_UNDETERMINED}")


def _warn_if_fitted(data: Data, guess: Numeric) -> None:
    if is_traced(data, guess):
        return
    best = fit_quietly(data, MLE()).rho
    if np.mean(np.asarray(log_likelihood(data, best) - log_likelihood(data, guess)) < 1e-3) > 0.5:
        warn("the guess is the best fit of these counts; if it came from them, the bound is void")


def _split(data: Data, key: Any, share: float) -> tuple[Data, Data]:
    if key is None:
        raise InputError("a function needs guess=, a state, or key=, to split the counts")
    if not isinstance(share, numbers.Real) or not 0 < share < 1:
        raise InputError(f"split: expected a share between 0 and 1, got {share!r}")
    if not data.noise.counts_events or (not is_traced(data.counts) and (data.counts % 1).any()):
        raise InputError("counts: only whole counts can be split; pass a guess")
    return _thinned(check_key(key), unlabelled(data), np.asarray(share))


@compiled
def _thinned(key: PRNGKeyArray, data: Data, share: Any) -> tuple[Data, Data]:
    """A coin for each event makes two independent experiments."""

    def part(counts: Array, expected: Any) -> Data:
        if data.background is None:
            return replace(data, counts=counts)
        noise = background(data) * data.noise.thinning(data, counts, expected)
        return replace(data, counts=counts, background=noise)

    aside = binomial(key, data.counts, share, 1 - share)
    return part(aside, share), part(data.counts - aside, 1 - share)


@compiled_part
def linear_estimate(log_odds: Scalar, data: Data, operator: Array) -> LinearEstimate:
    """The lower bound fails with a probability of at most exp(−log_odds)."""
    frame = as_frame(data.measurement)
    exposure = jnp.broadcast_to(data.noise.exposure(data), frame.shape)
    possible = (frame.linear_map.tabulate(frame.uniform) > 0) & (exposure > 0)
    expand = functools.partial(_coefficients, frame, exposure)
    *found, bound, determined = data.noise.linear_estimate(
        data, operator, expand, possible, log_odds
    )
    value, error = (jnp.where(determined, x, jnp.nan) for x in found)
    bound = jnp.where(determined, bound, eigvalsh(operator)[0])
    return LinearEstimate(value, error, bound, determined)


def _coefficients(frame: Frame, exposure: Table, operator: Packed) -> tuple[Table, Array]:
    """The c with Σ c · exposure · E = operator that linear inversion uses, and if any exist."""
    linear_map, spans = frame.linear_map, frame.spans(exposure > 0)
    weights = linear_map.arrange(exposure)

    def expectation(values: Array) -> Array:
        return jnp.vdot(operator, frame.inverse(values, weights, 0.0, spans).solution)

    expansion = jax.grad(expectation)(jnp.zeros_like(weights))
    missed = jnp.linalg.norm(linear_map.adjoint(expansion) - operator)
    coefficients = linear_map.tabulate(expansion) / jnp.where(exposure > 0, exposure, 1)
    return coefficients, missed <= epsilon() ** 0.4 * jnp.linalg.norm(operator)
