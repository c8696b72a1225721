"""What error bars are given: counts as they were recorded, and a user's function of the fit."""

from typing import Any

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.model.data import (
    MOST_FREQUENCY,
    Data,
    are_frequencies,
    check_data,
    replace,
    warn_of_doubts,
)
from qtomo_jax.runtime.tracing import Traced, trace_on_states

ONLY_IF_FIXED = (
    ". Where the fit is not unique, its scatter says nothing of what the counts leave open; "
    "uncertainty.interval spans that"
)


def with_shots(data: Data, shots: float) -> Data:
    """Frequencies as counts."""
    if data.counts.sum(-1).max() > MOST_FREQUENCY:
        raise InputError("shots: these are counts already, not frequencies")
    return replace(data, counts=data.counts * whole_number("shots", shots))


def check_counted(data: Data) -> None:
    """Error bars need the counts as they were recorded."""
    check_data(data)
    data.noise.check_counts(data.counts)
    warn_of_doubts(data)
    if are_frequencies(data):
        raise InputError(
            "counts: these look like frequencies, which have no error bars until the shots are "
            "known. Multiply them by the shots"
        )


def traced_function(
    function: Any, data: Data, *, scalar: bool = False, name: str = "function"
) -> Traced:
    """The user's takes a density matrix, a Choi matrix or a detector's effects."""
    of_matrix = unknown_of(data.measurement).of_fitted(function)
    return trace_on_states(name, of_matrix, data.measurement.dim, scalar=scalar)
