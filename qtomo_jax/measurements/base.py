"""What every measurement is: a linear map from matrices to a table of probabilities."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.maps import FunctionMap, LinearMap, Table
from qtomo_jax.numerics.arrays import Flag, Numeric, is_traced
from qtomo_jax.numerics.module import Module
from qtomo_jax.numerics.packed import generic, pack, trace, unpack
from qtomo_jax.numerics.precision import compiled, epsilon
from qtomo_jax.states.convert import State, measurable

# How far a setting's effects may miss the identity: single-precision input passes.
NORMALISATION_TOLERANCE = 1e-5
MAX_RANK_DIMENSION = 64


class Measurement(Module):
    """Settings, each with the same number of outcomes, each outcome with an effect E ≥ 0.

    To write your own, subclass this and give `dims`, `shape` and `apply`. Its arrays are its
    parameters, and gradients reach them.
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
        """tr(E · matrix) for every effect: linear in one Hermitian matrix, and unchecked."""

    @property
    def dim(self) -> int:
        return math.prod(self.dims)

    def probabilities(self, rho: State) -> Float[Array, "*batch settings outcomes"]:
        """tr(Eρ) for every effect, for one state or a batch."""
        matrix = measurable(rho, self.dim, "rho")
        check_entries("the probabilities", *matrix.shape[:-2], *self.shape)
        return probabilities(self, matrix)

    def effects(self) -> Complex[Array, "settings outcomes d d"]:
        """Every effect as a dense matrix. No estimator needs them."""
        check_entries("the dense effects", *self.shape, self.dim, self.dim)
        return jnp.asarray(self._effects())

    def rank(self) -> int:
        """How many of the d² dimensions of the Hermitian matrices the effects span."""
        rank = self._span(np.ones(self.shape, bool))
        if rank is None:
            raise InputError(
                f"the rank needs dense effects, which is beyond the limit of dimension "
                f"{MAX_RANK_DIMENSION} and of their total size; got {self!r}"
            )
        return rank

    def is_complete(self) -> bool:
        """Whether the probabilities determine the state."""
        return self.rank() == self.dim**2

    def setting_label(self, index: int) -> str:
        """The name of a setting, such as "XZ"."""
        return f"#{index}"

    def __repr__(self) -> str:
        settings, outcomes = self.shape
        return f"{type(self).__name__}(dims={self.dims}, {settings=}, {outcomes=})"

    def _linear_map(self) -> LinearMap:
        return FunctionMap(self.dim, self.shape, eqx.Partial(type(self).apply, self))

    def _effects(self) -> Numeric:
        return _dense_effects(self)

    def _is_normalised(self) -> Flag:
        """Whether each setting's effects sum to the identity."""
        with jax.ensure_compile_time_eval():
            probe = jnp.asarray(unpack(generic(self.dim)) / self.dim)
            error = jnp.abs(self.apply(probe).sum(-1) - trace(probe)).max()
            normalised = error < NORMALISATION_TOLERANCE
        return normalised if is_traced(normalised) else bool(normalised)

    def _is_known_complete(self) -> bool:
        return False

    def _is_gaussian(self) -> bool:
        return False

    def _cartesian_radius(self) -> Numeric | None:
        """For one qubit measured along x, y and z, the factor that shrinks its Bloch vector."""
        return None

    def _span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        """The rank of the measured effects, or None where that is too costly."""
        if self.dim > MAX_RANK_DIMENSION or measured.size * self.dim**2 > 2**26:
            return None
        rows = pack(np.asarray(self._effects()))[measured].reshape(-1, self.dim**2)
        gram = rows.T @ rows if len(rows) > self.dim**2 else rows @ rows.T
        values = np.linalg.eigvalsh(gram)
        return int((values > 8 * self.dim * epsilon() * values.max(initial=0)).sum())


class BuiltInMeasurement(Measurement):
    """A measurement defined by its real linear map, from which `apply` follows."""

    def apply(self, matrix: Complex[Array, "d d"]) -> Table:
        linear_map = self._linear_map()
        return linear_map.tabulate(linear_map(pack(jnp.asarray(matrix))))


class Imperfect(BuiltInMeasurement):
    """An ideal measurement, as faulty detectors report it."""

    ideal: Measurement

    @property
    def dims(self) -> tuple[int, ...]:
        return self.ideal.dims

    @property
    def shape(self) -> tuple[int, int]:
        return self.ideal.shape

    def setting_label(self, index: int) -> str:
        return self.ideal.setting_label(index)

    def _is_normalised(self) -> Flag:
        return self.ideal._is_normalised()

    def _is_gaussian(self) -> bool:
        return self.ideal._is_gaussian()


def check_counting(measurement: Measurement, name: str = "measurement") -> None:
    check_measurement(measurement, name)
    if measurement._is_gaussian():
        raise InputError(f"{name}: this acts on counts, not on expectation values")


def check_measurement(measurement: object, name: str = "measurement") -> None:
    if not isinstance(measurement, Measurement):
        raise InputError(
            f"{name}: expected a Measurement, such as measurements.pauli(2) or "
            f"measurements.from_effects(...); got {type(measurement).__name__}"
        )


@compiled
def probabilities(measurement: Measurement, rho: Array) -> Array:
    return jnp.vectorize(lambda one: measurement.apply(one), signature="(d,d)->(s,o)")(rho)


@compiled
def _dense_effects(measurement: Measurement) -> Array:
    dim = measurement.dim
    basis = unpack(jnp.eye(dim**2).reshape(dim, dim, dim, dim))
    return unpack(probabilities(measurement, basis).transpose(2, 3, 0, 1))
