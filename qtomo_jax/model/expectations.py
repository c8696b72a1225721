"""Expectation values as data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jaxtyping import ArrayLike

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.observables import Observables, Operators
from qtomo_jax.model.data import Data
from qtomo_jax.noise.gaussian import as_pairs
from qtomo_jax.numerics.arrays import Numeric, broadcast_batches, non_negative, numeric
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
    given = ("errors", errors) if shots is None else ("shots", shots)
    means, size = checked_means(values, *given, len(labels))
    return Data(measurement, as_pairs(means, size**-2 if shots is None else size))


def from_observables(
    operators: ArrayLike | list,
    values: ArrayLike | list,
    errors: ArrayLike | list,
    *,
    dims: Sequence[int] | None = None,
) -> Data:
    """Data from the measured means of any Hermitian operators, with their standard errors.

    This is how NMR, spin ensembles and many qudits are read out. The noise is Gaussian, so that
    `MLE` is weighted least squares over the states. Gradients reach all three arrays.

    Args:
        operators: Shape (k, d, d), in any units. None may be a multiple of the identity.
        values: Their means, of shape (..., k).
        errors: The standard errors, which broadcast with the values.
        dims: The dimension of each subsystem. By default they are qubits, or those of a QuTiP or
            Qiskit object.

    Returns:
        `Data`, with one setting for each operator.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> spin = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    >>> fit = qtomo.estimate(from_observables(spin, [0.0, 0.0, 0.3], 0.01))
    >>> round(float(qtomo.fidelity(fit, [1, 0])), 3)
    0.8
    """
    measurement = Operators.of(operators, dims)
    means, size = checked_means(values, "errors", errors, measurement.shape[0])
    offsets, scales = measurement.scaling()
    return Data(measurement, as_pairs((means - offsets) / scales, (scales / size) ** 2))


def checked_means(values: Any, name: str, sizes: Any, count: int) -> tuple[Numeric, Numeric]:
    """The values, and their errors or their shots."""
    means, size = numeric("values", values, real=True), non_negative(name, sizes)
    shape = broadcast_batches(values=means.shape, **{name: size.shape})
    if means.shape[-1:] != (count,) or shape[-1] != count:
        raise InputError(f"values: expected shape (..., {count}), got {means.shape}")
    if name == "errors" and not is_traced(size) and not size.all():
        raise InputError("errors: expected every error to be above 0")
    return means, size
