"""Linear bounds on convex and concave functions of a state (Schwemmer et al. 2015)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qtomo_jax.errors import InputError
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.numerics.packed import pack, unpack
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.runtime.tracing import trace_on_states
from qtomo_jax.states.convert import Rho, State, as_matrix
from qtomo_jax.uncertainty.replicas import Function, evaluate

# On the boundary the entropy has no tangent, and a function's gradient off the support is unknown.
_LEAST_EIGENVALUE_SHARE = 1e-3


@follows_placement
def linearise(function: Function, guess: State) -> Complex[Array, "*batch d d"]:
    """The operator L for which tr(Lρ) touches a scalar function at `guess`.

    It lies below a convex function at every state, and above a concave one. A guess of deficient
    rank is first mixed with a thousandth of white noise.

    Args:
        function: A differentiable function from one density matrix to one real number.
        guess: The state at which the tangent touches, or a batch. It must not come from the counts
            that the operator will be applied to.

    Returns:
        The Hermitian operator L, of shape (..., d, d).

    >>> import qtomo_jax as qtomo
    >>> linearise(qtomo.purity, [[0.75, 0], [0, 0.25]]).real.tolist()
    [[0.875, 0.0], [0.0, -0.125]]
    """
    matrix = checked_guess(guess)
    return tangent(trace_on_states("function", function, matrix.shape[-1], scalar=True), matrix)


def checked_guess(guess: State) -> Numeric:
    if isinstance(guess, Estimate):
        raise InputError(
            "guess: a bound is void if its guess was fitted to the same counts. Pass the state "
            "that you meant to prepare, the Data of another run, or only a key to split the counts"
        )
    return as_matrix(guess, "guess", positive=True)


@compiled
def tangent(function: Function, guess: Rho) -> Array:
    dim = guess.shape[-1]

    def one(rho: Rho) -> Array:
        noise = (_LEAST_EIGENVALUE_SHARE - dim * eigvalsh(rho)[0]).clip(0)
        point = pack((1 - noise) * rho + noise * jnp.eye(dim) / dim)
        value, gradient = jax.value_and_grad(lambda x: function(unpack(x)))(point)
        return unpack(gradient + (value - jnp.vdot(gradient, point)) * jnp.eye(dim))

    return jnp.vectorize(one, signature="(d,d)->(d,d)")(guess)


def check_curvature(function: Function, operator: Any, sign: int) -> None:
    """Refuse a function that is seen to fall on the wrong side of its tangent."""
    if is_traced(operator):
        return
    tangent_plane, dim = np.asarray(operator)[(0,) * (operator.ndim - 2)], operator.shape[-1]
    kets = np.linalg.eigh(tangent_plane)[1].T[[0, -1]]
    kets = np.concatenate([kets, np.random.default_rng(0).normal(size=(2, dim, 2)) @ [1, 1j]])
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    pure, mixed = kets[:, :, None] * kets[:, None].conj(), np.eye(dim)[None] / dim
    probes = np.concatenate([pure, (pure + mixed) / 2, mixed])
    margin = sign * (
        np.asarray(evaluate(function, probes)) - (pack(probes) * pack(tangent_plane)).sum((1, 2))
    )
    if not margin.min() > -(epsilon() ** 0.4) * (1 + np.abs(tangent_plane).max()):
        wanted, other = ("convex", "upper") if sign > 0 else ("concave", "lower")
        raise InputError(
            f"function: this bound needs a {wanted} function, and this one crosses its tangent. "
            f"If it curves the other way, use {other}_bound"
        )
