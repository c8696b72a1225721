"""The loop that a laboratory runs: ask for a basis, measure it, and tell the counts."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, PRNGKeyArray

from qtomo_jax.adaptive.protocols import PROTOCOLS, Basis, Protocol
from qtomo_jax.adaptive.record import Record
from qtomo_jax.adaptive.schedule import DEFAULT_SCHEDULE, Schedule
from qtomo_jax.adaptive.step import (
    Buffers,
    Refitting,
    Setup,
    checked_setup,
    describe_method,
    next_anchor,
    propose,
    refit,
    with_room,
)
from qtomo_jax.errors import InputError, one_of, warn
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.catalogue import METHODS
from qtomo_jax.model.data import MOST_FREQUENCY, Data
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.numerics.arrays import check_key, non_negative
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.storage.archives import read_arrays
from qtomo_jax.storage.atomic import write_atomically
from qtomo_jax.storage.files import FilePath, read_bytes


class Request(NamedTuple):
    """What a `Loop` asks the laboratory to measure next.

    Attributes:
        step: How many bases have been measured so far.
        shots: About how many counts to collect.
        kets: Shape (d, d). Row i is the ket of outcome i.
        local: If the basis is a product, each subsystem's kets; otherwise None.
        found: False if the protocol fell short of what it looked for.

    >>> import jax, qtomo_jax as qtomo
    >>> loop = qtomo.adaptive.Loop(jax.random.key(0), qtomo.adaptive.GeneralRandom(), dims=(2,))
    >>> loop.ask()[:2]
    (0, 100)
    """

    step: int
    shots: int
    kets: Complex[np.ndarray, "d d"]
    local: tuple[np.ndarray, ...] | None
    found: bool


class Loop:
    """An adaptive experiment in progress.

    Args:
        key: A PRNG key.
        protocol: The rule for the next basis.
        dims: The dimension of each subsystem.
        estimator: `MLE()` by default.
        schedule: The block sizes to ask for.
        likelihood: "multinomial", or "poisson" for counts that come with exposures.
        path: A new file, in which every `tell` saves the loop before it returns.

    >>> from qtomo_jax.adaptive import FactorizedRandom
    >>> loop = Loop(jax.random.key(0), FactorizedRandom(), dims=(2,))
    >>> loop.ask().shots
    100
    >>> loop.tell([70, 30])
    >>> loop
    Loop(FactorizedRandom, dims (2,), 1 bases, 100 counts)
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        protocol: Protocol,
        dims: Sequence[int],
        *,
        estimator: Estimator | None = None,
        schedule: Schedule = DEFAULT_SCHEDULE,
        likelihood: str = "multinomial",
        path: FilePath | None = None,
    ) -> None:
        setup, key = checked_setup(protocol, estimator, dims, schedule), check_key(key)
        if path is not None and os.path.lexists(os.path.expanduser(path)):
            raise InputError(f"{path}: this file exists. Use Loop.resume to go on with it")
        description = {
            "dims": list(setup.dims),
            "likelihood": one_of("likelihood", likelihood, ("multinomial", "poisson")),
            "key": [str(jax.random.key_impl(key)), jax.random.key_data(key).tolist()],
            **_described(schedule),
            "protocol": describe_method(protocol),
            "estimator": describe_method(setup.estimator),
        }
        dim = math.prod(setup.dims)
        none, mixed = np.zeros((0, dim)), np.eye(dim, dtype=complex) / dim
        kets, no = np.zeros((0, dim, dim), complex), np.array(False)
        blank = Record(description, kets, none, none, none, no, mixed, mixed, no)
        self._begin(setup, schedule, key, blank, path)
        self._commit(self._proposed(blank))

    @classmethod
    def resume(
        cls,
        path: FilePath,
        *,
        protocol: Protocol | None = None,
        estimator: Estimator | None = None,
        schedule: Schedule | None = None,
    ) -> "Loop":
        """Go on from a file, with the bases that the first loop would have asked for.

        A protocol, estimator, prior, solver or schedule of your own must be given again. A
        schedule that is given replaces the saved one.

        Args:
            path: The file that the loop saved.
            protocol: The protocol, if it is your own.
            estimator: The estimator, if it or any part of it is your own.
            schedule: A schedule to use from here on.

        Returns:
            The `Loop`, which goes on saving to that file.
        """
        record = Record.from_arrays(read_arrays(read_bytes(path), str(path)), str(path))
        saved, loop = record.description, object.__new__(cls)
        protocol = _restored("protocol", saved["protocol"], protocol, PROTOCOLS.values())
        estimator = _restored("estimator", saved["estimator"], estimator, METHODS.values())
        if schedule is None and (own := saved.get("own_schedule")):
            raise InputError(f"schedule: the file cannot hold its {own}; pass it as schedule=")
        schedule = schedule or Schedule(**saved["schedule"])
        setup = checked_setup(protocol, estimator, record.dims, schedule)
        record = dataclasses.replace(record, description=saved | _described(schedule))
        key = jax.random.wrap_key_data(
            jax.numpy.array(saved["key"][1], np.uint32), impl=saved["key"][0]
        )
        loop._begin(setup, schedule, key, record, path)
        return loop

    def ask(self) -> Request:
        """What to measure next. It stays the same until `tell` accepts its counts.

        Returns:
            A `Request`, with the basis and the number of counts to collect.
        """
        record, dims, self._asked = self._record, self._setup.dims, True
        shots = self._schedule.block(record.counts.sum(1).tolist(), math.prod(dims))
        local = None
        if record.local.size:
            parts = np.split(record.local.copy(), np.cumsum(np.square(dims))[:-1])
            local = tuple(part.reshape(dim, dim) for part, dim in zip(parts, dims, strict=True))
        if not record.found:
            cause = "the protocol did not find the basis that it looked for; this is its best try"
            warn(cause)
        return Request(len(record.counts), shots, record.kets[-1].copy(), local, bool(record.found))

    def tell(self, counts: ArrayLike | list, exposure: ArrayLike | list | None = None) -> None:
        """Record the counts of the basis that was asked for, and refit. If this raises, nothing
        changes.

        Args:
            counts: Shape (d,), with any total.
            exposure: For Poisson counts: one counting time, or one for each outcome.
        """
        old = self._record
        if not self._asked:
            raise InputError("counts: the last basis already has its counts; ask for the next")
        seen, times = self._checked(counts, exposure)
        new = dataclasses.replace(
            old, counts=np.vstack([old.counts, seen]), exposure=np.vstack([old.exposure, times])
        )
        fit, complete = self._refitted(new)
        rho, complete = np.asarray(fit.rho), np.asarray(complete)
        self._commit(self._proposed(dataclasses.replace(new, rho=rho, complete=complete)))
        self._fit, self._asked = fit, False

    def save(self, path: FilePath) -> None:
        """Write the loop to a file, from which `Loop.resume` goes on.

        Args:
            path: The .npz file to write.
        """
        write_atomically(path, self._record.to_bytes())

    @property
    def estimate(self) -> Estimate:
        """The fit of all counts so far. It is "not unique" until the bases are complete."""
        if self._fit is None:
            self._fit = self._refitted(self._record)[0]
        return self._fit

    @property
    def data(self) -> Data:
        return self._record.data

    @property
    def total(self) -> float:
        """How many counts there are."""
        return float(self._record.counts.sum())

    def __repr__(self) -> str:
        name, steps = type(self._setup.protocol).__name__, len(self._record.counts)
        return f"Loop({name}, dims {self._setup.dims}, {steps} bases, {self.total:,.10g} counts)"

    def _begin(
        self, setup: Setup, schedule: Schedule, key: Any, record: Record, path: FilePath | None
    ) -> None:
        self._setup, self._schedule, self._key, self._record = setup, schedule, key, record
        self._path = None if path is None else os.path.abspath(os.path.expanduser(path))
        self._fit: Estimate | None = None
        self._asked = True  # counts may be in hand from before a crash

    def _checked(self, counts: Any, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
        seen, dim = non_negative("counts", counts), len(self._record.rho)
        if seen.shape not in ((dim,), self._setup.dims):
            raise InputError(
                f"counts: expected one for each of {dim} outcomes, got shape {seen.shape}"
            )
        if (seen % 1).any() and seen.sum() < MOST_FREQUENCY:
            raise InputError("counts: these look like frequencies; give the counts themselves")
        if (exposure is None) == self._record.has_exposure:
            raise InputError('exposure: give one exactly if the loop has likelihood="poisson"')
        times = non_negative("exposure", 1 if exposure is None else exposure)
        if times.shape not in ((), seen.shape):
            raise InputError(f"exposure: expected one number or {dim}, got shape {times.shape}")
        if (seen * (times == 0)).any():
            raise InputError("counts: an outcome with an exposure of 0 cannot have any")
        return seen.ravel(), np.broadcast_to(times, seen.shape).ravel()

    def _refitted(self, record: Record) -> tuple[Estimate, Array]:
        steps = len(record.counts)
        buffers = with_room(record.buffers, steps)
        return _refit(
            Refitting.of(self._setup),
            self._key,
            np.int32(steps),
            buffers,
            record.rho,
            record.complete,
        )

    def _proposed(self, record: Record) -> Record:
        step = np.int32(len(record.counts))
        basis, anchor = jax.device_get(
            _propose(
                self._setup._replace(estimator=None), self._key, step, record.rho, record.anchor
            )
        )
        if not np.allclose(basis.kets @ basis.kets.conj().T, np.eye(len(anchor)), atol=1e-4):
            raise InputError("protocol: the kets that it proposed are not orthonormal")
        return dataclasses.replace(
            record,
            kets=np.concatenate([record.kets, basis.kets[None]]),
            local=np.concatenate([np.zeros(0), *map(np.ravel, basis.local or ())]),
            found=np.asarray(basis.found),
            anchor=anchor,
        )

    def _commit(self, record: Record) -> None:
        if self._path is not None:
            write_atomically(self._path, record.to_bytes())
        self._record = record


def _described(schedule: Schedule) -> dict[str, Any]:
    numbers = {field.name: getattr(schedule, field.name) for field in dataclasses.fields(Schedule)}
    own = None if type(schedule) is Schedule else type(schedule).__name__
    return {"schedule": numbers, "own_schedule": own}


def _restored(role: str, saved: dict[str, Any], given: Any, known: Iterable[type]) -> Any:
    if given is not None:
        if describe_method(given) != saved:
            raise InputError(
                f"{role}: the loop was started with {saved['name']} {saved['options']}"
            )
        return given
    kinds = {kind.__name__: kind for kind in known}
    if saved["name"] not in kinds or {"prior", "solver", "integrator"} & set(saved["options"]):
        raise InputError(f"{role}: the file cannot hold its {saved['name']}; pass it as {role}=")
    return kinds[saved["name"]](**saved["options"])


@compiled
def _refit(
    setup: Refitting, key: PRNGKeyArray, step: Any, buffers: Buffers, rho: Any, complete: Any
) -> tuple[Estimate, Array]:
    return refit(setup, jax.random.fold_in(key, step), buffers, rho, complete)


@compiled
def _propose(
    setup: Setup, key: PRNGKeyArray, step: Any, rho: Any, anchor: Any
) -> tuple[Basis, Array]:
    anchor = next_anchor(step, rho, anchor)
    return propose(setup, jax.random.fold_in(key, step), step, rho, anchor), anchor
