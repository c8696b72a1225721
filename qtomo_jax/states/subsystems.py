"""Partial trace and partial transpose. Subsystem 0 is the first tensor factor."""

from __future__ import annotations

import contextvars
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.limits import check_dense
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.staging import namespace
from qtomo_jax.states.convert import Rho, State, as_matrix
from qtomo_jax.states.factored import Factored, as_factored, with_floor

Subsystems: TypeAlias = int | Sequence[int]

_fitted = contextvars.ContextVar[tuple[int, ...]]("fitted_dims", default=())


def partial_trace(rho: State, keep: Subsystems, dims: Sequence[int] | None = None) -> Rho:
    """The reduced state of some subsystems. Subsystem 0 is always the first tensor factor.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        keep: The subsystems to keep, in the order that they are to have.
        dims: The dimension of each subsystem. By default they are qubits, or those of a fit or
            of a QuTiP or Qiskit object.

    Returns:
        Their density matrix, with the batch axes first.

    >>> partial_trace([0, 1, 0, 0], keep=1).real.tolist()
    [[0.0, 0.0], [0.0, 1.0]]
    """
    dims = dims_of(rho, dims)
    if (factored := as_factored(rho, "rho")) is not None:
        return _trace_of_factor(factored, keep, resolve_dims(factored.dim, dims))
    matrix = as_matrix(rho, "rho")
    dims = resolve_dims(matrix.shape[-1], dims)
    kept, count = _indices("keep", keep, len(dims)), len(dims)
    columns = [count + i if i in kept else i for i in range(count)]
    reduced = namespace(matrix).einsum(
        matrix.reshape(matrix.shape[:-2] + dims + dims),
        [..., *range(count), *columns],
        [..., *kept, *(count + i for i in kept)],
    )
    size = math.prod(dims[i] for i in kept)
    return jnp.asarray(reduced.reshape(*matrix.shape[:-2], size, size))


def _trace_of_factor(state: Factored, keep: Subsystems, dims: tuple[int, ...]) -> Rho:
    """The subsystems that are traced out join the factor's columns."""
    kept, batch = _indices("keep", keep, len(dims)), state.shape[:-2]
    check_dense(size := math.prod(dims[i] for i in kept))
    xp = namespace(state.factor)
    tensor = xp.asarray(state.factor).reshape(*batch, *dims, -1)
    places = [len(batch) + i for i in kept]
    tensor = xp.moveaxis(tensor, places, [len(batch) + i for i in range(len(kept))])
    return with_floor(tensor.reshape(*batch, size, -1), state.noise)


def partial_transpose(rho: State, subsystems: Subsystems, dims: Sequence[int] | None = None) -> Rho:
    """Transpose some subsystems of a state. A negative eigenvalue then proves entanglement.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        subsystems: Those to transpose, numbered from 0.
        dims: The dimension of each subsystem. By default they are qubits, or those of a fit or
            of a QuTiP or Qiskit object.

    Returns:
        A Hermitian matrix of shape (..., d, d).

    >>> import numpy as np, qtomo_jax as qtomo
    >>> transposed = qtomo.states.partial_transpose(qtomo.states.bell(), 1)
    >>> np.linalg.eigvalsh(transposed).round(2).tolist()
    [-0.5, 0.5, 0.5, 0.5]
    """
    return jnp.asarray(transposed(as_matrix(rho, "rho"), subsystems, dims_of(rho, dims)))


def transposed(matrix: Numeric, subsystems: Subsystems, dims: Sequence[int] | None) -> Numeric:
    dims = resolve_dims(matrix.shape[-1], dims)
    tensor = matrix.reshape(matrix.shape[:-2] + dims + dims)
    for index in _indices("subsystems", subsystems, len(dims)):
        tensor = tensor.swapaxes(index - 2 * len(dims), index - len(dims))
    return tensor.reshape(matrix.shape)


def default_dims(dim: int) -> tuple[int, ...]:
    """Qubits if the dimension is a power of two, and otherwise one system."""
    return (2,) * (dim.bit_length() - 1) if dim.bit_count() == 1 else (dim,)


def dims_of(state: State, given: Sequence[int] | None = None) -> Sequence[int] | None:
    """The `given` dims, or else those of a fit, or of a QuTiP or Qiskit object that has several."""
    first: Any = state
    for _ in range(3):  # as deep as a list of a measurement's effects
        first = first[0] if isinstance(first, list | tuple) and first else first
    if given is not None or not hasattr(first, "dims"):
        return given
    if hasattr(first, "status"):  # a fit or a summary
        return first.dims
    kind = getattr(first, "type", "")
    if callable(first.dims):
        sizes: Any = first.dims()
        sizes = sizes[::-1]  # Qiskit's subsystem 0 is the last factor
    elif hasattr(first, "full"):
        sizes = first.dims[kind.endswith("bra")]
        sizes = sizes[0] if kind.startswith("operator-") else sizes
    else:
        return None
    sizes = [size for size in sizes if size != 1]
    return sizes if len(sizes) > 1 else None


def with_dims(dims: Sequence[int], function: Callable[..., Any], *matrices: Any) -> Any:
    """Call a user's function on a fit's bare matrix. A matrix of that size then has these dims."""
    token = _fitted.set(tuple(dims))
    try:
        return function(*matrices)
    finally:
        _fitted.reset(token)


def resolve_dims(dim: int, dims: Sequence[int] | None) -> tuple[int, ...]:
    if dims is None:
        return fitted if math.prod(fitted := _fitted.get()) == dim else default_dims(dim)
    if not np.iterable(dims):
        raise InputError(f"dims: expected a size for each subsystem, such as (3, 3), got {dims!r}")
    sizes = tuple(whole_number("dims", size, least=2) for size in dims)
    if math.prod(sizes) != dim:
        raise InputError(f"dims: expected sizes that multiply to {dim}, got {sizes}")
    return sizes


def _indices(name: str, chosen: Subsystems, count: int) -> list[int]:
    listed = chosen if isinstance(chosen, Sequence) or jnp.ndim(chosen) else [chosen]
    indices = [whole_number(name, index, least=0) for index in listed]  # pyright: ignore
    if not indices or max(indices) >= count or len(set(indices)) < len(indices):
        raise InputError(
            f"{name}: expected distinct subsystems from 0 to {count - 1}, got {chosen}. "
            "Pass dims= unless they are qubits, or those of the fit."
        )
    return indices
