"""The loss for each count, as a function of one real vector.

The vector holds the real and imaginary parts of a factor F, and a number t. It stands for the
matrix FF† + t² · I/d, and the loss is its negative log-likelihood plus ‖F‖² + (t − h)². Without the
hedge h, the least loss is the maximum of the likelihood, at trace one.

Where an outcome is nearly forbidden, as most are for a GHZ state, that maximum imitates the white
noise with random amplitudes in the ket. It then has many local optima, a poor ket and no noise. The
amplitudes that shot noise favours by chance have a size of about √(d · rank / counts), and a hedge
of that size keeps them from growing. The share of noise is fitted afterwards, without the hedge.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.measurements.base import born_rule, rotations_of
from qtomo_jax.measurements.rotations import Rotations
from qtomo_jax.model.data import MOST_FREQUENCY, Data
from qtomo_jax.numerics.arrays import Scalar
from qtomo_jax.numerics.batching import even_size
from qtomo_jax.states.factored import with_floor

Evaluation: TypeAlias = Callable[[Array], tuple[Scalar, Array]]

_HEDGE = 1.5
_TINY = 1e-12  # keeps the logarithm of an impossible outcome finite


def unpacked(position: Array, dim: int) -> tuple[Array, Scalar]:
    """F and t²."""
    real, imaginary = position[:-1].reshape(2, dim, -1)
    return jax.lax.complex(real, imaginary), position[-1] ** 2


def packed(factor: Array, root: Any) -> Array:
    return jnp.concatenate([factor.real.ravel(), factor.imag.ravel(), jnp.full(1, root, float)])


def usable_rotations(data: Data) -> Rotations | None:
    """The data's settings, if their likelihood needs no matrix."""
    if isinstance(data.measurement, Rotations):
        return data.measurement
    is_plain = data.noise.has_shots and data.background is None
    return rotations_of(data.measurement) if is_plain else None


def loss_of(data: Data, rank: int, precision: Any = float) -> Evaluation:
    """The loss with its gradient. Rotations are worked out in `precision`."""
    counts, plain = data.counts, _unhedged(data, rank, precision)
    are_frequencies = (counts % 1 != 0).any() & (counts.sum(-1).max() < MOST_FREQUENCY)
    size = jnp.sqrt(data.measurement.dim * rank / counts.sum())
    hedge = jnp.where(are_frequencies, 0, _HEDGE * size)

    def evaluate(position: Array) -> tuple[Scalar, Array]:
        value, gradient = plain(position)
        return value - 2 * hedge * position[-1], gradient.at[-1].add(-2 * hedge)

    return evaluate


def loss_by_share(data: Data, signal: Array, precision: Any) -> Callable[[Scalar], Scalar]:
    """The negative log-likelihood of a factor of unit norm with white noise, by its own share."""
    ends = [(signal, jnp.zeros(())), (0 * signal[:, :1], jnp.ones(()))]
    if (rotations := usable_rotations(data)) is None:
        alone, white = (born_rule(data.measurement, with_floor(*x)) for x in ends)
        return lambda share: -data.noise.log_likelihood(data, white + share * (alone - white))
    kind = jnp.result_type(precision, jnp.complex64)
    alone, white = (rotations.table(x.astype(kind), y.astype(precision)) for x, y in ends)
    counts = data.counts.astype(precision)

    def loss(share: Scalar) -> Scalar:
        chances = white + share.astype(precision) * (alone - white)
        return -(counts * jnp.log(jnp.abs(chances) + _TINY / rotations.dim)).sum().astype(float)

    return loss


def _unhedged(data: Data, rank: int, precision: Any) -> Evaluation:
    if (rotations := usable_rotations(data)) is None:
        return jax.value_and_grad(functools.partial(_of_matrix, data))
    size = even_size(len(data.counts), rotations.lanes(rank))

    def in_chunks(array: Array) -> Array:
        spare = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, spare).reshape(-1, size, *array.shape[1:])

    shares = (data.counts / data.counts.sum()).astype(precision)
    chunks = jax.tree.map(in_chunks, (shares, rotations.rows))

    def of_chunk(position: Array, shares: Array, rows: tuple[Any, Any]) -> Scalar:
        state = unpacked(position, rotations.dim)
        chances = jax.vmap(lambda row: rotations.row(*state, *row))(rows)
        if rotations.picked is not None:  # the other outcomes' share is what the trace leaves
            chances = chances.at[:, 1].add(position @ position - 1)
        # Beside an even spread, so that the sum stays small and keeps its digits.
        return -(shares * jnp.log(rotations.dim * jnp.abs(chances) + _TINY)).sum()

    def evaluate(position: Array) -> tuple[Scalar, Array]:
        # Each chunk is differentiated by itself, so that memory does not grow with the settings.
        @jax.checkpoint
        def add(sums: tuple[Scalar, Array], chunk: Any) -> tuple[tuple[Scalar, Array], None]:
            value, gradient = jax.value_and_grad(of_chunk)(position.astype(precision), *chunk)
            return (sums[0] + value, sums[1] + gradient), None

        return jax.lax.scan(add, (position @ position, 2 * position), chunks)[0]

    return evaluate


def _of_matrix(data: Data, position: Array) -> Scalar:
    trace = position @ position
    rho = with_floor(*unpacked(position, data.measurement.dim)) / trace
    likelihood = data.noise.log_likelihood(data, born_rule(data.measurement, rho))
    return trace - jnp.log(trace) - likelihood / data.counts.sum()
