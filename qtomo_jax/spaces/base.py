"""What a space is."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import Flag, Numeric, Scalar
from qtomo_jax.numerics.hermitian import compose
from qtomo_jax.numerics.linalg import eigh, svd
from qtomo_jax.numerics.packed import Packed, RealFactor, dagger, pack, unpack

Position: TypeAlias = Float[Array, " coordinates"]
# As `jax.vjp` gives them: the matrix at a position, and the way back for its gradient.
Chart: TypeAlias = Callable[[Position], tuple[Packed, Callable[[Packed], tuple[Position]]]]


class InteriorChart(NamedTuple):
    """Coordinates about a matrix of exactly rank r, for a log-determinant barrier.

    With σ = KK† the chart is (K + B)(I + X)(K + B)†. X is Hermitian on the support and moves σ in a
    straight line. B turns the support, and is absent at full rank. One packed matrix holds both.
    """

    vectors: Complex[Array, "d d"]
    roots: Float[Array, " d"]  # of the eigenvalues, in falling order
    support: Bool[Array, " d"]

    @property
    def inner(self) -> Bool[Array, "d d"]:
        """The coordinates of X."""
        return self.support[:, None] & self.support

    @property
    def free(self) -> Bool[Array, "d d"]:
        """The coordinates of X and of B."""
        return self.support[:, None] | self.support

    def __call__(self, place: Packed) -> Packed:
        factor = self._factor(place)
        return pack((factor + factor @ unpack(place * self.inner)) @ dagger(factor))

    def stretches(self, place: Packed) -> tuple[Float[Array, " d"], Complex[Array, "d d"]]:
        """The eigenvalues and eigenvectors of X. The boundary is where one reaches −1."""
        return eigh(unpack(place * self.inner))

    def moved(self, place: Packed, stretches: Array, axes: Array) -> "InteriorChart":
        """The chart about the point at `place`. Its factor keeps the digits of tiny eigenvalues."""
        vectors, roots, _ = svd(self._factor(place) @ compose(jnp.sqrt(1 + stretches), axes))
        return InteriorChart(vectors, roots * self.support, self.support)

    def _factor(self, place: Packed) -> Array:
        turn = unpack(place) * (~self.support[:, None] & self.support)
        return self.vectors @ (jnp.diag(self.roots) + turn)


class Point(NamedTuple):
    sigma: Packed
    value: Scalar
    gradient: Packed


def evaluate(loss: Loss, sigma: Packed) -> Point:
    return Point(sigma, *jax.value_and_grad(lambda matrix: loss(matrix))(sigma))


class Space(eqx.Module):
    """A set of positive matrices σ. Solvers and error bars know it only through these methods."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The size of σ."""

    @abc.abstractmethod
    def is_convex(self) -> bool:
        """Whether a local optimum is the global one, so that a fit can stop on its `gap`."""

    def constrained(self, loss: Loss) -> Loss:
        """A loss on all positive matrices whose optimum is that of `loss` within this space."""
        return loss

    # Where a search starts

    @abc.abstractmethod
    def start(self, loss: Loss, guess: Array | None) -> Packed:
        """A σ in the space: near the caller's guess, or else near linear inversion."""

    @abc.abstractmethod
    def mixed(self, sigma: Packed, amount: Array) -> Packed:
        """σ with some white noise, which lets a factor of it grow in every direction."""

    @abc.abstractmethod
    def narrow_part(self) -> Self | None:
        """A part of a large space that is cheaper to search."""

    @abc.abstractmethod
    def admitted(self, sigma: Packed, allowed: Any) -> tuple[Bool[Array, ""], Packed]:
        """Whether σ lies in this space but for white noise, and if so σ moved onto it."""

    # How a search moves

    @abc.abstractmethod
    def chart(self, point: Point, barrier: Scalar | float) -> tuple[Chart, Position]:
        """Coordinates about a point in which a loss's curvature is near one, and its place."""

    @property
    def chart_steps(self) -> int:
        """How many steps a chart serves for. A small one is cheap to renew."""
        return 8 if self.dim <= 4 else 14 if self.dim <= 8 else 20

    @abc.abstractmethod
    def interior_chart(self, sigma: Packed, amount: Array) -> InteriorChart:
        """Coordinates for Newton's method, about σ moved inwards by `amount`."""

    @abc.abstractmethod
    def factor(self, sigma: Packed) -> RealFactor:
        """A factor of σ, every value of which gives a point of the space."""

    @abc.abstractmethod
    def project(self, matrix: Packed, unit_trace: bool) -> Packed:
        """The nearest point of the space."""

    # When a search ends

    @abc.abstractmethod
    def gap(self, loss: Loss, point: Point) -> Scalar:
        """A bound on how far a convex loss lies above its minimum, with no limit on the rank."""

    @abc.abstractmethod
    def stationarity(self, point: Point) -> Scalar:
        """A norm of the gradient that is zero at every local optimum."""

    # What follows from the optimum

    @abc.abstractmethod
    def tangent_chart(self, loss: Loss, optimum: Packed) -> tuple[Callable[[Array], Packed], Array]:
        """Coordinates in which the optimum moves smoothly, and a stiffness for those left over."""

    @abc.abstractmethod
    def rank_at(self, loss: Loss, optimum: Packed) -> Int[Array, ""]:
        """The rank of an optimum, which a solver's result has only to its tolerance."""

    @abc.abstractmethod
    def parameters(self, rank: Numeric, point: Array | None = None) -> Numeric:
        """How many real numbers describe the points of this rank that are like the given one."""

    @abc.abstractmethod
    def centre(self) -> np.ndarray:
        """The most mixed point, normalised as a result is."""

    @abc.abstractmethod
    def nearest(self, matrix: Array) -> Array:
        """The point nearest to a Hermitian matrix, normalised as a result is."""

    @abc.abstractmethod
    def projection(self, matrix: Array) -> tuple[Array, Flag]:
        """`nearest` to full precision and with its derivatives, and whether it was found."""
