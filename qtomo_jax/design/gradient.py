"""Improving a measurement itself, by following a gradient."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from qtomo_jax.design.bounds import check_complete
from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.measurements.dense import Kets, from_kets
from qtomo_jax.numerics.arrays import numeric
from qtomo_jax.numerics.hermitian import inverse_square_root
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.runtime.tracing import trace
from qtomo_jax.solvers.choice import Optimiser
from qtomo_jax.solvers.optax_solver import watched_optimiser


class Optimised(eqx.Module):
    """The best point that `optimise` met.

    Attributes:
        parameters: The measurement's parameters, in the structure of the first ones.
        measurement: What they build.
        weights: Each setting's share of the shots.
        value: The objective there.
        history: The objective at every step.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> start = np.random.default_rng(0).normal(size=(1, 4, 2, 2)) @ [1, 1j]
    >>> best = qtomo.design.optimise(qtomo.design.average_bound, qtomo.design.povm, start)
    >>> best.history.shape, best.measurement.shape
    ((500,), (1, 4))
    """

    parameters: PyTree
    measurement: Measurement
    weights: Float[Array, " settings"]
    value: Float[Array, ""]
    history: Float[Array, " steps"]

    def __repr__(self) -> str:
        if is_traced(self) or self.value.ndim:
            return f"Optimised({self.measurement!r})"
        change = f"from {float(self.history[0]):.5g} to {float(self.value):.5g}"
        return f"Optimised {self.measurement!r} in {len(self.history)} steps, {change}"


def povm(vectors: ArrayLike | list, *, dims: Sequence[int] | None = None) -> Measurement:
    """The rank-one POVMs that are nearest to any given vectors.

    The vectors are free parameters for `optimise`. With d outcomes, each setting becomes a basis.

    Args:
        vectors: Complex numbers of shape (settings, outcomes, d). Each setting's must span the
            space.
        dims: The dimension of each subsystem. By default they are qubits, or those of a QuTiP or
            Qiskit object.

    Returns:
        A measurement whose effects sum to the identity in each setting.

    >>> import qtomo_jax as qtomo
    >>> qtomo.design.povm([[[2, 0], [0, 3]]]).probabilities([0.6, 0.8]).round(2).tolist()
    [[0.36, 0.64]]
    """
    raw = from_kets(vectors, dims=dims)
    array = raw.array  # pyright: ignore[reportAttributeAccessIssue]
    if not is_traced(array) and np.linalg.matrix_rank(array).min() < raw.dim:
        raise InputError(f"vectors: each setting's must span all {raw.dim} dimensions")
    return Kets(_balanced(array), raw.dims, True)


@compiled
def _balanced(vectors: Array) -> Array:
    return vectors @ inverse_square_root(vectors.conj().swapaxes(1, 2) @ vectors)


def optimise(
    objective: Callable[[Measurement, Array], Array],
    build: Callable[[PyTree], Measurement],
    parameters: PyTree,
    *,
    steps: int = 500,
    solver: Optimiser | None = None,
) -> Optimised:
    """Minimise `objective(build(parameters), weights)` over the parameters and the weights.

    Args:
        objective: Such as `average_bound`. One that ignores the weights leaves them even.
        build: Makes the measurement, as `povm` does.
        parameters: The start: an array, real or complex, or any pytree of arrays.
        steps: How many steps to take.
        solver: Any optax optimiser. The default is Adam at a rate that falls from 0.05.

    Returns:
        An `Optimised`, with the best parameters, measurement and weights.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> start = np.random.default_rng(0).normal(size=(1, 4, 2, 2)) @ [1, 1j]
    >>> best = qtomo.design.optimise(qtomo.design.average_bound, qtomo.design.povm, start)
    >>> round(float(best.value), 2)  # that of the tetrahedron
    4.2
    """
    for name, function in (("objective", objective), ("build", build)):
        if not callable(function):
            raise InputError(f"{name}: expected a function, got {function!r}")
    try:
        inspect.signature(objective).bind(None, None)
    except TypeError:
        raise InputError("objective: expected a function of (measurement, weights)") from None
    if isinstance(parameters, list):
        parameters = numeric("parameters", parameters)
    parameters = jax.tree.map(lambda x: numeric("parameters", x), parameters)
    built_in(first := build(parameters), "build(parameters)")
    start = jax.tree.map(jnp.asarray, (parameters, np.zeros(first.shape[0])))
    loss = trace("objective", lambda x: objective(build(x[0]), jax.nn.softmax(x[1])), start)
    builder = trace("build", build, start[0])
    result = _descend(loss, builder, start, whole_number("steps", steps), solver)
    if not is_traced(result) and not np.isfinite(result.value):
        check_complete(first, result.value)
        raise InputError("objective: it is not finite at the start")
    return result


@compiled
def _descend(loss: Any, build: Any, start: Any, steps: int, solver: Any) -> Optimised:
    import optax

    if solver is None:
        # A short memory, since the first gradients of a poor start are vast.
        solver = optax.adam(optax.cosine_decay_schedule(0.05, steps), b2=0.9)
        solver = optax.with_extra_args_support(solver)
    else:
        solver = watched_optimiser(solver, start)

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        place, state, best = carry
        value, gradient = jax.value_and_grad(loss)(place)
        gradient = jax.tree.map(jnp.conj, gradient)
        best = jax.tree.map(lambda a, b: jnp.where(value < best[1], a, b), (place, value), best)
        move, state = solver.update(
            gradient, state, place, value=value, grad=gradient, value_fn=loss
        )
        return (optax.apply_updates(place, move), state, best), value

    carry = start, solver.init(start), (start, jnp.full((), jnp.inf, float))
    (_, _, ((parameters, logits), value)), history = jax.lax.scan(step, carry, length=steps)
    return Optimised(parameters, build(parameters), jax.nn.softmax(logits), value, history)
