"""Improving a measurement itself, by following a gradient."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from qtomo_jax.design.bounds import check_complete
from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.measurements.dense import Kets, from_kets
from qtomo_jax.numerics.arrays import check_key, numeric
from qtomo_jax.numerics.hermitian import inverse_square_root
from qtomo_jax.runtime.programs import compiled, compiled_part
from qtomo_jax.runtime.progress import progress
from qtomo_jax.runtime.staging import is_traced, scan
from qtomo_jax.runtime.tracing import Traced, trace
from qtomo_jax.solvers.choice import Optimiser
from qtomo_jax.solvers.optax_solver import watched_optimiser


class Optimised(eqx.Module):
    """The best point that `optimise` met; for a sampled objective, the last.

    Attributes:
        parameters: The measurement's parameters, in the structure of the first ones.
        measurement: What they build.
        weights: Each setting's share of the shots.
        value: The objective there. A sampled one is from a key that no step has seen.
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
    objective: Callable[..., Array],
    build: Callable[[PyTree], Measurement],
    parameters: PyTree,
    *,
    steps: int = 500,
    solver: Optimiser | None = None,
    key: PRNGKeyArray | None = None,
) -> Optimised:
    """Minimise `objective(build(parameters), weights)` over the parameters and the weights.

    Args:
        objective: Such as `average_bound`. One that ignores the weights leaves them even.
        build: Makes the measurement, as `povm` does.
        parameters: The start: an array, real or complex, or any pytree of arrays.
        steps: How many steps to take.
        solver: Any optax optimiser. The default is Adam at a rate that falls from 0.05.
        key: For an objective that samples, such as one that calls `risk`. It is then called as
            `objective(measurement, weights, key)`, with a fresh key at each step. The result is the
            last point, since the best value would only be the luckiest.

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
    keys = () if key is None else (check_key(key),)
    try:
        inspect.signature(objective).bind(None, None, *keys)
    except TypeError:
        raise InputError(
            "objective: expected a function of (measurement, weights), or with key= one of "
            "(measurement, weights, key)"
        ) from None
    if isinstance(parameters, list):
        parameters = numeric("parameters", parameters)
    parameters = jax.tree.map(lambda x: numeric("parameters", x), parameters)
    built_in(first := build(parameters), "build(parameters)")
    start = jax.tree.map(jnp.asarray, (parameters, np.zeros(first.shape[0])))

    def at(place: Any, *key: PRNGKeyArray) -> Array:
        value = objective(build(place[0]), jax.nn.softmax(place[1]), *key)
        if isinstance(value, tuple) or jnp.shape(value) or jnp.iscomplexobj(value):
            raise InputError("objective: expected it to return one real number")
        return value

    traced = trace("objective", at, start, *keys), trace("build", build, start[0])
    descent = _Descent(*traced, solver, whole_number("steps", steps), keys)
    # A sampled objective is slow, and goes step by step, to show progress and to take Ctrl-C.
    result = (_descend if keys else _descend_at_once)(descent, start)
    if not is_traced(result) and not np.isfinite(result.value):
        check_complete(first, result.value)
        where = "at the start" if not np.isfinite(result.history[0]) else "where the descent ended"
        raise InputError(f"objective: it is not finite {where}")
    return result


class _Descent(eqx.Module):
    loss: Traced
    build: Traced
    solver: Any = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    keys: tuple[PRNGKeyArray, ...]  # one, or none

    @compiled_part
    def begin(self, start: Any) -> tuple[Any, ...]:
        return start, self._optimiser(start).init(start), (start, jnp.full((), jnp.inf, float))

    @compiled_part
    def step(self, carry: tuple[Any, ...], number: Any) -> tuple[tuple[Any, ...], Array]:
        import optax

        (place, state, best), loss = carry, self._loss_at(number)
        value, gradient = jax.value_and_grad(loss)(place)
        gradient = jax.tree.map(jnp.conj, gradient)
        best = jax.tree.map(lambda a, b: jnp.where(value < best[1], a, b), (place, value), best)
        move, state = self._optimiser(place).update(
            gradient, state, place, value=value, grad=gradient, value_fn=loss
        )
        return (optax.apply_updates(place, move), state, best), value

    @compiled_part
    def result(self, carry: tuple[Any, ...], history: Array) -> Optimised:
        last, _, best = carry
        (parameters, logits), value = (last, self._loss_at(self.steps)(last)) if self.keys else best
        return Optimised(parameters, self.build(parameters), jax.nn.softmax(logits), value, history)

    def _loss_at(self, number: Any) -> Callable[[Any], Array]:
        return lambda place: self.loss(place, *(jax.random.fold_in(x, number) for x in self.keys))

    def _optimiser(self, place: Any) -> Any:
        import optax

        if self.solver is not None:
            return watched_optimiser(self.solver, place)
        # A short memory, since the first gradients of a poor start are vast.
        adam = optax.adam(optax.cosine_decay_schedule(0.05, self.steps), b2=0.9)
        return optax.with_extra_args_support(adam)


def _descend(descent: _Descent, start: Any) -> Optimised:
    with progress("Design", descent.steps) as advance:

        def step(carry: Any, number: Any) -> tuple[Any, Array]:
            found = jax.block_until_ready(descent.step(carry, number))
            advance(1)
            return found

        return descent.result(*scan(step, descent.begin(start), np.arange(descent.steps)))


_descend_at_once = compiled(_descend)
