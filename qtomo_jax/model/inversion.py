"""The Hermitian matrix whose probabilities are closest to one data set's frequencies."""

import jax.numpy as jnp

from qtomo_jax.measurements.frame import Weights, as_frame
from qtomo_jax.measurements.maps import Values
from qtomo_jax.model.data import Data, is_multinomial
from qtomo_jax.model.likelihood import background, signal_exposure
from qtomo_jax.numerics.conjugate_gradient import Solved


def invert(data: Data) -> tuple[Solved, Values, Weights]:
    """The matrix, and the frequencies and weights that it fits, in the linear map's order."""
    frame, exposure = as_frame(data.measurement), signal_exposure(data)
    signal = (data.counts - background(data)) / jnp.where(exposure > 0, exposure, 1)
    values, weights = frame.linear_map.arrange(signal), frame.linear_map.arrange(exposure)
    solved = frame.inverse(values, weights, is_multinomial(data), frame.spans(exposure > 0))
    return solved, values, weights
