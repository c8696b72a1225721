"""A product vector that is orthogonal to given vectors."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, PRNGKeyArray

from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.precision import epsilon

_STEPS_BEFORE_RESTART = 50


class _Search(NamedTuple):
    factors: list[Array]
    residual: Array
    best: list[Array]
    least: Array
    steps: Array


def orthogonal_product(
    key: PRNGKeyArray, vectors: Complex[Array, "k d"], dims: tuple[int, ...], restarts: int
) -> tuple[list[Array], Bool[Array, ""]]:
    """Its factors, and whether it was found. Otherwise they are the best that were seen.

    The overlaps are holomorphic in the factors, so damped Newton steps of least norm reach a
    solution near the random start, to the last digits.
    """
    tolerance = max(epsilon() ** 0.625 / 8, 8 * epsilon())

    def overlaps(factors: list[Array]) -> Array:
        return vectors.conj() @ functools.reduce(jnp.kron, factors)

    def step(search: _Search) -> _Search:
        draw = jax.random.normal(jax.random.fold_in(key, search.steps), (sum(dims),), complex)
        restart = search.steps % _STEPS_BEFORE_RESTART == 0
        fresh = _unit(jnp.split(draw, [sum(dims[: i + 1]) for i in range(len(dims) - 1)]))
        factors = [jnp.where(restart, a, b) for a, b in zip(fresh, search.factors, strict=True)]
        missed = overlaps(factors)
        gradients = jax.jacfwd(overlaps, holomorphic=True)(factors)
        # Moving a factor along itself only changes its length.
        gradients = [
            x - jnp.outer(missed, y.conj()) for x, y in zip(gradients, factors, strict=True)
        ]
        damping = jnp.vdot(missed, missed).real + 16 * epsilon()
        gram = sum(x @ dagger(x) for x in gradients) + damping * jnp.eye(len(missed))
        pull = jnp.linalg.solve(gram, missed)
        factors = _unit([y - dagger(x) @ pull for x, y in zip(gradients, factors, strict=True)])
        residual = jnp.linalg.norm(overlaps(factors))
        best = [
            jnp.where(residual < search.least, a, b)
            for a, b in zip(factors, search.best, strict=True)
        ]
        return _Search(factors, residual, best, jnp.fmin(residual, search.least), search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return (search.least > tolerance) & (search.steps < (1 + restarts) * _STEPS_BEFORE_RESTART)

    blank, far = [jnp.eye(dim, dtype=complex)[0] for dim in dims], jnp.full((), jnp.inf, float)
    end = jax.lax.while_loop(unfinished, step, _Search(blank, far, blank, far, jnp.int32(0)))
    return end.best, end.least <= tolerance


def _unit(factors: list[Array]) -> list[Array]:
    return [factor / jnp.linalg.norm(factor) for factor in factors]
