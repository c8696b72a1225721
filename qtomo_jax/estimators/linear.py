"""Linear inversion, and its projection on the states."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from qtomo_jax.estimators.base import Estimate, Estimator
from qtomo_jax.estimators.status import Code, worst
from qtomo_jax.model.data import Data
from qtomo_jax.model.inversion import invert
from qtomo_jax.numerics.hermitian import project_unit_trace
from qtomo_jax.numerics.packed import unpack
from qtomo_jax.numerics.precision import epsilon


class LinearInversion(Estimator):
    """The Hermitian matrix whose probabilities are closest to the frequencies. Often not positive.

    Each setting is weighted by its shots or its exposure. For multinomial counts the result is
    unbiased; for Poisson counts it is divided by its trace, which estimates the rate. Corrected
    counts, negative ones too, are accepted.
    """

    accepts_negative_counts: ClassVar[bool] = True

    def fit(self, data: Data, **options: Any) -> Estimate:
        (matrix, residual), _, _ = invert(data)
        size = jnp.trace(matrix)
        has_rate = size > epsilon() ** 0.5 * jnp.abs(matrix).max()
        status = worst((residual > epsilon() ** 0.5, Code.STEP_LIMIT), (~has_rate, Code.INVALID))
        return Estimate(unpack(matrix / jnp.where(has_rate, size, 1)), status)

    def _cost(self, data: Data) -> float:
        return 10

    def _is_covariant(self) -> bool:
        return True


class ProjectedInversion(LinearInversion):
    """The state nearest to linear inversion in the Frobenius norm.

    For a qubit this scales an overlong Bloch vector back to the sphere.
    """

    def fit(self, data: Data, **options: Any) -> Estimate:
        linear = super().fit(data)
        return eqx.tree_at(lambda fit: fit.rho, linear, project_unit_trace(linear.rho))
