"""Whether a table holds counts as they were recorded, which error bars need."""

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.model.data import (
    MOST_FREQUENCY,
    Data,
    check_data,
    replace,
    warn_of_doubts,
)
from qtomo_jax.noise.base import TABLE
from qtomo_jax.runtime.staging import is_traced


def are_frequencies(data: Data) -> bool:
    """Whether some data set holds shares of one, which say nothing of the number of shots."""
    if is_traced(data.counts):
        return False
    fractional = (data.counts % 1 != 0).any(TABLE)
    return bool((fractional & (data.counts.sum(-1).max(-1) < MOST_FREQUENCY)).any())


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
