"""States of low rank with white noise, which are searched without forming their matrices.

A position is one real vector: the real and imaginary parts of a factor F, and a number t. It stands
for the matrix FF† + t² · I/d.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from qtomo_jax.numerics.arrays import Scalar, or_one
from qtomo_jax.numerics.derivatives import root_of
from qtomo_jax.numerics.equations import solve_symmetric
from qtomo_jax.numerics.hermitian import inner
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.spaces.base import Position

# A random start is mostly white noise. The first steps then grow the direction that the counts
# favour most, as a spectral start would.
_FIRST_SHARE = 0.1


class Factors(eqx.Module):
    """It knows the coordinates, the starts and the tangent space. There is no certificate."""

    dim: int = eqx.field(static=True)
    rank: int = eqx.field(static=True)

    def unpacked(self, position: Position) -> tuple[Complex[Array, "d rank"], Scalar]:
        """F and t²."""
        real, imaginary = position[:-1].reshape(2, self.dim, self.rank)
        return jax.lax.complex(real, imaginary), position[-1] ** 2

    def start(self, key: PRNGKeyArray | None, number: Array, guess: Array | None) -> Position:
        """A random one. The first is drawn from the columns of any `guess`."""
        key = jax.random.fold_in(jax.random.key(0) if key is None else key, number)
        real, imaginary = jax.random.uniform(key, (2, self.dim, self.rank), minval=-1)
        factor, share = jax.lax.complex(real, imaginary), _FIRST_SHARE
        if guess is not None:
            near = guess @ factor[: guess.shape[-1]]
            # A little of the random factor keeps its rank full.
            near = near / or_one(jnp.linalg.norm(near)) + 0.01 * factor / jnp.linalg.norm(factor)
            factor, share = jnp.where(number, factor, near), jnp.where(number, share, 1 - share)
        return self._position(factor, share)

    def faint(self, position: Position) -> Position:
        """The same kets, with as much white noise as a random start has."""
        return self._position(self.unpacked(position)[0], _FIRST_SHARE)

    def _position(self, factor: Complex[Array, "d rank"], share: Any) -> Position:
        factor *= share**0.5 / or_one(jnp.linalg.norm(factor))
        root: Any = (1 - share) ** 0.5
        return jnp.concatenate([factor.real.ravel(), factor.imag.ravel(), jnp.full(1, root, float)])

    def distance(self, one: Position, other: Position) -> Scalar:
        """‖ρ − σ‖² as a share of tr ρ² + tr σ², which for kets is the infidelity."""

        def overlap(left: Position, right: Position) -> Scalar:
            (first, noise), (second, further) = self.unpacked(left), self.unpacked(right)
            products = dagger(first) @ second
            return inner(products, products) + (noise + further - noise * further) / self.dim

        one, other = one / jnp.linalg.norm(one), other / jnp.linalg.norm(other)
        purities = overlap(one, one) + overlap(other, other)
        return 1 - 2 * overlap(one, other) / purities

    def leading_ket(self, position: Position) -> Complex[Array, " d"]:
        ket = self.in_order(self.unpacked(position)[0])[:, 0]
        return ket / or_one(jnp.linalg.norm(ket))

    def weight_on(self, position: Position, ket: Complex[Array, " d"]) -> Scalar:
        """⟨ket|FF†|ket⟩."""
        products = ket.conj() @ self.unpacked(position)[0]
        return (products.real**2 + products.imag**2).sum()

    def differentiable(self, gradient: Callable[[Position], Array], optimum: Position) -> Position:
        """`optimum` itself, with the derivatives that keep a loss's gradient at zero."""
        anchor = dagger(self.unpacked(optimum)[0])

        def twist(position: Position) -> Scalar:
            """Mixing the columns leaves ρ as it is, and this term holds them still."""
            products = anchor @ self.unpacked(position)[0]
            return inner(products - dagger(products), products - dagger(products))

        return root_of(lambda x: gradient(x) + jax.grad(twist)(x), optimum, solve_symmetric)

    def in_order(self, factor: Complex[Array, "d rank"]) -> Complex[Array, "d rank"]:
        """Orthogonal columns, the longest first, each with its largest entry real and positive."""
        if self.rank > 1:
            factor = factor @ eigh(dagger(factor) @ factor)[1][:, ::-1]
        largest = jnp.take_along_axis(factor, jnp.abs(factor).argmax(0)[None], 0)
        return factor * largest.conj() / or_one(jnp.abs(largest))
