"""Counts, together with the measurement that gave them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qtomo_jax.errors import Doubt, InputError, warn
from qtomo_jax.measurements.base import (
    Measurement,
    built_in,
    refuses_stacked_measurement,
    unknown_of,
    unwrapped,
)
from qtomo_jax.noise.base import TABLE, NoiseModel
from qtomo_jax.noise.choice import choose, contradiction, settled
from qtomo_jax.numerics.arrays import (
    Module,
    Numeric,
    SelfChecking,
    broadcast_batches,
    first,
    non_negative,
    numeric,
)
from qtomo_jax.runtime.placement import follows_placement, is_placed, placed_like, to_be_placed
from qtomo_jax.runtime.staging import is_traced, namespace, on_host
from qtomo_jax.states.convert import State

# The fields of `Data` that hold a number for each count.
TABLES = ("counts", "exposure", "background")
_BESIDE_COUNTS = ("measurement", "noise", "exposure", "background")
# Values below this are frequencies, which mitigation may push a little above 1.
MOST_FREQUENCY = 1.5
_WORTH_OF_FREQUENCIES = 1e5


class Data(Module, metaclass=SelfChecking):
    """One data set, or a batch of them along the leading axes of `counts`.

    Expected counts are rate × exposure × probability + background. If each setting's effects sum
    to the identity, and its outcomes share one exposure, the counts are multinomial given that
    setting's total. Otherwise they are Poisson, with one unknown rate that is fitted; if the
    settings' totals contradict that, a fit warns of it. `likelihood` names the model that was
    chosen, and `noise` holds it.

    `Data` is a pytree. Several that are stacked by `jax.tree.map`, or one that is made under
    `jax.vmap`, are a batch too, and each member then has its own measurement.

    Args:
        measurement: What was measured.
        counts: Shape (..., settings, outcomes). May be fractional. With one outcome in each
            setting, the last axis may be left out. Counts that you have placed on a device or
            sharded stay there.
        exposure: Relative counting times: one number, one for each setting, or an array of two or
            more axes that broadcasts to the counts. Zero marks what was not measured.
        background: Expected counts that do not come from the state, shaped like `exposure`.
        likelihood: "poisson" to treat the settings' totals as random too.
        names: One for each data set, in row-major order.
        notes: Conventions and remarks that belong with any result from these counts.
        coordinates: What was swept along the batch, such as `{"delay (us)": delays}`. Each array
            broadcasts to the batch's shape. `analyse` shows the figures against them.

    >>> from qtomo_jax.measurements import pauli
    >>> Data(pauli(1), [[50, 50], [90, 10], [70, 30]])
    Data(Pauli(dims=(2,), settings=3, outcomes=2), 300 counts, multinomial)
    """

    measurement: Measurement
    counts: Float[Array, "*batch settings outcomes"]
    exposure: Float[Array, "*#batch #settings #outcomes"] | None
    background: Float[Array, "*#batch #settings #outcomes"] | None
    noise: NoiseModel
    names: tuple[str, ...] | None = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    # How many axes each array but the counts was given with. Any more come from stacking.
    _axes: tuple[int, ...] = eqx.field(static=True, default=())
    # Each coordinate's title, and its value for each data set in row-major order.
    _coordinates: tuple[tuple[str, tuple], ...] = eqx.field(static=True, default=())

    @refuses_stacked_measurement
    def __init__(
        self,
        measurement: Measurement,
        counts: ArrayLike | list,
        *,
        exposure: ArrayLike | list | None = None,
        background: ArrayLike | list | None = None,
        likelihood: str | None = None,
        names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
        coordinates: Mapping[str, ArrayLike | list] | None = None,
    ) -> None:
        checked = built_in(measurement := unwrapped(measurement))
        table, given = _as_counts(counts, checked.shape), measurement
        noise, measurement, times = choose(
            measurement, per_count("exposure", exposure, table.shape), likelihood
        )
        if background is not None:
            noise.check_background()
        if times is not None and not is_traced(table, times):
            unexposed = (times == 0) & (table != 0)
            if unexposed.any():
                raise InputError(f"counts: got {first(table, unexposed)}, where the exposure is 0")
        notes = (notes,) if isinstance(notes, str) else tuple(notes)
        if assumed := (checked if measurement is given else built_in(measurement)).notes():
            notes += tuple(x for x in assumed if x not in notes)
        vars(self).update(
            measurement=measurement,
            counts=table,
            exposure=times,
            background=per_count("background", background, table.shape),
            noise=noise,
            names=None if names is None else tuple(str(name) for name in names),
            notes=notes,
            _coordinates=_checked_coordinates(coordinates, table.shape[:-2]),
        )
        vars(self)["_axes"] = _axes_of(self)
        if likelihood is None and (doubt := contradiction(noise, measurement, self)):
            vars(self)["notes"] += (doubt,) * (doubt not in notes)
        if names is not None and len(names) != (size := math.prod(table.shape[:-2])):
            raise InputError(f"names: expected one for each of {size} data sets, got {len(names)}")
        if is_placed(counts):
            vars(self)["counts"] = placed_like(table, counts)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.counts.shape[:-2]

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """What was swept: under each title, an array of the batch's shape."""
        return {title: np.resize(x, self.batch_shape) for title, x in self._coordinates}

    @property
    def likelihood(self) -> str:
        """Which model the counts follow: "multinomial", "poisson" or "gaussian"."""
        return settled(self.noise).name

    @follows_placement
    def __getitem__(self, index: Any) -> "Data":
        """Members of the batch."""
        batch = self.batch_shape
        if not batch:
            raise InputError("this Data is one data set, not a batch")
        places = np.arange(math.prod(batch)).reshape(batch)[index]
        if stack_shape(self):
            return _picked_from_stack(self, places)

        def pick(array: Numeric) -> Numeric:
            if array is None or array.ndim == 2:
                return array
            whole = namespace(array).broadcast_to(array, batch + array.shape[-2:])
            return whole.reshape(-1, *array.shape[-2:])[places]

        return replace(
            self,
            counts=to_be_placed(pick(self.counts)),
            exposure=pick(self.exposure),
            background=pick(self.background),
            names=self.names and tuple(name_of(self, int(place)) for place in np.ravel(places)),
            _coordinates=tuple(
                (title, tuple(x[place % len(x)] for place in np.ravel(places)))
                for title, x in self._coordinates
            ),
        )

    def __repr__(self) -> str:
        one = member_of(self, 0) if (stack := stack_shape(self)) else self
        parts = [f"{math.prod(stack):,} of " * bool(stack) + repr(one.measurement)]
        if self.batch_shape:
            parts.append(f"batch {self.batch_shape}")
        if not is_traced(self):
            parts += [f"{float(self.counts.sum()):,.10g} counts"] * self.noise.counts_events
            parts.append(self.likelihood)
        return f"Data({', '.join(parts)})"


def replace(data: Data, **changes: Any) -> Data:
    """A copy with other fields, unchecked."""
    copy = object.__new__(Data)
    vars(copy).update(vars(data), **changes)
    if not changes.keys().isdisjoint(_BESIDE_COUNTS):
        vars(copy)["_axes"] = _axes_of(copy)
    return copy


def _axes_of(data: Data) -> tuple[int, ...]:
    leaves = jax.tree.leaves([getattr(data, name) for name in _BESIDE_COUNTS])
    return tuple(getattr(x, "ndim", 0) for x in leaves)


def stack_shape(data: object) -> tuple[int, ...]:
    """The leading batch axes that stacking has added, unless the result is an ordinary batch."""
    if not isinstance(data, Data) or not data._axes or data.counts.ndim == 2:
        return ()
    if len(axes := _axes_of(data)) != len(data._axes):
        return ()
    added = {now - given for now, given in zip(axes, data._axes, strict=True)}
    if len(added) > 1 or (depth := added.pop()) <= 0:
        return ()
    is_shared = not jax.tree.leaves((data.measurement, data.noise))
    return () if is_shared and depth == len(data.batch_shape) else data.batch_shape[:depth]


def member_of(data: Data, number: int) -> Data:
    """What was stacked in this place, counted in row-major order."""
    index = np.unravel_index(number, stack_shape(data))
    member = jax.tree.map(lambda x: on_host(x)[index], data)
    return replace(member, noise=settled(member.noise))


def _picked_from_stack(data: Data, places: np.ndarray) -> Data:
    """Each data set that is picked takes its member's measurement along."""
    depth, index = len(stack_shape(data)), np.unravel_index(places, data.batch_shape)

    def pick(table: Numeric) -> Numeric:
        table = on_host(table).reshape(
            table.shape[:depth] + (1,) * (data.counts.ndim - table.ndim) + table.shape[depth:]
        )
        return namespace(table).broadcast_to(table, data.batch_shape + table.shape[-2:])[index]

    own = jax.tree.map(lambda x: on_host(x)[index[:depth]], (data.measurement, data.noise))
    tables = jax.tree.map(pick, {name: getattr(data, name) for name in TABLES})
    picked = replace(data, measurement=own[0], noise=own[1], names=None, _coordinates=(), **tables)
    if not np.ndim(places):
        return replace(picked, noise=settled(picked.noise))
    return replace(picked, _axes=tuple(x - np.ndim(places) for x in picked._axes))


def assembled(measurement: Measurement, noise: NoiseModel, *tables: Numeric) -> Data:
    """From checked parts, in compiled code. The tables come in the order of `TABLES`."""
    arrays = [x if x is None else jnp.asarray(x, float) for x in tables]
    fields = dict(zip(TABLES, arrays, strict=True), names=None, notes=(), _coordinates=())
    return replace(object.__new__(Data), measurement=measurement, noise=noise, **fields)


def name_of(data: Data, number: int) -> str:
    """Of a named batch's data set. Batches that were stacked all have the same names."""
    return data.names[number % len(data.names)]  # pyright: ignore[reportOptionalSubscript, reportArgumentType]


def hold_frequencies(data: Data) -> Numeric:
    """Which data sets hold shares of one, which say nothing of the number of shots."""
    return (data.counts % 1 != 0).any(TABLE) & (data.counts.sum(-1).max(-1) < MOST_FREQUENCY)


def are_frequencies(data: Data) -> bool:
    """Whether some data set is known to."""
    return not is_traced(data.counts) and bool(hold_frequencies(data).any())


def statistical_weight(data: Data) -> Numeric:
    """How many counts each data set is worth. Frequencies are taken to be precise."""
    return jnp.where(hold_frequencies(data), _WORTH_OF_FREQUENCIES, data.counts.sum(TABLE))


def noted(data: Data, *notes: str) -> Data:
    return replace(data, notes=(*data.notes, *notes))


def doubts(data: Data) -> list[str]:
    """The notes that make any result from these counts suspect."""
    return [note for note in data.notes if isinstance(note, Doubt)]


def warn_of_doubts(data: Data) -> None:
    for doubt in data.notes and doubts(data):
        warn(doubt)


def sources(data: Data) -> dict[str, str]:
    """The SHA-256 of each file that the counts were read from."""
    return vars(data).get("_checksums", {})


def with_sources(data: Data, checksums: dict[str, str]) -> Data:
    # Not a field, or each file would compile anew.
    return replace(data, _checksums=checksums)


def clouds(data: Data) -> list[dict[str, Any]]:
    """For the picture of single shots: some of each qubit's calibration, and its threshold."""
    return vars(data).get("_clouds", [])


def unlabelled(data: Data) -> Data:
    """For compiled code, which would compile again for each name and note."""
    return replace(data, names=None, notes=(), _coordinates=())


def check_one_data_set(data: Data) -> None:
    if isinstance(data, Data) and data.batch_shape:
        raise InputError(f"data: expected one data set, got the batch {data.batch_shape}")
    check_data(data)


def check_data(data: object) -> None:
    if not isinstance(data, Data):
        raise InputError(
            f"data: expected Data(measurement, counts) or read(file), got {type(data).__name__}"
        )
    if stack_shape(data):
        raise InputError("data: here its members must share one measurement. Take one, as data[0]")


def state_for(data: Data, state: State, name: str, *, positive: bool = False) -> Numeric:
    """A checked matrix that all the data sets share, or one for each."""
    matrix = unknown_of(data.measurement).checked(state, name, positive=positive)
    check_state_batch(data, matrix, name)
    return matrix


def check_state_batch(data: Data, state: Numeric, name: str) -> None:
    batches = {"data": data.batch_shape, name: state.shape[:-2]}
    if broadcast_batches(**batches) != data.batch_shape:
        raise InputError(f"{name}: its batch {state.shape[:-2]} exceeds the data's")


def per_count(name: str, value: ArrayLike | list | None, shape: tuple[int, ...]) -> Numeric:
    """An exposure or background with two or more axes, which broadcasts to counts of `shape`."""
    if value is None:
        return None
    array = non_negative(name, value)
    given = array.shape
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    elif shape[-1] == 1 and array.shape[-1] == shape[-2] != 1:
        array = array[..., None]
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(size not in (1, full) for size, full in pairs):
        raise InputError(
            f"{name}: expected one number, one for each of the {shape[-2]} settings, or an array "
            f"that broadcasts to the counts' shape {shape}; got shape {given}"
        )
    return array


def _checked_coordinates(given: Any, batch: tuple[int, ...]) -> tuple[tuple[str, tuple], ...]:
    if not isinstance({} if given is None else given, Mapping):
        raise InputError(f'coordinates: expected such as {{"delay": delays}}, got {given!r}')
    checked = []
    for title, values in ({} if given is None else given).items():
        name = f"coordinates[{title!r}]"
        if is_traced(values):
            raise InputError(f"{name}: it labels the data sets, so it cannot be traced")
        if (array := np.asarray(values)).dtype.kind != "U":
            array = numeric(name, values, real=True)
        if broadcast_batches(counts=batch, **{name: array.shape}) != batch:
            raise InputError(f"{name}: its shape {array.shape} exceeds the batch's, {batch}")
        checked.append((str(title), tuple(np.broadcast_to(array, batch).ravel().tolist())))
    return tuple(checked)


def _as_counts(counts: ArrayLike | list, shape: tuple[int, int]) -> Numeric:
    array = numeric("counts", counts, real=True)
    if shape[1] == 1 and array.shape[-2:] != shape and array.shape[-1:] == shape[:1]:
        array = array[..., None]
    if array.shape[-2:] != shape or array.size == 0:
        raise InputError(
            f"counts: expected shape (..., {shape[0]}, {shape[1]}) for (settings, outcomes), "
            f"got {array.shape}"
        )
    return array.astype(float, copy=False)
