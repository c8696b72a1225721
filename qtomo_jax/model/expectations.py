"""Expectation values as data."""

from __future__ import annotations

from collections.abc import Sequence

from jaxtyping import ArrayLike

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.observables import Observables
from qtomo_jax.model.data import Data
from qtomo_jax.noise.gaussian import as_pairs
from qtomo_jax.numerics.arrays import broadcast_batches, non_negative, numeric
from qtomo_jax.runtime.staging import is_traced


def from_expectations(
    labels: Sequence[str],
    values: ArrayLike | list,
    errors: ArrayLike | list | None = None,
    *,
    shots: ArrayLike | list | None = None,
) -> Data:
    """Data from measured expectation values of Pauli strings.

    With standard `errors` the noise is Gaussian, so that `MLE` is weighted least squares over the
    states, and values may lie beyond ±1. With `shots` they are binomial counts.

    Args:
        labels: The strings, such as "XI", with the first qubit on the left.
        values: Shape (..., labels).
        errors: The standard errors, which broadcast with the values.
        shots: The number of shots behind each value, in the place of `errors`.

    Returns:
        `Data`, with one setting for each string.

    >>> import qtomo_jax as qtomo
    >>> fit = qtomo.estimate(from_expectations(["X", "Y", "Z"], [0, 0, 1.02], 0.03))
    >>> round(float(qtomo.fidelity(fit, [1, 0])), 5)
    1.0
    """
    if (errors is None) == (shots is None):
        raise InputError("give either errors or shots")
    measurement = Observables.of(labels, has_errors=shots is None)
    means = numeric("values", values, real=True)
    name = "errors" if shots is None else "shots"
    size = non_negative(name, errors if shots is None else shots)
    shape = broadcast_batches(values=means.shape, **{name: size.shape})
    if means.shape[-1:] != (len(labels),) or shape[-1] != len(labels):
        raise InputError(f"values: expected shape (..., {len(labels)}), got {means.shape}")
    if shots is None and not is_traced(size) and not size.all():
        raise InputError("errors: expected every error to be above 0")
    return Data(measurement, as_pairs(means, size**-2 if shots is None else size))
