"""Coordinates about a matrix of exactly rank r, in which a log-determinant barrier is round.

With σ = KK† the chart is (K + B)(I + X)(K + B)†. X is Hermitian on the support and moves σ in a
straight line. B turns the support, and is absent at full rank. One packed matrix holds both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from qtomo_jax.numerics.hermitian import compose
from qtomo_jax.numerics.linalg import eigh, svd
from qtomo_jax.numerics.packed import Packed, dagger, pack, unpack


class InteriorChart(NamedTuple):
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
