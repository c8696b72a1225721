"""A known channel on the way to a measurement."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qtomo_jax.channels.convert import (
    Channel,
    Choi,
    as_choi,
    check_completely_positive,
    is_trace_preserving,
)
from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import (
    NORMALISATION_TOLERANCE,
    BuiltInMeasurement,
    Measurement,
    Wrapper,
    built_in,
    check_of_states,
    unwrapped,
)
from qtomo_jax.measurements.maps import LinearMap, Table, Values
from qtomo_jax.measurements.processes import Process
from qtomo_jax.measurements.rounding import without_rounding
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Flag, as_flag
from qtomo_jax.numerics.bipartite import by_factors, trace_output
from qtomo_jax.numerics.packed import Packed, pack, unpack
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.subsystems import default_dims


def with_channel(measurement: Measurement, channel: Channel) -> Measurement:
    """The measurement, with a known channel before it: noise, a basis change or a lossy path.

    Estimates are then of the state before the channel. In process tomography, the channel comes
    between the unknown gate and the measurement.

    Args:
        measurement: What is measured after the channel.
        channel: A unitary, a Choi matrix or another library's channel. Gradients reach it. If it
            may lose the system, the counts are Poisson. A traced one keeps the dimension.

    Returns:
        The measurement, with the effects Λ†(E).

    >>> import qtomo_jax as qtomo
    >>> decay = qtomo.channels.amplitude_damping(0.25)
    >>> with_channel(qtomo.measurements.pauli(1), decay).probabilities([0, 1])[2].round(2).tolist()
    [0.25, 0.75]
    """
    measurement = without_rounding(built_in(unwrapped(measurement)))
    if isinstance(measurement, Process):
        return measurement.with_output(lambda output: with_channel(output, channel))
    check_of_states(measurement, "with_channel on joined measurements")
    choi = as_choi(channel, input_dim=measurement.dim if is_traced(channel) else None)
    if choi.matrix.ndim != 2 or choi.outputs != measurement.dim:
        raise InputError(
            f"channel: expected one whose output has the measurement's dimension, "
            f"{measurement.dim}; got the dimension {choi.outputs} and the batch "
            f"{choi.matrix.shape[:-2]}. For a batch, make the Data under jax.vmap"
        )
    check_completely_positive(choi, "channel")
    keeps_system = None if is_traced(choi) else is_trace_preserving(choi)
    if keeps_system is False and not measurement.records_counts():
        raise InputError("channel: it may lose the system, which expectation values cannot show")
    dims = measurement.dims if choi.inputs == measurement.dim else default_dims(choi.inputs)
    return AfterChannel(measurement, choi.matrix, tuple(dims), keeps_system)


class AfterChannel(Wrapper):
    channel: Complex[Array | np.ndarray, "choi choi"]
    input_dims: tuple[int, ...] = eqx.field(static=True)
    keeps_system: bool | None = eqx.field(static=True)  # None if it is yet to be found out

    @property
    def dims(self) -> tuple[int, ...]:
        return self.input_dims

    def unknown(self) -> Unknown:
        same = self.input_dims == tuple(self.ideal.dims)
        return self.ideal.unknown() if same else Unknown(self.input_dims)

    def to_linear_map(self) -> LinearMap:
        choi = Choi(self.channel, self.dim)
        return _AfterChannelMap(self.dim, self.shape, self.ideal.to_linear_map(), by_factors(*choi))

    def is_normalised(self) -> Flag:
        keeps_system = self.keeps_system
        if keeps_system is None:
            error = abs(trace_output(self.channel, self.dim) - np.eye(self.dim)).max()
            keeps_system = as_flag(error < NORMALISATION_TOLERANCE)
        return keeps_system & self.ideal.is_normalised()

    def with_output(self, change: Callable[[BuiltInMeasurement], Measurement]) -> Any:
        """The detectors' errors come after the channel."""
        changed = built_in(change(self.ideal))
        return AfterChannel(changed, self.channel, self.input_dims, self.keeps_system)


class _AfterChannelMap(LinearMap):
    ideal: LinearMap
    tensor: Complex[Array | np.ndarray, "d_in d_out d_in d_out"]

    def __call__(self, packed: Packed) -> Values:
        return self.ideal(pack(jnp.einsum("ab,aibj->ij", unpack(packed), self.tensor)))

    def arrange(self, table: Table) -> Values:
        return self.ideal.arrange(table)

    def tabulate(self, values: Values) -> Table:
        return self.ideal.tabulate(values)
