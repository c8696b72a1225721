"""Poisson counts, scaled for the losses.

The trace of σ stands for the rate, and σ is whitened by (Σ exposure · E)^(−1/2), which makes the
counts look multinomial.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.measurements.frame import Frame
from qtomo_jax.measurements.maps import Table, Values
from qtomo_jax.noise.counting import most_likely_rate
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.hermitian import compose, drop_rounding, on_positive
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import Packed, pack, unpack
from qtomo_jax.runtime.precision import epsilon


class WhitenedCounts(ScaledCounts):
    background_share: Scalar | float
    exposed: Packed  # Σ exposure · E
    whitening: Array
    colouring: Array
    condition: Scalar  # of `exposed`

    def __init__(
        self, frame: Frame, counts: Table, exposure: Table, background: Table | None
    ) -> None:
        super().__init__(frame, counts, exposure, background)
        exposed = frame.linear_map.adjoint(self.exposure)
        scale = jax.lax.stop_gradient(jnp.diag(exposed).mean())
        self.exposure, self.exposed = self.exposure / scale, exposed / scale
        self.background_share = 0.0
        if self.offset is not None:
            self.offset = self.offset * scale
            self.background_share = self.offset @ self.exposure
        # Whitening only changes coordinates, so no gradient needs to pass through it.
        values, vectors = eigh(unpack(jax.lax.stop_gradient(self.exposed)))
        self.condition = 1 / (values[0] / values[-1]).clip(epsilon())
        values = drop_rounding(values)
        self.whitening = compose(on_positive(jax.lax.rsqrt)(values), vectors)
        self.colouring = compose(on_positive(jnp.sqrt)(values), vectors)

    def raw_means(self, sigma: Packed) -> tuple[Values, Scalar]:
        matrix = self.unwhitened(sigma)
        values, summed = self.linear_map(matrix), jnp.vdot(self.exposed, matrix)
        if self.offset is None:
            return values, summed
        return values + self.offset, summed + self.background_share

    def scale_free_means(self, sigma: Packed) -> tuple[Values, float]:
        return self.raw_means(sigma)[0], 0.0

    def convex_slice(self, sigma: Packed) -> None:
        return None

    def at_best_rate(self, sigma: Packed) -> Packed | None:
        if self.offset is None:
            return None
        means = self.means(sigma)[0]
        signal, total = means - self.offset, jnp.vdot(self.exposed, self.unwhitened(sigma))
        rate = most_likely_rate(self.frequencies, signal, self.offset, total, jnp.ones(()), 0, 4)
        return jnp.where(jnp.isfinite(rate), rate, 1) * sigma

    def least_trace(self) -> float:
        return 1.0 if self.offset is None else 0.0

    def trace_range(self, misfit: Scalar) -> tuple[Scalar, Scalar]:
        return jnp.maximum(1 - self.background_share - misfit, 0), 1 + misfit

    def signal_share(self) -> Scalar | float:
        return 1 - self.background_share

    def is_affine(self) -> bool:
        return False

    def unwhitened(self, sigma: Packed) -> Packed:
        return pack(self.whitening @ unpack(sigma) @ self.whitening)

    def variable(self, rho: Packed) -> Packed:
        return super().variable(pack(self.colouring @ unpack(rho) @ self.colouring))

    def least_rounding(self) -> Scalar:
        return super().least_rounding() * self.condition
