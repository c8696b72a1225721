"""The real linear maps that solvers evaluate: a packed matrix in, a flat vector of values out.

Each map orders its values as suits it. Counts are put in that order once, outside the loop.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qtomo_jax.limits import check_dense
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.packed import Packed, pack, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.staging import namespace

Values: TypeAlias = Float[Array, " effects"]
Table: TypeAlias = Float[Array, "settings outcomes"]

# Up to this dimension one matrix product beats any structure.
SMALL_DIMENSION = 8
_BLOCK_DIMENSION = 4


class LinearMap(eqx.Module):
    dim: int = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, packed: Packed) -> Values: ...

    def adjoint(self, values: Values) -> Packed:
        """Σ valueₖ Eₖ."""
        example = jax.ShapeDtypeStruct((self.dim, self.dim), values.dtype)
        return jax.linear_transpose(lambda packed: self(packed), example)(values)[0]

    def arrange(self, table: Table) -> Values:
        return jnp.broadcast_to(table, self.shape).reshape(-1)

    def tabulate(self, values: Values) -> Table:
        return values.reshape(self.shape)

    def matrix(self) -> Float[Array, "effects d_squared"]:
        basis = jnp.eye(self.dim**2).reshape(-1, self.dim, self.dim)
        return jax.vmap(lambda packed: self(packed), out_axes=1)(basis)

    def dual(self) -> "LinearMap | None":
        """The map of the dual effects, whose adjoint inverts this one, if it comes cheaply."""
        if self.dim > SMALL_DIMENSION:
            return None
        return MatrixMap(self.dim, self.shape, dual_rows(self.matrix()))


def dual_rows(rows: Numeric) -> Numeric:
    if isinstance(rows, np.ndarray):
        return np.linalg.pinv(rows, rtol=epsilon() ** 0.5).T
    return jnp.linalg.pinv(jax.lax.stop_gradient(rows), rtol=epsilon() ** 0.5).T


class MatrixMap(LinearMap):
    rows: Float[Array, "effects d_squared"]

    def __call__(self, packed: Packed) -> Values:
        return jnp.matmul(self.rows, packed.reshape(-1))

    def matrix(self) -> Float[Array, "effects d_squared"]:
        return self.rows


class KetMap(LinearMap):
    """⟨ψ|ρ|ψ⟩ for ψ = a + ib, whose packed projector is a(a − b)ᵀ + b(a + b)ᵀ."""

    left: Float[Array, "2 effects d"]
    right: Float[Array, "2 effects d"]

    @classmethod
    def of(cls, kets: Numeric) -> "KetMap":
        a, b = (part.reshape(-1, kets.shape[-1]) for part in (kets.real, kets.imag))
        return cls(kets.shape[-1], kets.shape[:2], jnp.stack([a, b]), jnp.stack([a - b, a + b]))

    def __call__(self, packed: Packed) -> Values:
        return (jnp.matmul(self.left, packed) * self.right).sum((0, 2))


class FunctionMap(LinearMap):
    """A user's own map from a complex matrix to a table."""

    function: Callable[[Array], Array]

    def __call__(self, packed: Packed) -> Values:
        return jnp.real(self.function(unpack(packed))).reshape(-1).astype(packed.dtype)


class SubsetMap(LinearMap):
    whole: LinearMap
    settings: Int[Array, " settings"]

    def __call__(self, packed: Packed) -> Values:
        return self.whole.tabulate(self.whole(packed))[self.settings].reshape(-1)


class KroneckerMap(LinearMap):
    """A tensor product, applied one block of neighbouring subsystems at a time.

    The values stay interleaved, as (setting, outcome) of each block in turn.
    """

    local_effects: tuple[Numeric, ...]
    blocks: tuple[Float[Array, "settings outcomes b b"], ...]

    def __init__(self, local_effects: Sequence[Numeric]) -> None:
        self.local_effects = tuple(local_effects)
        settings, outcomes, self.dim = (
            math.prod(effects.shape[axis] for effects in local_effects) for axis in range(3)
        )
        check_dense(self.dim)
        self.shape = (settings, outcomes)
        widest = SMALL_DIMENSION if self.dim <= SMALL_DIMENSION else _BLOCK_DIMENSION
        groups: list[list[Numeric]] = []
        for effects in reversed(local_effects):
            if groups and math.prod(e.shape[-1] for e in (effects, *groups[0])) <= widest:
                groups[0].insert(0, effects)
            else:
                groups.insert(0, [effects])
        kron = namespace(local_effects).kron
        self.blocks = tuple(pack(functools.reduce(kron, group)) for group in groups)

    def __call__(self, packed: Packed) -> Values:
        tensor, rest = packed, self.dim
        for block in self.blocks[:-1]:
            size = block.shape[-1]
            rest //= size
            tensor = tensor.reshape(-1, size, rest, size, rest).swapaxes(2, 3)
            # Packing a product transposes the rest wherever this block is antisymmetric.
            swapped = tensor.swapaxes(3, 4)
            tensor = (tensor + swapped + (tensor - swapped).swapaxes(1, 2)) / 2
        done = 1
        for block in reversed(self.blocks):
            rows = block.reshape(-1, block.shape[-1] ** 2)
            tensor = _along_middle(rows, tensor.reshape(-1, rows.shape[1], done))
            done *= len(rows)
        return tensor.reshape(-1)

    def _axes(self) -> tuple[list[int], list[int]]:
        """The interleaved sizes, and the order that lists settings before outcomes."""
        sizes = [size for block in self.blocks for size in block.shape[:2]]
        return sizes, [*range(0, len(sizes), 2), *range(1, len(sizes), 2)]

    def arrange(self, table: Table) -> Values:
        sizes, order = self._axes()
        tensor = jnp.broadcast_to(table, self.shape).reshape([sizes[axis] for axis in order])
        return tensor.transpose(np.argsort(order).tolist()).reshape(-1)

    def tabulate(self, values: Values) -> Table:
        sizes, order = self._axes()
        return values.reshape(sizes).transpose(order).reshape(self.shape)

    def dual(self) -> LinearMap:
        return KroneckerMap(
            [
                unpack(
                    dual_rows(pack(effects).reshape(-1, effects[0, 0].size)).reshape(effects.shape)
                )
                for effects in self.local_effects
            ]
        )


def _along_middle(rows: Float[Array, "m k"], tensor: Float[Array, "a k b"]) -> Array:
    """The entries of an (a, m, b) product, in the forms that need no transposed copy."""
    if tensor.shape[2] == 1:
        return tensor[..., 0] @ rows.T
    if len(tensor) == 1:
        return rows @ tensor[0]
    return jnp.broadcast_to(rows, (len(tensor), *rows.shape)) @ tensor
