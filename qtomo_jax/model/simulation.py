"""Drawing counts from a state."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import Measurement, born_rule, built_in, to_be_measured, unwrapped
from qtomo_jax.model.data import Data, per_count, replace
from qtomo_jax.noise.base import NoiseModel
from qtomo_jax.noise.choice import choose
from qtomo_jax.numerics.arrays import (
    Numeric,
    batch_shape,
    check_key,
    non_negative,
)
from qtomo_jax.runtime.batching import chunked_map, member_keys
from qtomo_jax.runtime.placement import follows_placement, to_be_placed
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.states.convert import State

_CHUNK_ENTRIES = 2**14


@follows_placement
def simulate(
    key: PRNGKeyArray,
    rho: State,
    measurement: Measurement,
    shots: ArrayLike | list,
    *,
    batch: int | tuple[int, ...] | None = None,
    exposure: ArrayLike | list | None = None,
    background: ArrayLike | list | None = None,
    likelihood: str | None = None,
) -> Data:
    """Simulate an experiment, under the model that `Data` describes.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        rho: The true state, or a batch. For the measurement of a channel or a detector, that
            channel or those effects.
        measurement: What is measured.
        shots: One number, or one for each setting. In the multinomial model it is a setting's
            total, background included. In the Poisson model it is the rate.
        batch: How many experiments to simulate. These axes come before the batch axes of `rho`.
        exposure: Relative counting times, as in `Data`.
        background: Expected counts that do not come from the state, as in `Data`.
        likelihood: "poisson" to make the settings' totals random too.

    Returns:
        `Data`, with counts of shape (..., settings, outcomes).

    >>> from qtomo_jax.measurements import pauli
    >>> simulate(jax.random.key(0), [1, 0], pauli(1), shots=100, batch=5).counts[:, 2, 0].tolist()
    [100.0, 100.0, 100.0, 100.0, 100.0]
    """
    data = simulate_from(0, key, rho, measurement, shots, batch, exposure, background, likelihood)
    return replace(data, counts=to_be_placed(data.counts))


def simulate_from(
    first_index: int,
    key: PRNGKeyArray,
    rho: State,
    measurement: Measurement,
    shots: Any,
    batch: Any = None,
    exposure: Any = None,
    background: Any = None,
    likelihood: str | None = None,
) -> Data:
    """Part of a longer batch. Each data set has the random stream of its place in the whole."""
    checked = built_in(measurement := unwrapped(measurement))
    checked = built_in(checked.at_unknown_rate()) if likelihood == "poisson" else checked
    matrix = to_be_measured(checked, rho, "rho", positive=True)
    shape = (*batch_shape(batch), *matrix.shape[:-2], *measurement.shape)
    check_entries("the simulated counts", *shape)
    amount = per_setting(shots, measurement)[:, None]
    times, extra = (
        per_count("exposure", exposure, shape),
        per_count("background", background, shape),
    )
    noise, measurement, times = choose(measurement, times, likelihood)
    recorded = noise.simulated_exposure(amount, times, extra, shape)
    place = np.uint32(first_index)
    counts = _simulate(
        check_key(key), place, noise, measurement, matrix, amount, times, extra, shape
    )
    return Data(measurement, counts, exposure=recorded, background=extra, likelihood=likelihood)


def per_setting(shots: ArrayLike | list, measurement: Measurement) -> Numeric:
    """One number of shots, or one for each setting, as a vector."""
    array = non_negative("shots", shots)
    if array.shape not in ((), measurement.shape[:1]):
        raise InputError(
            f"shots: expected one number or one for each of the {measurement.shape[0]} settings, "
            f"got shape {array.shape}"
        )
    return array.reshape(-1)


@compiled_briefly
def _simulate(
    key: PRNGKeyArray,
    first_index: Numeric,
    noise: NoiseModel,
    measurement: Measurement,
    rho: Array,
    shots: Array,
    exposure: Array | None,
    background: Array | None,
    shape: tuple[int, ...],
) -> Array:
    extra = jnp.broadcast_to(0.0 if background is None else background, shape)
    # Whatever ends up with an exposure of zero was not measured, and sees no background.
    if exposure is not None:
        extra = jnp.where(exposure > 0, extra, 0)
    if len(shots) > 1:
        extra = jnp.where(shots > 0, extra, 0)
    signal = noise.signal_scale(shots, exposure, extra) * born_rule(measurement, rho).clip(0)
    means = jax.lax.stop_gradient(signal + extra).reshape(-1, *shape[-2:])
    totals = jnp.broadcast_to(shots[:, 0], means.shape[:-1])
    indices = first_index + np.arange(len(means), dtype=np.uint32)
    return draw_batch(key, indices, means, totals, noise).reshape(shape)


def draw_batch(
    key: PRNGKeyArray, indices: Array, means: Array, totals: Array, noise: NoiseModel
) -> Array:
    """A table of counts for each table of means, from the stream of its index."""
    return chunked_map(
        lambda member: noise.draw(*member),
        (member_keys(key, indices), means, totals),
        max(1, _CHUNK_ENTRIES // math.prod(means.shape[1:])),
    )
