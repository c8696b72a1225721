"""What every measurement is: a linear map from matrices to a table of probabilities."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_DECOMPOSED_ENTRIES, check_entries
from qtomo_jax.measurements.maps import FunctionMap, LinearMap, Table
from qtomo_jax.measurements.rotations import Rotations
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Flag, Module, Numeric, as_flag
from qtomo_jax.numerics.linalg import above_rounding
from qtomo_jax.numerics.packed import generic, pack, trace, unpack
from qtomo_jax.runtime.precision import epsilon, full_precision
from qtomo_jax.runtime.programs import call_users, compiled_briefly
from qtomo_jax.runtime.tracing import explained_errors
from qtomo_jax.states.convert import State, check_dim
from qtomo_jax.states.factored import Factored, as_factored

M = TypeVar("M", bound="Measurement")
P = ParamSpec("P")
R = TypeVar("R")

# How far a setting's effects may miss the identity: single-precision input passes.
NORMALISATION_TOLERANCE = 1e-5
MAX_RANK_DIMENSION = 64


def refuses_stacked_measurement(function: Callable[P, R]) -> Callable[P, R]:
    """A measurement with a batch axis on its arrays fails somewhere, and this then says why."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except (ValueError, TypeError, IndexError) as error:
            if not any(map(_is_stacked, (*args, *kwargs.values()))):
                raise
            raise InputError(
                "measurement: its arrays are stacked, and only a Data can be. Make that under "
                "jax.vmap, as in jax.vmap(qtomo.Data)(measurements, counts)"
            ) from error

    return call


def _is_stacked(measurement: Any) -> bool:
    """Whether it cannot be applied as it is, but can under `vmap`."""

    def probe(one: Measurement) -> Table:
        return one.apply(jnp.eye(one.dim, dtype=complex)).reshape(one.shape)

    def works(function: Callable[[Any], Any]) -> bool:
        try:
            return eqx.filter_eval_shape(function, measurement) is not None
        except (ValueError, TypeError, IndexError):
            return False

    return (
        isinstance(measurement, Measurement) and not works(probe) and works(eqx.filter_vmap(probe))
    )


class Measurement(Module):
    """Settings, each with the same number of outcomes, each outcome with an effect E ≥ 0.

    To write your own, subclass this and give `dims`, `shape` and `apply`. Its arrays are its
    parameters, and gradients reach them.

    >>> import qtomo_jax as qtomo
    >>> class Populations(qtomo.measurements.Measurement):
    ...     dims = property(lambda self: (2,))
    ...     shape = property(lambda self: (1, 2))
    ...
    ...     def apply(self, matrix):
    ...         return matrix.diagonal().real[None]
    >>> Populations().probabilities([0.6, 0.8]).round(2).tolist()
    [[0.36, 0.64]]
    """

    @property
    @abc.abstractmethod
    def dims(self) -> tuple[int, ...]:
        """The dimension of each subsystem."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(settings, outcomes)."""

    @abc.abstractmethod
    def apply(self, matrix: Complex[Array, "d d"]) -> Table:
        """The Born rule, tr(E · matrix) for every effect E. It must be linear, and checks nothing.

        Args:
            matrix: One Hermitian matrix of shape (d, d), which need not be a state.

        Returns:
            Real numbers of shape (settings, outcomes).
        """

    @property
    def dim(self) -> int:
        return math.prod(self.dims)

    @refuses_stacked_measurement
    def probabilities(self, rho: State) -> Float[Array, "*batch settings outcomes"]:
        """The probability tr(Eρ) of every outcome.

        Args:
            rho: A state or a batch. For the measurement of a channel or a detector, that channel or
                those effects.

        Returns:
            Shape (..., settings, outcomes).
        """
        matrix = to_be_measured(self, rho, "rho")
        check_entries("the probabilities", *matrix.shape[:-2], *self.shape)
        return born_rule(self, matrix)

    def effects(self) -> Complex[Array, "settings outcomes d d"]:
        """Every effect as a dense matrix. No estimator needs them.

        Returns:
            Shape (settings, outcomes, d, d).
        """
        check_entries("the dense effects", *self.shape, self.dim, self.dim)
        return jnp.asarray(built_in(self).dense_effects())

    def rank(self) -> int:
        """How many of the d² dimensions of the Hermitian matrices the effects span.

        Returns:
            The rank of the effects, taken as vectors.
        """
        rank = built_in(self).span(np.ones(self.shape, bool))
        if rank is None:
            raise InputError(
                f"the rank needs dense effects, which is beyond the limit of dimension "
                f"{MAX_RANK_DIMENSION} and of their total size; got {self!r}"
            )
        return rank

    def is_complete(self) -> bool:
        """Whether the probabilities determine the state.

        Returns:
            True if no two states have the same probabilities.
        """
        return self.rank() == unknown_of(self).size

    def setting_label(self, index: int) -> str:
        """The name of a setting, such as "XZ".

        Args:
            index: The setting's place, from 0.

        Returns:
            Its name, or "#" and its place if it has none.
        """
        return f"#{index}"

    def __repr__(self) -> str:
        settings, outcomes = self.shape
        return f"{type(self).__name__}(dims={self.dims}, {settings=}, {outcomes=})"


class BuiltInMeasurement(Measurement):
    """What the library asks of a measurement. `built_in` gives a user's own these methods too.

    They stand here, and not on `Measurement`, so that they cannot clash with a user's fields.
    """

    @abc.abstractmethod
    def to_linear_map(self) -> LinearMap:
        """The real linear map that solvers evaluate."""

    @abc.abstractmethod
    def is_normalised(self) -> Flag:
        """Whether each setting's effects sum to the identity."""

    @full_precision
    def apply(self, matrix: Complex[Array, "d d"]) -> Table:
        linear_map = self.to_linear_map()
        return linear_map.tabulate(linear_map(pack(jnp.asarray(matrix))))

    def dense_effects(self) -> Numeric:
        """`effects`, unchecked, and in NumPy where they are known without computing."""
        return _dense_effects(self)

    def rotations(self, settings: Numeric) -> Rotations | None:
        """These settings, if they are Pauli settings with at most each qubit's own errors."""
        return None

    def is_known_complete(self) -> bool:
        """Whether the effects determine a state by construction, which spares a test."""
        return False

    def unknown(self) -> Unknown:
        """What its counts are evidence about."""
        return Unknown(tuple(self.dims))

    def at_unknown_rate(self) -> "BuiltInMeasurement":
        """This measurement, as Poisson counts see it."""
        return self

    def with_output(self, change: Callable[[BuiltInMeasurement], M]) -> M:
        """With other detectors. The measurement of a channel keeps its inputs."""
        self.unknown().check_state("a model of the detectors of joined measurements")
        return change(self)

    def why_incomplete(self, measured: Bool[np.ndarray, "settings outcomes"]) -> str | None:
        """A cause, beyond the rank of the effects, that the measured ones leave the fit open."""
        return None

    def records_counts(self) -> bool:
        """False if each setting gives an expectation value with an error, in place of counts."""
        return True

    def notes(self) -> tuple[str, ...]:
        """What was assumed in building it, for the notes of any `Data`."""
        return ()

    def span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        """The rank of the measured effects, or None where that is too costly."""
        if self.dim > MAX_RANK_DIMENSION or measured.size * self.dim**2 > 2**26:
            return None
        rows = pack(np.asarray(self.dense_effects()))[measured].reshape(-1, self.dim**2)
        if rows.size <= MAX_DECOMPOSED_ENTRIES:
            return int(above_rounding(np.linalg.svdvals(rows), rows.shape).sum())
        gram = rows.T @ rows if len(rows) > self.dim**2 else rows @ rows.T
        values = np.linalg.eigvalsh(gram)
        return int((values > 8 * self.dim * epsilon() * values.max(initial=0)).sum())


class Wrapper(BuiltInMeasurement):
    """A measurement made from another, whose subsystems and settings it keeps."""

    ideal: BuiltInMeasurement

    @property
    def dims(self) -> tuple[int, ...]:
        return self.ideal.dims

    @property
    def shape(self) -> tuple[int, int]:
        return self.ideal.shape

    def setting_label(self, index: int) -> str:
        return self.ideal.setting_label(index)

    def is_normalised(self) -> Flag:
        return self.ideal.is_normalised()

    def unknown(self) -> Unknown:
        return self.ideal.unknown()

    def records_counts(self) -> bool:
        return self.ideal.records_counts()

    def notes(self) -> tuple[str, ...]:
        return self.ideal.notes()


class UsersMeasurement(BuiltInMeasurement):
    """A measurement that is known only by its `apply`."""

    own: Measurement

    @property
    def dims(self) -> tuple[int, ...]:
        return self.own.dims

    @property
    def shape(self) -> tuple[int, int]:
        return self.own.shape

    def setting_label(self, index: int) -> str:
        return self.own.setting_label(index)

    def at_unknown_rate(self) -> Any:
        return self.own

    def to_linear_map(self) -> LinearMap:
        return FunctionMap(self.dim, self.shape, eqx.Partial(_apply_users, self.own))

    def is_normalised(self) -> Flag:
        return as_flag(self.identity_error() < NORMALISATION_TOLERANCE)

    def identity_error(self) -> Numeric:
        """About how far the effects of a setting miss the identity, as one probe matrix sees it."""
        with jax.ensure_compile_time_eval(), explained_errors(_method_name(self.own)):
            probe = jnp.asarray(unpack(generic(self.dim)) / self.dim)
            table = _checked_table(self.own, self.own.apply(probe))
            return jnp.abs(table.sum(-1) - trace(probe)).max()

    def __repr__(self) -> str:
        return repr(self.own)


def built_in(measurement: object, name: str = "measurement") -> BuiltInMeasurement:
    """Check that this is a measurement, and give it the methods that the library needs."""
    if getattr(type(measurement), "apply", None) is BuiltInMeasurement.apply:
        return measurement  # pyright: ignore[reportReturnType]
    if not isinstance(measurement, Measurement):
        raise InputError(
            f"{name}: expected a Measurement, such as measurements.pauli(2) or "
            f"measurements.from_effects(...); got {type(measurement).__name__}"
            + ". Pass its .measurement"
            * hasattr(measurement, "is_detector")
        )
    return UsersMeasurement(measurement)


def unwrapped(measurement: Any) -> Any:
    """A fitted detector stands for the measurement that it makes."""
    return measurement.measurement if hasattr(measurement, "is_detector") else measurement


def unknown_of(measurement: Measurement) -> Unknown:
    return built_in(measurement).unknown()


def check_of_states(measurement: Measurement, what: str) -> None:
    unknown_of(measurement).check_state(what)


def setting_labels(measurement: Measurement) -> list[str]:
    return [measurement.setting_label(index) for index in range(measurement.shape[0])]


def counting(measurement: object, name: str = "measurement") -> BuiltInMeasurement:
    """`built_in`, where expectation values will not do."""
    checked = built_in(unwrapped(measurement), name)
    if not checked.records_counts():
        raise InputError(f"{name}: this acts on counts, not on expectation values")
    return checked


def rotations_of(measurement: Measurement) -> Rotations | None:
    return built_in(measurement).rotations(np.arange(measurement.shape[0], dtype=np.int32))


def to_be_measured(
    measurement: Measurement, state: State, name: str, *, positive: bool = False
) -> Numeric:
    """A checked state for `born_rule`: a matrix, or a factor where that will do."""
    factored = as_factored(state, name)
    if factored is None or rotations_of(measurement) is None:
        return unknown_of(measurement).checked(state, name, positive=positive)
    check_dim(factored, measurement.dim, name, "that of the measurement")
    return factored


@compiled_briefly
def born_rule(measurement: Measurement, rho: Array | Factored) -> Array:
    """tr(Eρ) for every effect, over any batch axes."""
    if isinstance(rho, Factored):
        return rotations_of(measurement).probabilities(rho)  # pyright: ignore[reportOptionalMemberAccess]
    apply = built_in(measurement).apply
    return jnp.vectorize(lambda one: apply(one), signature="(d,d)->(s,o)")(rho)


@compiled_briefly
def _dense_effects(measurement: Measurement) -> Array:
    dim = measurement.dim
    basis = unpack(jnp.eye(dim**2).reshape(dim, dim, dim, dim))
    return unpack(born_rule(measurement, basis).transpose(2, 3, 0, 1))


def _apply_users(own: Measurement, matrix: Array) -> Table:
    return _checked_table(own, call_users(_method_name(own), type(own).apply, own, matrix))


def _checked_table(own: Measurement, table: Table) -> Table:
    if (shape := getattr(table, "shape", None)) != tuple(own.shape):
        raise InputError(
            f"{_method_name(own)}: expected it to return an array of the measurement's shape, "
            f"{own.shape} for (settings, outcomes); got {shape or type(table).__name__}"
        )
    return table


def _method_name(own: Measurement) -> str:
    return f"{type(own).__name__}.apply"
