"""How mixed a state is."""

import math
import numbers

import jax.numpy as jnp

from qtomo_jax.errors import InputError
from qtomo_jax.metrics.guards import Figure, if_positive, snap
from qtomo_jax.numerics.arrays import with_value
from qtomo_jax.numerics.hermitian import inner, on_positive, trace_function
from qtomo_jax.numerics.matrix_batches import compiled_in_blocks
from qtomo_jax.numerics.placement import follows_placement
from qtomo_jax.states.convert import Rho, State, as_matrix


@follows_placement
def purity(rho: State) -> Figure:
    """tr ρ²."""
    return _purity(as_matrix(rho, "rho"))


@follows_placement
def linear_entropy(rho: State) -> Figure:
    """d/(d − 1) · (1 − tr ρ²), which runs from 0 (pure) to 1 (maximally mixed)."""
    matrix = as_matrix(rho, "rho")
    dim = matrix.shape[-1]
    return dim / (dim - 1) * (1 - _purity(matrix))


@follows_placement
def entropy(rho: State, base: float = 2) -> Figure:
    """The von Neumann entropy −tr ρ log ρ, in bits unless `base` says otherwise.

    >>> float(entropy([[0.5, 0], [0, 0.5]]))
    1.0
    """
    if not (isinstance(base, numbers.Real) and 1 < base < math.inf):
        raise InputError(f"base: expected a number above 1, got {base!r}")
    return _entropy(as_matrix(rho, "rho", positive=True), math.log(base))


@compiled_in_blocks
def _purity(rho: Rho) -> Figure:
    return snap(inner(rho, rho), 1)


@compiled_in_blocks
def _entropy(rho: Rho, unit: float) -> Figure:
    nats = trace_function(on_positive(lambda x: -x * jnp.log(x)), rho)
    return if_positive(rho, snap(with_value(nats, jnp.maximum(nats, 0)), 0) / unit)
