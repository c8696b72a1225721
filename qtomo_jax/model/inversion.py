"""The Hermitian matrix whose probabilities are closest to one data set's frequencies."""

from jaxtyping import Array, Float

from qtomo_jax.measurements.frame import Weights, as_frame
from qtomo_jax.measurements.maps import Values
from qtomo_jax.model.data import Data
from qtomo_jax.noise.base import background
from qtomo_jax.numerics.arrays import or_one
from qtomo_jax.numerics.conjugate_gradient import Solved
from qtomo_jax.runtime.precision import epsilon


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
