"""Choi matrices: of channels, of channels with loss, and of detectors."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import Flag, Numeric, Scalar
from qtomo_jax.numerics.bipartite import lifted, trace_output
from qtomo_jax.numerics.linalg import eigvalsh, matmul
from qtomo_jax.numerics.packed import Packed, dagger, pack, unpack
from qtomo_jax.spaces.base import Point, evaluate
from qtomo_jax.spaces.states import States, least_eigenvalue
from qtomo_jax.spaces.trace_preserving import (
    Normalised,
    nearest_channel,
    projected_channel,
    rescaled,
)

_ROUGH_STEPS = 20


class Channels(States):
    """Those that preserve the trace. `rank` is the Kraus rank."""

    unknown: Unknown = eqx.field(static=True, kw_only=True)

    def constrained(self, loss: Loss) -> Loss:
        return Normalised(loss, self.unknown)

    @property
    def chart_steps(self) -> int:
        """The chart knows nothing of the inputs' conditioning, so a solver must learn more."""
        return 20 if self.dim <= 16 else 30

    def first_point(self, loss: Loss, matrix: Packed, least: Numeric) -> Packed:
        state = unpack(super().first_point(loss, matrix, least))
        return loss.variable(pack(rescaled(state, self.unknown)))

    def gap(self, loss: Any, point: Point) -> Scalar:
        """For any Y, no channel lies further below the tangent plane than −λmin(G − Y ⊗ I).

        The Y that is exact at the optimum is d_in times the Hermitian part of tr_out(Gσ).
        """
        inputs = self.unknown.inputs
        channel = loss.split(point.sigma)[0]
        gradient = unpack(evaluate(loss.misfit, channel).gradient)
        pull = inputs * trace_output(matmul(gradient, unpack(channel)), inputs)
        multiplier = lifted((pull + dagger(pull)) / 2, self.dim // inputs)
        return jnp.maximum(-least_eigenvalue(gradient - multiplier), 0)

    def parameters(self, rank: Numeric, point: Array | None = None) -> Numeric:
        unknown = self.unknown
        sizes = unknown.inputs * np.array(unknown.blocks)
        ranks = sizes if len(sizes) > 1 else rank
        if len(sizes) > 1 and point is not None:
            places = (np.flatnonzero(unknown.block_numbers() == x) for x in range(len(sizes)))
            values = jnp.concatenate([eigvalsh(point[np.ix_(x, x)]) for x in places])
            is_kept = jnp.argsort(jnp.argsort(-values)) < rank
            ranks = jnp.stack([x.sum() for x in jnp.split(is_kept, sizes.cumsum()[:-1])])
        return (2 * ranks * sizes - ranks**2).sum() - unknown.inputs**2

    def nearest(self, matrix: Array) -> Array:
        return nearest_channel(unpack(pack(matrix)), self.unknown, _ROUGH_STEPS)

    def projection(self, matrix: Array) -> tuple[Array, Flag]:
        return projected_channel(matrix, self.unknown)
