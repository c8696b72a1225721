"""The probabilities of many circuits, with each product of gates that they share formed once."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qtomo_jax.gate_sets.notation import Power, Word, gates_in, length, parse
from qtomo_jax.limits import check_entries
from qtomo_jax.numerics.linalg import matmul
from qtomo_jax.parametric.operations import Operations

_ENDS = 3  # gates that are taken to prepare and to measure, where a circuit has no power


class Products(NamedTuple):
    """Each circuit is a preparation, a middle and a measurement, and each of those is a matrix.

    The matrices are numbered: the identity, the gates, and then the products of each round.
    """

    rounds: Int[np.ndarray, "rounds 2 width"]  # the later and the earlier factor of each product
    preparations: Int[np.ndarray, " preparations"]
    measurements: Int[np.ndarray, " measurements"]
    pairs: Int[np.ndarray, "2 pairs"]  # a middle, and the place of a preparation
    circuits: Int[np.ndarray, "2 circuits"]  # the places of a pair and of a measurement
    lengths: Float[np.ndarray, " circuits"]

    def probabilities(self, operations: Operations) -> Float[Array, "circuits outcomes"]:
        gates, (state,), (effects,) = operations
        (count, _, width), size = self.rounds.shape, len(state)
        spare = jnp.zeros((count * width, size, size))
        matrices = jnp.concatenate([jnp.eye(size)[None], gates, spare])

        def multiply(matrices: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
            products = matmul(*matrices[turn[0]])
            return jax.lax.dynamic_update_slice_in_dim(matrices, products, turn[1], 0), None

        starts = 1 + len(gates) + width * jnp.arange(count)
        matrices = jax.lax.scan(multiply, matrices, (jnp.asarray(self.rounds), starts))[0]
        prepared = (matrices[self.preparations] * state).sum(-1)
        states = (matrices[self.pairs[0]] * prepared[self.pairs[1], None]).sum(-1)
        measured = matmul(effects, matrices[self.measurements])
        return (measured[self.circuits[1]] * states[self.circuits[0], None]).sum(-1)


@functools.lru_cache(4)
def products_of(circuits: tuple[str, ...]) -> tuple[tuple[str, ...], Products]:
    """The names of the gates, in order, and how to multiply them."""
    words = [parse(x).word for x in circuits]
    names = tuple(sorted({name for word in words for name in gates_in(word)}))
    builder = _Builder(names)
    parts = np.array([list(map(builder.number, _three_parts(x))) for x in words])
    check_entries("the circuits' products", len(builder.depths), 2**14)
    rounds, places = builder.rounds()
    (preparations, first), (measurements, last) = (
        np.unique(places[parts[:, i]], return_inverse=True) for i in (0, 2)
    )
    pairs, chosen = np.unique([places[parts[:, 1]], first], return_inverse=True, axis=1)
    numbers = rounds, preparations, measurements, pairs, [chosen.ravel(), last]
    lengths = np.array(list(map(length, words)), float)
    return names, Products(*(np.asarray(x, np.int32) for x in numbers), lengths)  # pyright: ignore[reportCallIssue]


def _three_parts(word: Word) -> tuple[Word, Word, Word]:
    powers = {i: length((x,)) for i, x in enumerate(word) if isinstance(x, Power)}
    if powers:
        end = 1 + (start := max(powers, key=powers.__getitem__))
    else:
        start, end = min(_ENDS, len(word) // 2), max(len(word) - _ENDS, len(word) // 2)
    return word[:start], word[start:end], word[end:]


class _Builder:
    """Numbers each product as it is first needed. A power is formed by squaring."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._words: dict[Word, int] = {(x,): 1 + i for i, x in enumerate(names)}
        self._words[()] = 0
        self._products: dict[tuple[int, int], int] = {}
        self.depths = [0] * len(self._words)

    def number(self, word: Word) -> int:
        if word not in self._words:
            if len(word) == 1:
                inner, exponent = word[0]
                self._words[word] = exponent and self._power(self.number(inner), exponent)  # pyright: ignore[reportArgumentType]
            else:
                half = 1 << (len(word) - 1).bit_length() - 1
                self._words[word] = self._then(self.number(word[:half]), self.number(word[half:]))
        return self._words[word]

    def _power(self, base: int, exponent: int) -> int:
        half = self._power(base, exponent // 2) if exponent > 1 else 0
        return self._then(self._then(half, half), base * (exponent % 2))

    def _then(self, earlier: int, later: int) -> int:
        if not (earlier and later):
            return earlier or later
        if (later, earlier) not in self._products:
            self._products[later, earlier] = len(self.depths)
            self.depths.append(1 + max(self.depths[earlier], self.depths[later]))
        return self._products[later, earlier]

    def rounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Rounds of one width that need only earlier ones; and each matrix's new place."""
        depths, given = np.array(self.depths), self.depths.count(0)
        width = max(1, len(self._products) // (2 * max(*self.depths, 1)))
        places, end = np.arange(len(depths)), given
        for depth in range(1, depths.max() + 1):
            members = np.flatnonzero(depths == depth)
            places[members] = end + np.arange(len(members))
            end += len(members) + -len(members) % width
        factors = np.zeros((max(end - given, width), 2), int)
        factors[places[given:] - given] = places[np.array(list(self._products), int).reshape(-1, 2)]
        return factors.reshape(-1, width, 2).swapaxes(1, 2), places
