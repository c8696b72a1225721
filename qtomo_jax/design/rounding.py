"""From weights to whole shots."""

from __future__ import annotations

import numpy as np
from jaxtyping import ArrayLike, Int

from qtomo_jax.design.bounds import check_complete, checked_weights
from qtomo_jax.design.charts import check_size
from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.numerics.packed import pack
from qtomo_jax.runtime.precision import epsilon


def whole_shots(
    measurement: Measurement, weights: ArrayLike | list, total: int
) -> Int[np.ndarray, " settings"]:
    """Shots that sum to `total`, lie nearest to the weights, and keep the measurement complete.

    Args:
        measurement: The settings to choose from.
        weights: Each setting's share, of shape (settings,).
        total: The number of shots to share out.

    Returns:
        The shots of each setting, as whole numbers.

    >>> from qtomo_jax.measurements import pauli
    >>> whole_shots(pauli(1), [0.7, 0.3, 0], 10).tolist()
    [6, 3, 1]
    """
    check_size(measurement)
    check_complete(measurement, np.inf)
    total = whole_number("total", total)
    ideal = total * np.asarray(checked_weights(measurement, weights), float)
    if ideal.ndim != 1:
        raise InputError(f"weights: expected one design, got shape {ideal.shape}")
    least = _spanning(measurement, np.argsort(-ideal, kind="stable"))
    if least.sum() > total:
        raise InputError(f"total: a complete measurement needs {least.sum()} shots, got {total}")
    shots = np.maximum(ideal.astype(int), least)
    while excess := shots.sum() - total:
        surplus = shots - ideal
        if excess < 0:
            shots[np.argmin(surplus)] += 1
        else:
            shots[np.argmax(np.where(shots > least, surplus, -np.inf))] -= 1
    return shots


def _spanning(measurement: Measurement, order: np.ndarray) -> np.ndarray:
    """1 for each setting that adds to the span of those before it in `order`."""
    size = measurement.dim**2
    rows = pack(np.asarray(built_in(measurement).dense_effects())).reshape(*measurement.shape, size)
    basis, needed = np.zeros((0, size)), np.zeros(len(rows), int)
    for setting in order:
        _, lengths, directions = np.linalg.svd(
            rows[setting] - rows[setting] @ basis.T @ basis, False
        )
        new = lengths > epsilon() ** 0.4 * np.linalg.norm(rows[setting])
        basis, needed[setting] = np.concatenate([basis, directions[new]]), new.any()
        if len(basis) >= size:
            break
    return needed
