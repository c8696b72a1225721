"""One step, in compiled code: refit the counts so far, and choose a basis.

Bases and counts sit in buffers that double when they are full, so a run compiles only a
logarithmic number of times. An empty slot holds the standard basis, with no counts and no exposure.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from qtomo_jax.adaptive.protocols import PROTOCOLS, Basis, Protocol, Situation
from qtomo_jax.adaptive.schedule import Schedule
from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import check_estimator
from qtomo_jax.estimators.plan import Plan, fit_member, plan_for
from qtomo_jax.limits import check_dimension, check_entries
from qtomo_jax.measurements.dense import Kets
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.measurements.maps import KetMap, LinearMap
from qtomo_jax.model.data import Data, replace
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import Code, is_void
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.programs import call_users
from qtomo_jax.runtime.staging import namespace
from qtomo_jax.states.convert import Rho

_LEAST_CAPACITY = 32


class Setup(NamedTuple):
    protocol: Protocol
    estimator: Estimator
    dims: tuple[int, ...]


class Buffers(NamedTuple):
    kets: Complex[Array, "slots d d"]
    counts: Float[Array, "slots d"]
    exposure: Float[Array, "slots d"] | None = None  # for Poisson counts


def checked_setup(protocol: Any, estimator: Any, dims: Sequence[int], schedule: Any) -> Setup:
    if not isinstance(protocol, Protocol):
        raise InputError(f"protocol: expected an instance such as Eigenbasis(), got {protocol!r}")
    if not isinstance(schedule, Schedule):
        raise InputError(f"schedule: expected a Schedule, got {schedule!r}")
    if not np.iterable(dims) or not len(dims):
        raise InputError(f"dims: expected a size for each subsystem, such as (3, 3), got {dims!r}")
    sizes = tuple(whole_number("dims", size, least=2) for size in dims)
    check_dimension(math.prod(sizes), "dims")
    protocol.check(sizes)
    return Setup(protocol, check_estimator(estimator, _one_basis(sizes)), sizes)


@functools.cache
def _one_basis(dims: tuple[int, ...]) -> Data:
    """Data of the kind that a loop collects, for an estimator to check and to plan for."""
    dim = math.prod(dims)
    return as_data(Buffers(np.eye(dim)[None] + 0j, np.ones((1, dim))), dims)  # pyright: ignore[reportArgumentType]


def as_data(buffers: Buffers, dims: tuple[int, ...]) -> Data:
    likelihood = None if buffers.exposure is None else "poisson"
    measurement = Kets(buffers.kets, dims, True)
    return Data(measurement, buffers.counts, exposure=buffers.exposure, likelihood=likelihood)


def with_room(buffers: Buffers, used: int) -> Buffers:
    """Buffers with at least one empty slot after `used`. Batch axes may come first."""
    *batch, slots, dim = buffers.counts.shape
    extra = max(_LEAST_CAPACITY, 1 << used.bit_length()) - slots
    if extra <= 0:
        return buffers
    check_entries("the measured bases", *batch, slots + extra, dim, dim)
    xp = namespace(buffers)
    blank = np.broadcast_to(np.eye(dim), (*batch, extra, dim, dim))
    counts, exposure = (
        x if x is None else xp.concatenate([x, np.zeros(blank.shape[:-1])], -2) for x in buffers[1:]
    )
    return Buffers(xp.concatenate([buffers.kets, blank], -3), counts, exposure)  # pyright: ignore[reportArgumentType]


class _Slots(Kets):
    """With a slot always empty, only the measured effects' span is ever asked for."""

    def to_linear_map(self) -> LinearMap:
        return _NoDual.of(self.array)

    def is_known_complete(self) -> bool:
        return True


class _NoDual(KetMap):
    def dual(self) -> None:
        """A warm start needs none, and a new one for each basis would cost more than the fit."""


class Refitting(NamedTuple):
    plan: Plan
    dims: tuple[int, ...]

    @classmethod
    def of(cls, setup: Setup) -> "Refitting":
        return cls(plan_for(setup.estimator, _one_basis(setup.dims)), setup.dims)


def refit(
    setup: Refitting, key: PRNGKeyArray, buffers: Buffers, rho: Rho, complete: Bool[Array, ""]
) -> tuple[Estimate, Bool[Array, ""]]:
    """The fit from a warm start, and whether the bases are now known to be complete."""
    data = as_data(buffers, setup.dims)
    data = replace(data, measurement=as_frame(_Slots(buffers.kets, setup.dims, True)))
    fit = fit_member(setup.plan, data, complete, key=jax.random.fold_in(key, 1), start=rho)
    return fit, complete | ~(is_void(fit.status) | (fit.status.code == Code.NOT_UNIQUE))


def propose(setup: Setup, key: PRNGKeyArray, step: Numeric, rho: Rho, anchor: Rho) -> Basis:
    kind = type(setup.protocol)
    arguments = setup.protocol, jax.random.fold_in(key, 0), Situation(setup.dims, step, rho, anchor)
    if kind in PROTOCOLS.values():
        basis = kind.propose(*arguments)
    else:
        basis = call_users(f"{kind.__name__}.propose", kind.propose, *arguments)
    if not isinstance(basis, Basis) or jnp.shape(basis.kets) != rho.shape:
        raise InputError(f"protocol: expected it to propose a Basis with kets of shape {rho.shape}")
    return Basis(jnp.asarray(basis.kets, complex), basis.local, jnp.asarray(basis.found))


def next_anchor(step: Numeric, rho: Rho, anchor: Rho) -> Rho:
    return jnp.where(step % (rho.shape[-1] + 1) == 0, rho, anchor)


def describe_method(method: eqx.Module) -> dict[str, Any]:
    """A name, and the plain options that differ between its instances."""
    options = {
        name: getattr(method, name, None)
        for name in ("vectors", "restarts", "rank", "tol", "max_steps")
    }
    plain = {
        name: np.asarray(x).item()
        for name, x in options.items()
        if x is not None and not np.ndim(x)
    }
    for name in ("prior", "solver", "integrator"):
        if (part := getattr(method, name, None)) is not None:
            plain[name] = type(part).__name__
    return {"name": type(method).__name__, "options": plain}
