"""Rules for the next basis."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int, PRNGKeyArray

from qtomo_jax.adaptive.orthogonal import orthogonal_product
from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.measurements.mub import mub_kets
from qtomo_jax.numerics.arrays import Flag
from qtomo_jax.numerics.linalg import eigh, qr
from qtomo_jax.states.convert import Rho
from qtomo_jax.states.sampling import random_unitary


class Situation(NamedTuple):
    """What a protocol knows. A cycle is d + 1 bases, and `anchor` the estimate at its start."""

    dims: tuple[int, ...]
    step: Int[Array, ""]
    rho: Rho
    anchor: Rho


class Basis(NamedTuple):
    """Row i of `kets` is outcome i. If the basis is a product, `local` holds each factor's kets.

    `found` is false if the protocol fell short of what it looked for; the basis is still valid.
    """

    kets: Complex[Array, "d d"]
    local: tuple[Array, ...] | None = None
    found: Flag = True

    @classmethod
    def product(cls, local: Sequence[Array], found: Flag = True) -> "Basis":
        return cls(functools.reduce(jnp.kron, local), tuple(local), found)


class Protocol(eqx.Module):
    """To write your own, give `propose`, in traceable code."""

    @abc.abstractmethod
    def propose(self, key: PRNGKeyArray, situation: Situation) -> Basis: ...

    def check(self, dims: tuple[int, ...]) -> None:
        """Raise `InputError` for subsystems that this protocol cannot serve."""


class GeneralRandom(Protocol):
    """Haar-random bases of the whole system."""

    def propose(self, key: PRNGKeyArray, situation: Situation) -> Basis:
        return Basis(random_unitary(key, len(situation.rho)))


class FactorizedRandom(Protocol):
    """A Haar-random basis for each subsystem."""

    def propose(self, key: PRNGKeyArray, situation: Situation) -> Basis:
        keys = jax.random.split(key, len(situation.dims))
        return Basis.product(list(map(random_unitary, keys, situation.dims)))


class Eigenbasis(Protocol):
    """The estimate's eigenbasis, and then d random bases."""

    def propose(self, key: PRNGKeyArray, situation: Situation) -> Basis:
        dim = len(situation.rho)
        own = situation.step % (dim + 1) == 0
        return Basis(jnp.where(own, _eigenkets(situation.rho), random_unitary(key, dim)))


class AlignedMUB(Protocol):
    """All d + 1 mutually unbiased bases, turned so that the first is the estimate's eigenbasis."""

    def check(self, dims: tuple[int, ...]) -> None:
        mub_kets(math.prod(dims))

    def propose(self, key: PRNGKeyArray, situation: Situation) -> Basis:
        bases = jnp.asarray(mub_kets(len(situation.rho))[::-1])
        return Basis(bases[situation.step % len(bases)] @ _eigenkets(situation.anchor))


class FactorizedOrthogonal(Protocol):
    """A product basis whose first vector is orthogonal to K leading eigenvectors of the estimate.

    Args:
        vectors: K. By default it is drawn each time from 1 to K_max = Σ (dᵢ − 1).
        restarts: How often a stuck search starts afresh before it reports a failure.
    """

    vectors: int | None = eqx.field(static=True)
    restarts: int = eqx.field(static=True)

    def __init__(self, vectors: int | None = None, restarts: int = 20) -> None:
        self.vectors = None if vectors is None else whole_number("vectors", vectors)
        self.restarts = whole_number("restarts", restarts, least=0)

    def check(self, dims: tuple[int, ...]) -> None:
        if (self.vectors or 1) > (most := sum(dims) - len(dims)):
            raise InputError(
                f"vectors: a product vector of {dims} can be orthogonal to at most {most} vectors "
                f"in general, got {self.vectors}"
            )

    def propose(self, key: PRNGKeyArray, situation: Situation) -> Basis:
        dims = situation.dims
        count_key, search_key, *keys = jax.random.split(key, 2 + len(dims))
        most = sum(dims) - len(dims)
        count = self.vectors or jax.random.randint(count_key, (), 1, most + 1)
        leading = _eigenkets(situation.rho)[:most] * (jnp.arange(most) < count)[:, None]
        factors, found = orthogonal_product(search_key, leading, dims, self.restarts)
        return Basis.product(list(map(_completed, keys, factors)), found)


PROTOCOLS: dict[str, type[Protocol]] = {
    "factorized-random": FactorizedRandom,
    "factorized-orthogonal": FactorizedOrthogonal,
    "general-random": GeneralRandom,
    "eigenbasis": Eigenbasis,
    "aligned-mub": AlignedMUB,
}


def _eigenkets(rho: Rho) -> Array:
    return eigh(rho)[1].T[::-1]


def _completed(key: PRNGKeyArray, ket: Array) -> Array:
    """A random basis that begins with this ket."""
    columns = jax.random.normal(key, (len(ket), len(ket)), complex).at[:, 0].set(ket)
    return qr(columns)[0].T
