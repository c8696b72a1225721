"""Drawing counts from a state."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import (
    Measurement,
    born_rule,
    built_in,
    refuses_stacked_measurement,
    to_be_measured,
    unwrapped,
)
from qtomo_jax.model.data import Data, per_count, replace
from qtomo_jax.noise.base import NoiseModel
from qtomo_jax.noise.choice import choose
from qtomo_jax.numerics.arrays import (
    Numeric,
    batch_shape,
    check_key,
    non_negative,
    with_value,
)
from qtomo_jax.numerics.derivatives import warns_of_gradient
from qtomo_jax.runtime.batching import (
    chunk_size,
    flatten_batch,
    light_sizes,
    map_batch,
    restore_batch,
)
from qtomo_jax.runtime.placement import follows_placement, to_be_placed
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import is_traced, namespace, on_host
from qtomo_jax.states.convert import State

_BRIEF_ENTRIES = 2**17


@follows_placement
@refuses_stacked_measurement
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

    Counts carry no gradient, and differentiating them brings a warning. `design.risk` gives the
    gradient of a mean over simulated experiments.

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
    means = expected(noise, measurement, matrix, amount, times, extra)
    counts = draw_counts(check_key(key), noise, means, amount[:, 0], shape[:-2])
    data = Data(measurement, counts, exposure=recorded, background=extra, likelihood=likelihood)
    return replace(data, counts=to_be_placed(data.counts))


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
def expected(
    noise: NoiseModel,
    measurement: Measurement,
    rho: Array,
    shots: Numeric,
    exposure: Array | None = None,
    background: Array | None = None,
) -> Float[Array, "*#batch settings outcomes"]:
    """The means of the counts that are to be simulated."""
    extra = jnp.zeros(measurement.shape) + (0.0 if background is None else background)
    # Whatever ends up with an exposure of zero was not measured, and sees no background.
    if exposure is not None:
        extra = jnp.where(exposure > 0, extra, 0)
    if len(shots) > 1:
        extra = jnp.where(shots > 0, extra, 0)
    chances = born_rule(measurement, rho)
    return noise.signal_scale(shots, exposure, extra) * with_value(chances, chances.clip(0)) + extra


def draw_counts(
    key: PRNGKeyArray,
    noise: NoiseModel,
    means: Numeric,
    totals: Numeric,
    batch: tuple[int, ...],
    first: Numeric = 0,
) -> Float[Array, "*batch settings outcomes"]:
    """A batch of tables, numbered from `first`. Each has the random stream of its number.

    The means and the settings' totals broadcast to the batch.
    """
    if noise.counts_events and is_traced(means):
        means = _without_gradient(means)
    (means, totals), table, size = on_host((means, totals)), means.shape[-2:], math.prod(batch)
    totals = namespace(totals).broadcast_to(totals, (*totals.shape[:-1], table[0]))
    members = (
        first + np.arange(size, dtype=np.uint32),
        flatten_batch(means.astype(float, copy=False), batch, 2),
        flatten_batch(totals.astype(float, copy=False), batch, 1),
    )
    entries = math.prod(table)
    sizes: Any = light_sizes(entries) | {"lanes": chunk_size(entries)}
    is_brief = size * entries <= _BRIEF_ENTRIES
    drawn = map_batch(_draw, (key, noise), members, label="Counts", is_brief=is_brief, **sizes)
    return restore_batch(drawn, batch)


def _draw(shared: tuple[PRNGKeyArray, NoiseModel], member: tuple[Array, Array, Array]) -> Array:
    (key, noise), (number, means, totals) = shared, member
    return noise.draw(jax.random.fold_in(key, number), means, totals)


_without_gradient = warns_of_gradient(
    "sampled counts are whole numbers and carry no gradient, so this derivative leaves out how "
    "their distribution changes, and is not that of a mean over them. design.risk has the "
    "right one. To hold the counts fixed on purpose, draw them from jax.lax.stop_gradient(...)"
)
