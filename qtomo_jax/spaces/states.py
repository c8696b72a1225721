"""Density matrices, of any rank or of limited rank."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import Flag, Numeric, Scalar
from qtomo_jax.numerics.hermitian import compose, project_unit_trace, simplex_shift
from qtomo_jax.numerics.linalg import eigh, eigh_in_search, eigvalsh
from qtomo_jax.numerics.packed import Packed, RealFactor, generic, pack, split, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.spaces.base import Chart, InteriorChart, Point, Position, Space, evaluate
from qtomo_jax.spaces.eigen_chart import eigen_chart
from qtomo_jax.spaces.face import face, face_chart

_MOST_NOISE = 0.05
_LARGE_DIMENSION = 64
_NARROWING = 4


class States(Space):
    """`columns` limits the rank further, by a number that is known only at run time."""

    dims: tuple[int, ...] = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    columns: Int[Array, ""] | None = None

    @property
    def dim(self) -> int:
        return math.prod(self.dims)

    def is_convex(self) -> bool:
        return self.rank == self.dim and self.columns is None

    def start(self, loss: Loss, guess: Array | None) -> Packed:
        if guess is None:
            # No eigenvalue starts far below the counts' shot noise.
            least = 0.3 / jnp.sqrt(loss.counts.total)
            sigma = self.first_point(loss, loss.counts.rough_inverse(), least)
        else:
            # The more noise the worse the guess fits: a lost rank never comes back.
            sigma = self.first_point(loss, loss.counts.variable(pack(guess)), 0)
            sigma = self.mixed(sigma, 0.1 * self.gap(loss, evaluate(loss, sigma)))
        return sigma if self.is_convex() else self.truncated(sigma)

    def first_point(self, loss: Loss, matrix: Packed, least: Numeric) -> Packed:
        """A σ near a Hermitian matrix, with white noise if an eigenvalue is below `least`."""
        values, vectors = eigh_in_search(unpack(matrix))
        values = (values - simplex_shift(values)).clip(0)
        return self.mixed(pack(compose(values, vectors)), self.dim * (least - values[0]).clip(0))

    def mixed(self, sigma: Packed, amount: Array) -> Packed:
        amount = jnp.fmin(amount, _MOST_NOISE)
        return (1 - amount) * sigma + amount * jnp.eye(self.dim) / self.dim

    def truncated(self, sigma: Packed) -> Packed:
        """The leading part of σ, tilted a little so that symmetric counts start on no saddle."""
        dim = self.dim
        spectrum, vectors = eigh(unpack(sigma))
        kept = jnp.arange(dim) >= dim - self._limit
        tilt = 0.1 * jnp.where(kept, 0, spectrum).sum() * unpack(generic(dim)) / dim**0.5
        matrix = pack(compose(jnp.where(kept, spectrum, 0), vectors + tilt))
        return matrix / jnp.trace(matrix)

    def narrow_part(self) -> Self | None:
        is_large = self.dim >= _LARGE_DIMENSION and self.is_convex()
        return dataclasses.replace(self, rank=self.dim // _NARROWING) if is_large else None

    def admitted(self, sigma: Packed, allowed: Any) -> tuple[Bool[Array, ""], Packed]:
        (values, vectors), dim = eigh(unpack(sigma)), self.dim
        inside = (values[-self.rank] - values[0] < 1e-3 / dim) & allowed
        kept = jnp.where(inside & (jnp.arange(dim) < dim - self.rank), 0, values)
        return inside, pack(compose(kept / kept.sum(), vectors))

    def chart(self, point: Point, barrier: Scalar | float) -> tuple[Chart, Position]:
        return eigen_chart(point, self.rank, barrier, self.columns)

    def interior_chart(self, sigma: Packed, amount: Array) -> InteriorChart:
        values, vectors = eigh(unpack(sigma))
        support = jnp.arange(self.dim) < self._limit
        roots = jnp.sqrt(values[::-1].clip(0) + amount / self.dim)
        return InteriorChart(vectors[:, ::-1], roots * support, support)

    def factor(self, sigma: Packed) -> RealFactor:
        values, vectors = eigh(unpack(sigma))
        return split((vectors * jnp.sqrt(values.clip(0)))[:, -self.rank :])

    def project(self, matrix: Packed, unit_trace: bool) -> Packed:
        return _projected(matrix, self.rank, unit_trace)

    def gap(self, loss: Loss, point: Point) -> Scalar:
        """The loss lies above its tangent plane, whose lowest point at trace t is t · λmin(G).

        For a likelihood this is λmax(R) − N of Glancy, Knill and Girard 2012.
        """
        if (on_slice := loss.certified_point(point.sigma)) is not None:
            point = evaluate(loss, on_slice)
        lowest = least_eigenvalue(unpack(point.gradient))
        least, most = loss.trace_range(point.value)
        bound = jnp.vdot(point.gradient, point.sigma) - jnp.minimum(least * lowest, most * lowest)
        return jnp.maximum(bound, 0)

    def stationarity(self, point: Point) -> Scalar:
        """‖GT‖, for any factor σ = TT†."""
        gradient = unpack(point.gradient)
        pulled = gradient @ unpack(point.sigma)
        # Rounding leaves σ a little weight off its support, where G need not vanish.
        rounding = 4 * epsilon() * jnp.vdot(point.gradient, point.gradient)
        squared = jnp.vdot(gradient, pulled).real - rounding
        return jnp.maximum(jnp.sqrt(squared.clip(0)), jnp.linalg.norm(pulled))

    def tangent_chart(self, loss: Loss, optimum: Packed) -> tuple[Callable[[Array], Packed], Array]:
        return face_chart(face(loss, optimum, self.rank))

    def rank_at(self, loss: Loss, optimum: Packed) -> Int[Array, ""]:
        return face(loss, optimum, self.dim).support.sum()

    def parameters(self, rank: Numeric, point: Array | None = None) -> Numeric:
        return 2 * rank * self.dim - rank**2 - 1

    def centre(self) -> np.ndarray:
        return np.eye(self.dim, dtype=complex) / self.dim

    def nearest(self, matrix: Array) -> Array:
        projected = _projected(pack(matrix), self.rank, True)
        return unpack(projected / jnp.trace(projected))

    def projection(self, matrix: Array) -> tuple[Array, Flag]:
        return project_unit_trace(matrix), True

    @property
    def _limit(self) -> Numeric:
        return self.rank if self.columns is None else self.columns


def least_eigenvalue(matrix: Array) -> Scalar:
    """With no derivative. A qubit's has a closed form."""
    return (eigvalsh(matrix) if len(matrix) == 2 else eigh_in_search(matrix)[0])[0]


def _projected(matrix: Packed, rank: int, unit_trace: bool) -> Packed:
    values, vectors = eigh(unpack(matrix))
    values = values[-rank:] - (simplex_shift(values[-rank:]) if unit_trace else 0)
    return pack(compose(values.clip(0), vectors[:, -rank:]))
