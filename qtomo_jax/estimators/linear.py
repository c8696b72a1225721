"""Linear inversion, and its projection on the states."""

from __future__ import annotations

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.estimators.base import BuiltInEstimator, Method
from qtomo_jax.measurements.frame import Weights, as_frame
from qtomo_jax.measurements.maps import Values
from qtomo_jax.model.data import Data
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import Code, worst
from qtomo_jax.noise.base import background
from qtomo_jax.numerics.arrays import constant, or_one
from qtomo_jax.numerics.equations import Solved
from qtomo_jax.numerics.packed import unpack
from qtomo_jax.runtime.precision import epsilon, is_single
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.solvers.problem import FAR
from qtomo_jax.spaces.choice import space_for


class LinearInversion(BuiltInEstimator):
    """The Hermitian matrix whose probabilities are closest to the frequencies. Often not positive.

    Each setting is weighted by its shots or its exposure. For multinomial counts the result is
    unbiased; for Poisson counts it is divided by its trace, which estimates the rate. Corrected
    counts, negative ones too, are accepted.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[10, 0], [5, 5], [10, 0]])
    >>> np.linalg.eigvalsh(qtomo.estimate(data, qtomo.LinearInversion()).rho).round(3).tolist()
    [-0.207, 1.207]
    """

    accepts_negative_counts: ClassVar[bool] = True
    fits_channels: ClassVar[bool] = True

    def method_for(self, data: Data) -> Method:
        return _Inversion(projected=False)


class ProjectedInversion(LinearInversion):
    """The state, channel or detector nearest to linear inversion in the Frobenius norm.

    For a qubit this scales an overlong Bloch vector back to the sphere.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[10, 0], [5, 5], [10, 0]])
    >>> round(float(qtomo.purity(qtomo.estimate(data, qtomo.ProjectedInversion()))), 6)
    1.0
    """

    def method_for(self, data: Data) -> Method:
        return _Inversion(projected=True)


class _Inversion(eqx.Module, Method):
    projected: bool = eqx.field(static=True)

    @compiled_part
    def fit(self, data: Data, **options: Any) -> Estimate:
        (matrix, residual), _, weights = invert(data)
        size = jnp.trace(matrix)
        has_rate = size > epsilon() ** 0.5 * jnp.abs(matrix).max()
        blurred = False
        if is_single():
            # The equations are solved to a share of their largest term, which may hide the least.
            frame, weights = constant((as_frame(data.measurement), weights))
            largest = jnp.linalg.norm(frame.linear_map.adjoint(weights * frame.uniform))
            blurred = ~(frame.sensitivity(weights) * largest * (residual + 4 * epsilon()) <= FAR)
        rho, is_found = unpack(matrix / jnp.where(has_rate, size, 1)), True
        if self.projected:
            rho, is_found = space_for(data.measurement).projection(rho)
        status = worst(
            ((residual > epsilon() ** 0.5) | jnp.logical_not(is_found), Code.STEP_LIMIT),
            (blurred, Code.PRECISION_LIMIT),
            (~has_rate, Code.INVALID),
        )
        return Estimate(rho, status)

    def cost(self, data: Data) -> float:
        return 10

    def is_covariant(self) -> bool:
        return True


def invert(data: Data) -> tuple[Solved, Values, Weights]:
    """The matrix, and the frequencies and weights that it fits, in the linear map's order."""
    frame, exposure = as_frame(data.measurement), data.noise.exposure(data)
    signal = (data.counts - background(data)) / or_one(exposure)
    values, weights = frame.linear_map.arrange(signal), frame.linear_map.arrange(exposure)
    solved = frame.inverse(values, weights, data.noise.known_trace(), frame.spans(exposure > 0))
    return solved, values, weights


def inconsistency(data: Data) -> Float[Array, ""]:
    """What no Hermitian matrix can fit of one data set, as a share of its shot noise."""
    (matrix, _residual), values, weights = invert(data)
    misfit = weights @ (values - as_frame(data.measurement).linear_map(matrix)) ** 2
    shot_noise = data.noise.variances(data.counts) / or_one(data.noise.exposure(data))
    return misfit / shot_noise.sum().clip(epsilon())
