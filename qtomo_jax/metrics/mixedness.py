"""How mixed a state is."""

from __future__ import annotations

import math
import numbers

import jax.numpy as jnp

from qtomo_jax.errors import InputError
from qtomo_jax.metrics import from_factor
from qtomo_jax.metrics.guards import Metric, if_positive, snap
from qtomo_jax.numerics.arrays import with_value
from qtomo_jax.numerics.hermitian import inner, on_positive, trace_function
from qtomo_jax.runtime.batching import compiled_in_blocks
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.states.convert import Rho, State, as_matrix
from qtomo_jax.states.factored import as_factored


@follows_placement
def purity(rho: State) -> Metric:
    """The purity tr ρ².

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.

    Returns:
        A value from 1/d to 1, with the batch's shape.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> round(float(qtomo.purity(np.diag([0.8, 0.2]))), 6)
    0.68
    """
    return _purity_and_dimension(rho)[0]


@follows_placement
def linear_entropy(rho: State) -> Metric:
    """The linear entropy d/(d − 1) · (1 − tr ρ²).

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.

    Returns:
        A value from 0 for a pure state to 1 for I/d, with the batch's shape.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> round(float(qtomo.linear_entropy(np.eye(2) / 2)), 6)
    1.0
    """
    value, dim = _purity_and_dimension(rho)
    return dim / (dim - 1) * (1 - value)


@follows_placement
def entropy(rho: State, base: float = 2) -> Metric:
    """The von Neumann entropy −tr ρ log ρ, in bits unless `base` says otherwise.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        base: The base of the logarithm.

    Returns:
        The entropy, with the batch's shape.

    >>> float(entropy([[0.5, 0], [0, 0.5]]))
    1.0
    """
    if not (isinstance(base, numbers.Real) and 1 < base < math.inf):
        raise InputError(f"base: expected a number above 1, got {base!r}")
    if (factored := as_factored(rho, "rho")) is not None:
        return from_factor.entropy(factored, math.log(base))
    return _entropy(as_matrix(rho, "rho", positive=True), math.log(base))


def _purity_and_dimension(rho: State) -> tuple[Metric, int]:
    if (factored := as_factored(rho, "rho")) is not None:
        return from_factor.overlap(factored, factored), factored.dim
    matrix = as_matrix(rho, "rho")
    return _purity(matrix), matrix.shape[-1]


@compiled_in_blocks
def _purity(rho: Rho) -> Metric:
    return snap(inner(rho, rho), 1)


@compiled_in_blocks
def _entropy(rho: Rho, unit: float) -> Metric:
    nats = trace_function(on_positive(lambda x: -x * jnp.log(x)), rho)
    return if_positive(rho, snap(with_value(nats, jnp.maximum(nats, 0)), 0) / unit)
