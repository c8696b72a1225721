"""What L-BFGS remembers of its last steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.numerics.arrays import Scalar


class Memory(NamedTuple):
    """The compact form of L-BFGS (Byrd, Nocedal and Schnabel 1994). An unused row is zero."""

    moves: Float[Array, "m n"]
    changes: Float[Array, "m n"]
    inverse_triangle: Float[Array, "m m"]  # of the products move i · change j, for i ≤ j
    curvatures: Float[Array, " m"]
    scale: Scalar

    @classmethod
    def empty(cls, rows: int, size: int) -> "Memory":
        vectors = jnp.zeros((rows, size))
        return cls(vectors, vectors, jnp.zeros((rows, rows)), jnp.zeros(rows), jnp.ones(()))

    def forget(self, oldest: Array) -> "Memory":
        """Free a row. The rest of an inverse triangle is the inverse of the rest."""
        return self._replace(inverse_triangle=self.inverse_triangle.at[oldest].set(0))

    def record(self, row: Array, move: Array, change: Array, accepted: Array) -> "Memory":
        curvature, squared_change = jnp.stack([move, change]) @ change
        usable = accepted & (curvature > 0)
        move, change = jnp.where(usable, move, 0), jnp.where(usable, change, 0)
        moves = jax.lax.dynamic_update_index_in_dim(self.moves, move, row, 0)
        here = usable & (jnp.arange(len(moves)) == row)
        column = (here - self.inverse_triangle @ (moves @ change)) / curvature
        return Memory(
            moves,
            jax.lax.dynamic_update_index_in_dim(self.changes, change, row, 0),
            jnp.where(here, column[:, None], self.inverse_triangle),
            jnp.where(here, curvature, self.curvatures),
            jnp.where(usable, curvature / squared_change, self.scale),
        )

    def direction(self, gradient: Array) -> Array:
        weights = self.inverse_triangle @ (self.moves @ gradient)
        rest = self.scale * (gradient - weights @ self.changes)
        correction = (self.curvatures * weights - self.changes @ rest) @ self.inverse_triangle
        return -(rest + correction @ self.moves)
