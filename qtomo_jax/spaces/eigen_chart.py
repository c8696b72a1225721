"""Coordinates for a factor of σ in which a loss's curvature is about one.

The chart is σ = TT† with T = U(S∘Y), where U diagonalises σ. Moving entry (i, j) of the factor
costs about (λᵢ + λⱼ)^0.85 + gᵢ in curvature, with g the gradient's positive diagonal; the scales S
undo that. The power is below one because small probabilities curve the likelihood the most.

At full rank, entries (i, j) and (j, i) of the factor change the same entry of σ, so one of the two
is redundant. Y is then kept Hermitian, which halves the number of coordinates. The scales share a
step between the two entries in the same proportion as the gradient does.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.linalg import TINY, eigh_in_search, matmul
from qtomo_jax.numerics.packed import Packed, dagger, pack, split, square, square_gradient, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.spaces.base import Chart, Point, Position

Parts: TypeAlias = Float[Array, "2 d r"]  # real and imaginary


def eigen_chart(
    point: Point, rank: int, barrier: Scalar | float, columns: Array | None
) -> tuple[Chart, Position]:
    """The chart about a point, and the point's place in it."""
    dim = len(point.sigma)
    values, vectors = eigh_in_search(unpack(point.sigma))
    # A column of the factor that is exactly zero has no gradient, and would stay zero.
    values = jnp.maximum(values, epsilon() / dim)
    pulled = matmul(unpack(point.gradient), vectors)
    dual_slack = (vectors.conj() * pulled).real.sum(0).clip(0)
    damping = 0.1 * jnp.sqrt(((pulled.real**2 + pulled.imag**2) * values)[:, -rank:].sum())
    curvature = 1.3 * (values[:, None] + values[-rank:]) ** 0.85 + dual_slack[:, None] + damping
    curvature += 2 * barrier / (values[:, None] + values[-rank:])
    scales = jax.lax.rsqrt(2 * curvature)
    diagonal = jnp.eye(dim, rank, rank - dim) * jnp.sqrt(values[-rank:]) / scales
    chart = _in_fewest_products if dim <= TINY else _in_real_products
    if rank == dim and columns is None:
        reach = scales**2 * values
        entries = _HermitianEntries(scales * jnp.sqrt(reach / (reach + reach.T) / 2))
        return chart(vectors, entries), diagonal.reshape(-1)
    if columns is not None:
        scales *= jnp.arange(rank) >= rank - columns
    position = jnp.stack([diagonal, jnp.zeros_like(diagonal)]).reshape(-1)
    return chart(vectors, _Entries(scales)), position


class _Entries(NamedTuple):
    """The linear map from a position to S∘Y, and its adjoint."""

    scales: Float[Array, "d r"]

    def at(self, position: Position) -> Parts:
        return position.reshape(2, *self.scales.shape) * self.scales

    def adjoint(self, parts: Parts) -> Position:
        return (parts * self.scales).reshape(-1)


class _HermitianEntries(_Entries):
    def at(self, position: Position) -> Parts:
        packed = position.reshape(self.scales.shape)
        return jnp.stack([packed + packed.T, packed - packed.T]) * self.scales

    def adjoint(self, parts: Parts) -> Position:
        real, imaginary = parts * self.scales
        return (real + imaginary + (real - imaginary).T).reshape(-1)


def _in_fewest_products(vectors: Complex[Array, "d d"], entries: _Entries) -> Chart:
    """A tiny product costs little but its dispatch, and autodiff would make one more."""

    def chart(position: Position) -> tuple[Packed, Callable[[Packed], tuple[Position]]]:
        factor = matmul(vectors, jax.lax.complex(*entries.at(position)))

        def pull_back(gradient: Packed) -> tuple[Position]:
            pulled = matmul(dagger(vectors), matmul(2 * unpack(gradient), factor))
            return (entries.adjoint(jnp.stack([pulled.real, pulled.imag])),)

        return pack(matmul(factor, dagger(factor))), pull_back

    return chart


def _in_real_products(vectors: Complex[Array, "d d"], entries: _Entries) -> Chart:
    """Autodiff would transpose the rotation at every step, which makes its product slow."""
    dim, rank = entries.scales.shape
    # Its rows alternate between real and imaginary parts, so a reshape splits the factor.
    rotation = jnp.stack([split(vectors.conj()), split(1j * vectors.conj())], 1).reshape(
        2 * dim, -1
    )
    inverse = rotation.T

    def chart(position: Position) -> tuple[Packed, Callable[[Packed], tuple[Position]]]:
        factor = (rotation @ entries.at(position).reshape(-1, rank)).reshape(dim, -1)

        def pull_back(gradient: Packed) -> tuple[Position]:
            pulled = inverse @ square_gradient(factor, gradient).reshape(-1, rank)
            return (entries.adjoint(pulled.reshape(2, dim, rank)),)

        return square(factor), pull_back

    return chart
