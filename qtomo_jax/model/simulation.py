"""Drawing counts from a state."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import Measurement, check_measurement, probabilities
from qtomo_jax.measurements.maps import Table
from qtomo_jax.model.data import Data, checked_exposure, needs_poisson, per_count
from qtomo_jax.numerics.arrays import (
    Flag,
    Numeric,
    batch_shape,
    check_key,
    first,
    is_traced,
    non_negative,
)
from qtomo_jax.numerics.batching import chunked_map, member_keys
from qtomo_jax.numerics.precision import compiled
from qtomo_jax.states.convert import State, measurable

_CHUNK_ENTRIES = 2**14
# Above this mean JAX's Poisson sampler, which works in float32, loses its accuracy.
_LARGE_MEAN = 1000.0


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

    `shots`, one number or one for each setting, is a setting's total in the multinomial model,
    background included. In the Poisson model it is the rate. The batch has shape `batch`,
    followed by the batch axes of `rho`.

    >>> from qtomo_jax.measurements import pauli
    >>> simulate(jax.random.key(0), [1, 0], pauli(1), shots=100, batch=5).counts[:, 2, 0].tolist()
    [100.0, 100.0, 100.0, 100.0, 100.0]
    """
    return simulate_from(0, key, rho, measurement, shots, batch, exposure, background, likelihood)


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
    check_measurement(measurement)
    if measurement._is_gaussian():
        raise InputError(
            "measurement: it is of expectation values with errors, which have no shots"
        )
    matrix = measurable(rho, measurement.dim, "rho", positive=True)
    shape = (*batch_shape(batch), *matrix.shape[:-2], *measurement.shape)
    check_entries("the simulated counts", *shape)
    amount = per_setting(shots, measurement)[:, None]
    times, noise = (
        checked_exposure(exposure, shape, likelihood),
        per_count("background", background, shape),
    )
    multinomial = not needs_poisson(measurement, times, likelihood) and measurement._is_normalised()
    if multinomial is True:
        _check_multinomial(amount, times, noise, shape)
    counts = _simulate(
        check_key(key),
        np.uint32(first_index),
        measurement,
        matrix,
        amount,
        times,
        noise,
        multinomial,
        shape,
    )
    if multinomial is not True and len(amount) > 1:
        # One rate is fitted, so rates that differ between settings are exposures.
        peak = amount.max()
        times = amount / (peak + (peak == 0)) * (1.0 if times is None else times)
    return Data(measurement, counts, exposure=times, background=noise, likelihood=likelihood)


def per_setting(shots: ArrayLike | list, measurement: Measurement) -> Numeric:
    """One number of shots, or one for each setting, as a vector."""
    array = non_negative("shots", shots)
    if array.shape not in ((), measurement.shape[:1]):
        raise InputError(
            f"shots: expected one number or one for each of the {measurement.shape[0]} settings, "
            f"got shape {array.shape}"
        )
    return array.reshape(-1)


def check_whole_shots(shots: Numeric) -> None:
    if not is_traced(shots) and (wrong := shots % 1 != 0).any():
        raise InputError(f"shots: expected whole numbers, got {first(shots, wrong)}")


def _check_multinomial(
    shots: Numeric, exposure: Numeric, background: Numeric, shape: tuple[int, ...]
) -> None:
    check_whole_shots(shots[:, 0])
    if exposure is not None:
        raise InputError(
            'exposure: multinomial totals are set by shots alone; pass likelihood="poisson" to '
            "scale the counts by exposure"
        )
    if background is not None and not is_traced(shots, background):
        totals = np.broadcast_to(background, shape).sum(-1, keepdims=True)
        if (wrong := totals > shots).any():
            raise InputError(
                f"background: a setting's sum, {first(totals, wrong)}, exceeds its shots"
            )


@compiled
def _simulate(
    key: PRNGKeyArray,
    first_index: Numeric,
    measurement: Measurement,
    rho: Array,
    shots: Array,
    exposure: Array | None,
    background: Array | None,
    multinomial: Flag,
    shape: tuple[int, ...],
) -> Array:
    chances = probabilities(measurement, rho).clip(0)
    noise = jnp.broadcast_to(0.0 if background is None else background, shape)
    exposed = shots * (1.0 if exposure is None else exposure)
    # Whatever ends up with an exposure of zero was not measured, and sees no background.
    if exposure is not None:
        noise = jnp.where(exposure > 0, noise, 0)
    if len(shots) > 1:
        noise = jnp.where(shots > 0, noise, 0)
    scale = jnp.where(multinomial, shots - noise.sum(-1, keepdims=True), exposed)
    means = jax.lax.stop_gradient(scale * chances + noise).reshape(-1, *shape[-2:])
    totals = jnp.broadcast_to(shots[:, 0], means.shape[:-1])
    return draw_batch(
        key, first_index + np.arange(len(means), dtype=np.uint32), means, totals, multinomial
    ).reshape(shape)


def draw_batch(
    key: PRNGKeyArray, indices: Array, means: Array, totals: Array, multinomial: Flag
) -> Array:
    """A table of counts for each table of means, from the stream of its index."""
    return chunked_map(
        lambda member: draw_counts(*member, multinomial=multinomial),
        (member_keys(key, indices), means, totals),
        max(1, _CHUNK_ENTRIES // math.prod(means.shape[1:])),
    )


def draw_counts(key: PRNGKeyArray, means: Table, totals: Array, multinomial: Flag) -> Table:
    """One table of counts: multinomial with these totals, or Poisson."""
    if multinomial is True:
        return _multinomial(key, means, totals)
    if multinomial is False:
        return _poisson(key, means)
    return jnp.where(multinomial, _multinomial(key, means, totals), _poisson(key, means))


def _multinomial(key: PRNGKeyArray, means: Table, totals: Array) -> Table:
    sums = means.sum(-1, keepdims=True)
    return jax.random.multinomial(key, totals, means / jnp.where(sums > 0, sums, 1), dtype=float)


def _poisson(key: PRNGKeyArray, means: Table) -> Table:
    exact_key, normal_key = jax.random.split(key)
    exact = jax.random.poisson(exact_key, jnp.minimum(means, _LARGE_MEAN))
    normal = jax.random.normal(normal_key, means.shape)
    # The Cornish-Fisher expansion, whose error falls as 1/mean.
    expanded = jnp.round(means + jnp.sqrt(means) * normal + (normal**2 - 1) / 6)
    return jnp.where(means > _LARGE_MEAN, expanded, exact)
