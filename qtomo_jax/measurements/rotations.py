"""Pauli settings as rotations of each qubit, whose cost is that of the listed settings alone."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qtomo_jax.measurements.maps import SMALL_DIMENSION, KroneckerMap, LinearMap, Table, Values
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Module, Numeric
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.runtime.batching import chunk_size, chunked_map
from qtomo_jax.states.factored import Factored
from qtomo_jax.states.stokes import PAULIS

_BLOCK_QUBITS = 4
_CHUNK_ENTRIES = 2**17
_SHOTS_AT_ONCE = 256
_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
# For X, Y and Z. A Y takes the phase −i on |1⟩ first, so that all three are real.
_TURNS = np.array([_HADAMARD, _HADAMARD, np.eye(2)])
_BRAS = _TURNS * np.array([[1, 1], [1, -1j], [1, 1]])[:, None, :]


class Rotations(Module):
    """Some settings of `measurements.pauli(qubits)`, by their places there.

    Attributes:
        confusion: Each qubit's readout errors.
        picked: If given, a setting has two outcomes: this one, and any other.
    """

    qubits: int = eqx.field(static=True)
    settings: Int[Array, " settings"]
    confusion: Float[Array, "qubits 2 2"] | None = None
    picked: Int[Array, " settings"] | None = None

    @property
    def dim(self) -> int:
        return 2**self.qubits

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.settings), self.dim if self.picked is None else 2

    @property
    def rows(self) -> tuple[Any, Any]:
        """What `row` takes, for every setting."""
        return self.settings, self.picked

    def unknown(self) -> Unknown:
        return Unknown((2,) * self.qubits)

    def uniform_table(self) -> Table:
        """The probabilities of I/d, without the readout errors."""
        row = 1 / self.dim if self.picked is None else jnp.array([1 / self.dim, 1 - 1 / self.dim])
        return jnp.full(self.shape, row, float)

    def with_errors(self, before: Numeric = None, after: Numeric = None) -> "Rotations":
        """With further confusion matrices: one for all qubits, or one for each."""
        matrices = [x for x in (after, self.confusion, before) if x is not None]
        product = functools.reduce(lambda left, right: left @ right, matrices, np.eye(2))
        whole: Numeric = product * np.ones((self.qubits, 1, 1))
        return Rotations(self.qubits, self.settings, whole, self.picked)

    def lanes(self, rank: int) -> int:
        """How many settings to work on at once."""
        if self.picked is not None and self.confusion is None:
            return _SHOTS_AT_ONCE
        entries = self.dim * rank
        return max(_CHUNK_ENTRIES // entries, chunk_size(entries))

    def probabilities(self, state: Factored) -> Float[Array, "*batch settings outcomes"]:
        flat = state.factor.reshape(-1, *state.factor.shape[-2:]), state.noise.reshape(-1)
        tables = chunked_map(lambda member: self.table(*member), flat, 1)
        return tables.reshape(*state.shape[:-2], *self.shape)

    def table(self, factor: Complex[Array, "d rank"], noise: Array) -> Table:
        lanes = self.lanes(factor.shape[-1])
        return chunked_map(lambda row: self.row(factor, noise, *row), self.rows, lanes)

    def row(
        self,
        factor: Complex[Array, "d rank"],
        noise: Array,
        setting: Array,
        picked: Array | None,
        adjust: Callable[[Array], Array] = lambda x: x,
    ) -> Float[Array, " outcomes"]:
        """One setting's probabilities for FF† + noise · I/d, in the precision of the arguments.

        `adjust` acts on the factor's part of them, before any readout errors.
        """
        axes = _digits(setting, 3, self.qubits)
        if picked is not None and self.confusion is None:
            probability = adjust(_of_one_outcome(factor, axes, picked)) + noise / self.dim
        else:
            probabilities = adjust(_of_all_outcomes(factor, axes)) + noise / self.dim
            if self.confusion is not None:
                probabilities = on_each_qubit(
                    jnp.asarray(self.confusion, noise.dtype), probabilities
                )
            if picked is None:
                return probabilities
            probability = probabilities[picked]
        return jnp.stack([probability, 1 - probability])


def few_settings_map(rotations: Rotations | None) -> LinearMap | None:
    """The map of a whole matrix, if that is quicker than working out all 3ⁿ settings."""
    if rotations is None or rotations.picked is not None or rotations.dim <= SMALL_DIMENSION:
        return None
    if 8 * len(rotations.settings) > 3**rotations.qubits:
        return None
    qubits, stokes = rotations.qubits, KroneckerMap([PAULIS[None]] * rotations.qubits)
    letters = (1 + _digits(rotations.settings, 3, qubits)) * 4 ** np.arange(qubits)[::-1]
    strings = (letters[:, None, :] * _digits(np.arange(2**qubits), 2, qubits)).sum(-1)
    responses = rotations.with_errors(before=_HADAMARD / np.sqrt(2)).confusion
    return _StringsMap(rotations.dim, rotations.shape, stokes, strings, responses)  # pyright: ignore[reportArgumentType]


class _StringsMap(LinearMap):
    """A setting's probabilities are signed sums of the 2ⁿ Pauli strings that it reveals."""

    stokes: LinearMap
    strings: Int[Array, "settings d"]
    responses: Float[Array, "qubits 2 2"]

    def __call__(self, packed: Packed) -> Values:
        revealed = self.stokes(packed).at[self.strings.T].get(mode="promise_in_bounds")
        return on_each_qubit(self.responses, revealed)


def on_each_qubit(matrices: Sequence[Numeric] | Numeric, columns: Array) -> Array:
    """A tensor product of 2 × 2 matrices times each column. The results come one after another."""
    for start in range(0, len(matrices), _BLOCK_QUBITS):
        block = _kron(matrices[start : start + _BLOCK_QUBITS])
        # The block's axis goes to the back, so that the next one is in front.
        columns = columns.reshape(len(block), -1).T @ block.T
    return columns.reshape(-1)


def _kron(factors: Numeric) -> Array:
    return functools.reduce(jnp.kron, list(factors))


def _digits(numbers: Numeric, base: int, count: int) -> Numeric:
    """The most significant first, on a new last axis."""
    return numbers[..., None] // base ** np.arange(count, dtype=np.int32)[::-1] % base


def _of_all_outcomes(factor: Array, axes: Array) -> Array:
    (dim, rank), half = factor.shape, len(axes) // 2
    phases = jnp.asarray(np.array([[1, 1], [1, -1j], [1, 1]]), factor.dtype)[axes]
    high, low = (_kron([jnp.ones(1, factor.dtype), *x]) for x in (phases[:half], phases[half:]))
    turned = factor * (high[:, None] * low).reshape(dim, 1)
    parts = jnp.concatenate([turned.real, turned.imag], -1)
    amplitudes = on_each_qubit(jnp.asarray(_TURNS, parts.dtype)[axes], parts)
    return (amplitudes.reshape(2 * rank, dim) ** 2).sum(0)


def _of_one_outcome(factor: Array, axes: Array, outcome: Array) -> Array:
    bras = jnp.asarray(_BRAS, factor.dtype)[axes, _digits(outcome, 2, len(axes))]
    high, low = _kron(bras[: len(axes) // 2]), _kron(bras[len(axes) // 2 :])
    amplitudes = low @ (high @ factor.reshape(len(high), -1)).reshape(len(low), -1)
    return (amplitudes.real**2 + amplitudes.imag**2).sum()
