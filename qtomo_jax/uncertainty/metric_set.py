"""Several real functions of a state, each evaluated on matrices of its own."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.packed import pack, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import array_module, on_host, scan
from qtomo_jax.uncertainty.replicas import Function, on_each

GROUP = 16


class MetricSet(eqx.Module):
    """Arrays have the axes (data set, metric, ...), and metric i sees only the matrices at i."""

    functions: tuple[Function, ...]

    def values(self, matrices: Numeric) -> Float[np.ndarray, "sets metrics *points"]:
        """Points go in groups of one size where they can, so as to share one compiled program."""
        xp, points = array_module(), math.prod(matrices.shape[2:-2])
        size = points if points % GROUP else GROUP
        groups = matrices.reshape(*matrices.shape[:2], -1, size, *matrices.shape[-2:])
        found = scan(
            lambda _, group: (None, on_host(_values(self.functions, group))),
            None,
            xp.moveaxis(groups, 2, 0),
        )[1]
        return xp.moveaxis(found, 0, 2).reshape(matrices.shape[:-2])

    def slopes(self, matrices: Numeric) -> Complex[np.ndarray, "sets metrics points d d"]:
        """The traceless gradients, with zero in place of any entry that is not finite."""
        return on_host(_slopes(self.functions, matrices))

    def landmarks(self, dim: int) -> list[Numeric]:
        """The matrices that the functions hold, such as a target. An extreme may lie at one."""
        leaves = jax.tree.leaves(self.functions)
        return [on_host(x) for x in leaves if np.shape(x) == (dim, dim)]


@compiled_briefly
def _values(functions: tuple[Function, ...], matrices: Array) -> Array:
    return jnp.stack([on_each(f, matrices[:, i]) for i, f in enumerate(functions)], 1)


@compiled_briefly
def _slopes(functions: tuple[Function, ...], matrices: Array) -> Array:
    dim = matrices.shape[-1]
    found = jnp.stack(
        [
            jax.vmap(jax.vmap(_gradient(f, dim)))(pack(matrices[:, i]))
            for i, f in enumerate(functions)
        ],
        1,
    )
    found = jnp.where(jnp.isfinite(found), found, 0)
    return unpack(found - jnp.trace(found, 0, -2, -1)[..., None, None] * jnp.eye(dim) / dim)


def _gradient(function: Function, dim: int) -> Any:
    def of_packed(packed: Array) -> Array:
        return jnp.asarray(function(unpack(packed)), float)

    def by_differences(packed: Array) -> Array:
        step = epsilon() ** 0.5
        moves = jnp.eye(dim**2).reshape(-1, dim, dim)
        moves -= jnp.trace(moves, 0, 1, 2)[:, None, None] * packed
        moved = jax.lax.map(of_packed, packed + step * moves)
        return (moved - of_packed(packed)).reshape(dim, dim) / step

    def gradient(packed: Array) -> Array:
        try:
            return jax.grad(of_packed)(packed)
        except (ValueError, NotImplementedError):  # such as a callback to NumPy, or a while loop
            return by_differences(packed)

    return gradient
