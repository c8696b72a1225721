"""What `calibrate` returns."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from jaxtyping import Complex, Float, PyTree

from qtomo_jax.measurements.base import Measurement
from qtomo_jax.model.status import Status
from qtomo_jax.parametric.fit import parameters_text
from qtomo_jax.runtime.staging import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The most likely parameters of a measurement, as `calibrate` returns them. It is a pytree.

    Attributes:
        parameters: In the structure of the first guess.
        errors: One standard deviation of each, in that structure. It allows for the unknown states,
            and is infinite for a parameter that takes part in an undetermined direction.
        names: Of the numbers, in the order of `covariance`.
        covariance: Within the directions that the counts determine.
        undetermined: Each direction that the counts cannot fix, as the weight of each name. Along
            these the parameters keep about their first values. Under `jit` it is empty, and
            only `errors` and `status` tell.
        measurement: What the parameters build.
        states: Of shape (states, d, d): the known probes, and the fits of the others.
        deviance: Twice the log-likelihood that a perfect fit would gain.
        degrees_of_freedom: About the deviance that shot noise gives.
        widening: The factor that the errors have been given for the observed scatter.
        status: "converged", "not unique" if a direction is undetermined, or "step limit".
        likelihood: The name of the noise model.

    >>> import qtomo_jax as qtomo
    >>> def build(efficiency):
    ...     ideal = qtomo.measurements.pauli(1, ["Z"])
    ...     return qtomo.measurements.with_efficiency(ideal, efficiency)
    >>> found = qtomo.calibrate(build, 0.9, [[[900, 100]]], probes=[[1, 0]])
    >>> round(float(found.parameters), 3), str(found.status)
    (0.8, 'converged')
    """

    parameters: PyTree
    errors: PyTree
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    covariance: Float[np.ndarray, "n n"]
    undetermined: tuple[dict[str, float], ...]
    measurement: Measurement
    states: Complex[np.ndarray, "states d d"]
    deviance: float
    degrees_of_freedom: int
    widening: float
    status: Status
    likelihood: str = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.deviance):
            return f"Calibration({self.status})"
        return parameters_text("Calibration", self)
