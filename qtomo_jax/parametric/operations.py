"""Gates, states and measurements that are all unknown, and all physical.

Each is held by its Pauli components, in which a probability is effect · gates · state. Turning all
of them together, by any map that keeps the trace, changes no probability. That is the gauge.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qtomo_jax.channels.other_forms import choi_of_ptm, pauli_strings
from qtomo_jax.model.status import Code, worst
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.exponential import exponential
from qtomo_jax.numerics.linalg import eigvalsh, whitener
from qtomo_jax.parametric.likelihood import Likelihood, Place, columns
from qtomo_jax.parametric.scoring import Found, most_likely
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.runtime.staging import namespace

_FIRST_NOISE = 0.02  # keeps the start off the boundary
_GAUGE_STEPS = 12


class Operations(NamedTuple):
    gates: Float[Numeric, "*batch gates D D"]  # transfer matrices
    states: Float[Numeric, "*batch states k"]  # tr(Pρ)
    effects: Float[Numeric, "*batch settings outcomes k"]  # tr(PE)/d

    def flat(self) -> Place:
        """Without what the trace fixes."""
        parts = self.gates[:, 1:], self.states[:, 1:], self.effects[:, :-1]
        return namespace(self).concatenate([x.ravel() for x in parts])

    def at(self, place: Place) -> "Operations":
        """Operations of these shapes, from a vector that `flat` gave."""
        (count, size, _), (states, k), (settings, outcomes, _) = (x.shape for x in self)
        xp, batch = namespace(place), place.shape[:-1]
        ends = np.cumsum([count * (size - 1) * size, states * (k - 1)])
        rows, vectors, effects = xp.split(place, ends, -1)
        rows = rows.reshape(*batch, count, size - 1, size)
        vectors = vectors.reshape(*batch, states, k - 1)
        effects = effects.reshape(*batch, settings, outcomes - 1, k)
        return Operations(
            xp.concatenate([xp.broadcast_to(np.eye(1, size), rows[..., :1, :].shape), rows], -2),
            xp.concatenate([xp.ones_like(vectors[..., :1]), vectors], -1),
            xp.concatenate([effects, np.eye(1, k) - effects.sum(-2, keepdims=True)], -2),
        )

    def matrices(self) -> list[Complex[Array, "..."]]:
        """The Choi matrices, the density matrices and the effects."""
        strings = pauli_strings(dim := math.isqrt(self.states.shape[-1]))
        states, effects = (namespace(x).tensordot(x, strings, 1) for x in self[1:])
        return [choi_of_ptm(self.gates), states / dim, effects]


def components(matrices: Numeric) -> Numeric:
    """tr(P·matrix), for each Pauli string."""
    strings = pauli_strings(matrices.shape[-1])
    return namespace(matrices).einsum("...ij,pji->...p", matrices, strings).real


@functools.cache
def commutators(dim: int) -> Float[np.ndarray, "strings D D"]:
    """The transfer matrix of ρ → −i[P, ρ], for each Pauli string but the identity."""
    strings = pauli_strings(dim)
    images = -1j * (strings[1:, None] @ strings - strings @ strings[1:, None])
    return components(images).swapaxes(1, 2) / dim


class OfOperations(Likelihood):
    """A subclass gives `of`, the probabilities of its settings.

    Attributes:
        ideal: Where the fit starts, and what its gauge is turned towards.
        owners: The part of the system that each state, and each setting, belongs to. Each part has
            a gauge of its own.
        weights: In the gauge's choice: of the gates, and of the states and effects.
    """

    ideal: Operations
    owners: tuple[tuple[int, ...], tuple[int, ...]] = eqx.field(static=True)
    weights: ClassVar[tuple[float, float]]
    resolution: ClassVar[float] = 0.8  # long circuits know some directions far better than others

    def of(self, operations: Operations) -> Array:
        raise NotImplementedError

    def start(self) -> Place:
        def noisy(array: Numeric) -> Numeric:
            return array * (1 - _FIRST_NOISE * (np.arange(array.shape[-1]) > 0))

        gates, states, effects = self.ideal
        return Operations(noisy(gates.mT).mT, noisy(states), noisy(effects)).flat()

    def probabilities(self, place: Place, nuisance: Any) -> Array:
        return self.of(self.ideal.at(place))

    def positives(self, place: Place) -> list[Array]:
        return self.ideal.at(place).matrices()

    def gauge_freedom(self) -> int:
        return len(self._generators(is_unitary=False))

    def is_incomplete(self) -> Bool[Array, ""]:
        """Judged at the ideal operations, since noise lends any direction a little information."""
        place = jnp.asarray(self.ideal.flat())
        rows = columns(
            jax.linearize(lambda x: self.probabilities(x, None).ravel(), place)[1], place
        )
        counts = self.tables.counts.reshape(-1, *self.tables.counts.shape[-2:])
        is_measured = jnp.repeat(counts.any((0, 2)), counts.shape[-1])[:, None]
        rows = rows * is_measured / (1 + jnp.linalg.norm(rows, axis=1, keepdims=True))
        values = eigvalsh(jax.lax.stop_gradient(rows.T @ rows))
        return (values < 1e-11 * values[-1]).sum() > self.gauge_freedom()

    def _generators(self, *, is_unitary: bool) -> Float[np.ndarray, "count parts k k"]:
        size, parts = self.ideal.states.shape[-1], max(self.owners[0]) + 1
        every = np.eye(size**2)[size:].reshape(-1, size, size)
        each = commutators(math.isqrt(size)) if is_unitary else every
        return np.einsum("pq,gij->pgqij", np.eye(parts), each).reshape(-1, parts, size, size)

    def turned(self, place: Place, maps: Array, inverses: Array) -> Place:
        """In another gauge, given by a map for each part."""
        gates, states, effects = self.ideal.at(place)
        whole, inverse = (functools.reduce(jnp.kron, x) for x in (maps, inverses))
        states = (maps[np.array(self.owners[0])] @ states[..., None])[..., 0]
        effects = effects @ inverses[np.array(self.owners[1])]
        return Operations(whole @ gates @ inverse, states, effects).flat()

    def gauge_moves(self, place: Place, changes: Array, *, is_unitary: bool) -> tuple[Array, Array]:
        """The small changes of gauge that come nearest to these: their generators and effects."""
        generators = jnp.asarray(self._generators(is_unitary=is_unitary))
        identity = jnp.broadcast_to(jnp.eye(generators.shape[-1]), generators.shape[1:])
        push = jax.linearize(lambda x: self.turned(place, identity + x, identity - x), 0 * identity)
        tangents = jax.vmap(push[1])(generators)
        weights = (self.weights[0], self.weights[1], self.weights[1])
        weights = Operations(*map(np.full, (x.shape for x in self.ideal), weights)).flat()
        gram = tangents * weights @ tangents.T
        root = whitener(gram + 1e-12 * gram.max() * jnp.eye(len(gram)))
        amounts = changes * weights @ tangents.T @ root.T @ root
        return jnp.tensordot(amounts, generators, 1), amounts @ tangents


class OperationsFit(NamedTuple):
    """A fit in the gauge that is nearest to the ideal operations."""

    place: Place
    unconstrained: Place  # which has no bias from the boundary, and need not be physical
    deviations: Float[Array, "n n"]  # each row is an independent change of one standard deviation
    found: Found


def fit_operations(likelihood: OfOperations, batch: tuple[int, ...] = ()) -> OperationsFit:
    return _in_gauge(likelihood, most_likely(likelihood, batch))


@compiled_part
def _in_gauge(likelihood: OfOperations, found: Found) -> OperationsFit:
    """Only a unitary is sure to keep all physical, so the rest of the gauge stays as it is."""
    ideal, size = likelihood.ideal.flat(), likelihood.ideal.states.shape[-1]

    def one(place: Place, unconstrained: Place, deviations: Array) -> tuple[Array, ...]:
        def nearer(_: Array, maps: Array) -> Array:
            now = likelihood.turned(place, maps, maps.mT)
            return exponential(likelihood.gauge_moves(now, ideal - now, is_unitary=True)[0]) @ maps

        maps = jnp.stack([jnp.eye(size)] * (max(likelihood.owners[0]) + 1))
        maps = jax.lax.fori_loop(0, _GAUGE_STEPS, nearer, maps)
        fixed, push = jax.linearize(lambda x: likelihood.turned(x, maps, maps.mT), place)
        changes = jax.vmap(push)(jnp.vstack([unconstrained - place, deviations]))
        changes -= likelihood.gauge_moves(fixed, changes, is_unitary=False)[1]
        return fixed, fixed + changes[0], changes[1:]

    each = jnp.vectorize(one, signature="(n),(n),(n,n)->(n),(n),(n,n)")
    place, unconstrained, deviations = each(found.place, found.unconstrained, found.deviations)
    status = worst((True, found.status.code), (likelihood.is_incomplete(), Code.NOT_UNIQUE.value))
    return OperationsFit(place, unconstrained, deviations, found._replace(status=status))
