"""The known states that are sent into a channel or a detector."""

import abc
import functools
import itertools
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex

from qtomo_jax.errors import InputError
from qtomo_jax.numerics.arrays import Module, Numeric
from qtomo_jax.numerics.packed import pack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.states.convert import State, as_matrix, projector
from qtomo_jax.states.subsystems import dims_of, resolve_dims

EIGENKETS = {
    "Z+": (1, 0),
    "Z-": (0, 1),
    "X+": (1, 1),
    "X-": (1, -1),
    "Y+": (1, 1j),
    "Y-": (1, -1j),
}
STANDARD = ("Z+", "Z-", "X+", "Y+")


class Inputs(Module):
    dims: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def matrices(self) -> Complex[Array | np.ndarray, "inputs d d"]: ...

    def is_known_complete(self) -> bool:
        return False


class GivenInputs(Inputs):
    states: Complex[Array | np.ndarray, "inputs d d"]

    def matrices(self) -> Numeric:
        return self.states


class Eigenstates(Inputs):
    """Products of Pauli eigenstates, such as X+Z-. Compiled code sees them as constants."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.dims, self.labels = (2,) * (len(labels[0]) // 2), tuple(labels)

    def matrices(self) -> Numeric:
        return _eigenstates(self.labels)

    def is_known_complete(self) -> bool:
        return _are_complete(self.labels)


def standard_inputs(qubits: int) -> Eigenstates:
    return Eigenstates(list(map("".join, itertools.product(STANDARD, repeat=qubits))))


def given_inputs(states: State, name: str, dims: Sequence[int] | None = None) -> Inputs:
    if isinstance(states, Inputs):
        return states
    matrices = as_matrix(states, name, positive=True)
    if matrices.ndim != 3:
        raise InputError(
            f"{name}: expected a list of density matrices, of shape (count, d, d); got "
            f"{matrices.shape}. For as many kets as their dimension, pass kets[..., None]"
        )
    labels = tuple(f"#{index}" for index in range(len(matrices)))
    return GivenInputs(resolve_dims(matrices.shape[-1], dims_of(states, dims)), labels, matrices)


def rank_of(states: np.ndarray) -> int:
    rows = pack(np.asarray(states)).reshape(len(states), -1)
    return int(np.linalg.matrix_rank(rows, rtol=epsilon() ** 0.5))


@functools.lru_cache(16)
def _eigenstates(labels: tuple[str, ...]) -> np.ndarray:
    factors = ([EIGENKETS[x[i : i + 2]] for i in range(0, len(x), 2)] for x in labels)
    kets = np.array([functools.reduce(np.kron, each) for each in factors], complex)
    return projector(kets) / (abs(kets) ** 2).sum(-1)[:, None, None]


@functools.lru_cache(16)
def _are_complete(labels: tuple[str, ...]) -> bool:
    return rank_of(_eigenstates(labels)) == 2 ** len(labels[0])
