"""The loss for each count, as a function of a position in the space of `Factors`.

It is the negative log-likelihood of FF† + t² · I/d plus its trace, which is least at trace one.

Where most outcomes are nearly forbidden, as they are for a GHZ state, the plain likelihood imitates
the white noise with random amplitudes in the ket. It then has many local optima, a poor ket and no
noise. So the ket gets no credit for an outcome that it makes fainter than √(d · rank / counts) of
an even share, which is what shot noise favours by chance. Brighter outcomes are left as they are.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.measurements.base import born_rule, rotations_of
from qtomo_jax.measurements.rotations import Rotations
from qtomo_jax.model.data import Data, hold_frequencies
from qtomo_jax.numerics.arrays import Scalar, or_one
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.batching import even_size
from qtomo_jax.spaces.base import Position
from qtomo_jax.spaces.factors import Factors
from qtomo_jax.states.factored import with_floor

_MOST_FAINTNESS = 0.5
_TINY = 1e-12  # keeps the logarithm of an impossible outcome finite


def usable_rotations(data: Data) -> Rotations | None:
    """The data's settings, if their likelihood needs no matrix."""
    if isinstance(data.measurement, Rotations):
        return data.measurement
    is_plain = data.noise.has_shots and data.background is None
    return rotations_of(data.measurement) if is_plain else None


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
        probabilities = white + share.astype(precision) * (alone - white)
        return (
            -(counts * jnp.log(jnp.abs(probabilities) + _TINY / rotations.dim)).sum().astype(float)
        )

    return loss


def loss_of(data: Data, space: Factors, precision: Any = float) -> "_OfMatrix | _OfRotations":
    """The loss with its gradient. Rotations are worked out in `precision`."""
    faint = _faintness(data, space.rank).astype(precision)
    if (rotations := usable_rotations(data)) is None:
        return _OfMatrix(space, faint, data)
    size = even_size(len(data.counts), rotations.lanes(space.rank))

    def in_chunks(array: Array) -> Array:
        spare = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, spare).reshape(-1, size, *array.shape[1:])

    shares = (data.counts / data.counts.sum()).astype(precision)
    return _OfRotations(space, faint, rotations, jax.tree.map(in_chunks, (shares, rotations.rows)))


class _FactorLoss(eqx.Module):
    space: Factors
    faint: Scalar

    @property
    def precision(self) -> Any:
        return self.faint.dtype


class _OfRotations(_FactorLoss):
    rotations: Rotations
    chunks: tuple[Array, tuple[Any, Any]]  # of the counts' shares, and of the settings

    def __call__(self, position: Position) -> tuple[Scalar, Array]:
        # Each chunk is differentiated by itself, so that memory does not grow with the settings.
        @jax.checkpoint
        def add(sums: tuple[Scalar, Array], chunk: Any) -> tuple[tuple[Scalar, Array], None]:
            evaluate = jax.value_and_grad(lambda place: self._of_chunk(place, *chunk))
            value, gradient = evaluate(position.astype(self.precision))
            return (sums[0] + value, sums[1] + gradient), None

        return jax.lax.scan(add, (position @ position, 2 * position), self.chunks)[0]

    def _of_chunk(self, position: Position, shares: Array, rows: tuple[Any, Any]) -> Scalar:
        (factor, noise), dim = self.space.unpacked(position), self.space.dim
        limit = self.faint * (position[:-1] @ position[:-1])
        probabilities = jax.vmap(
            lambda setting, picked: self.rotations.row(
                factor, noise, setting, picked, lambda x: _faded(dim * x, limit) / dim
            )
        )(*rows)
        if self.rotations.picked is not None:  # the other outcomes' share is what the trace leaves
            probabilities = probabilities.at[:, 1].add(position @ position - 1)
        # Beside an even spread, so that the sum stays small and keeps its digits.
        return -(shares * jnp.log(dim * jnp.abs(probabilities) + _TINY)).sum()


class _OfMatrix(_FactorLoss):
    data: Data

    def __call__(self, position: Position) -> tuple[Scalar, Array]:
        return jax.value_and_grad(lambda place: self._value(place))(position)

    def _value(self, position: Position) -> Scalar:
        data, trace, dim = self.data, position @ position, self.space.dim
        factor, noise = self.space.unpacked(position / trace**0.5)
        white = born_rule(data.measurement, jnp.eye(dim, dtype=complex) / dim)
        signal = born_rule(data.measurement, factor @ dagger(factor)) / or_one(white)
        whole = white * (signal + noise)
        faded = white * (_faded(signal, self.faint * (1 - noise)) + noise)
        # What has faded still counts towards the trace.
        exposure = data.noise.exposure(data)
        lost = jnp.log((exposure * whole).sum() / (exposure * faded).sum())
        likelihood = data.noise.log_likelihood(data, faded) / data.counts.sum()
        return trace - jnp.log(trace) + lost - likelihood


def _faintness(data: Data, rank: int) -> Scalar:
    size = jnp.sqrt(data.measurement.dim * rank / data.counts.sum()).clip(max=_MOST_FAINTNESS)
    return size * (~hold_frequencies(data) & data.noise.counts_events)


def _faded(brightness: Array, limit: Scalar) -> Array:
    return brightness * (brightness**2 / (brightness**2 + limit**2 + _TINY))
