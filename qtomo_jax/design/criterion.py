"""The bound as a function of the weights, averaged over states, with its first two derivatives."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qtomo_jax.model.fisher import Linearised, floored
from qtomo_jax.numerics.arrays import constant
from qtomo_jax.numerics.linalg import eigh, eigvalsh, whitener
from qtomo_jax.runtime.batching import chunked_map
from qtomo_jax.runtime.precision import epsilon

R = TypeVar("R")
Weights: TypeAlias = Float[Array, " settings"]

_CHUNK_ENTRIES = 2**20


class _State(NamedTuple):
    probabilities: Float[Array, "settings outcomes"]
    reciprocals: Float[Array, "settings outcomes"]
    question: Float[Array, "rows n"] | None


class _Factors(NamedTuple):
    rows: Float[Array, "settings rows m"]  # a setting's Fisher matrix is their Gram matrix
    whitening: Float[Array, "m m"]  # W, with F⁻¹ = WᵀW
    counted: Float[Array, "m rows"]  # WCᵀ
    is_answered: Bool[Array, ""] | bool


class Criterion(eqx.Module):
    """tr(C F⁻¹ Cᵀ), where C is the factor of a question, or the identity if none was asked.

    An unknown Poisson rate is one more parameter, whose own error is not counted.
    """

    gradients: Float[Array, "settings outcomes n"]
    probabilities: Float[Array, "states settings outcomes"]
    reciprocals: Float[Array, "states settings outcomes"]  # 1/p, or its mean
    shares: Float[Array, " states"]
    free_rate: bool = eqx.field(static=True)
    questions: Float[Array, "states rows n"] | None = None

    @classmethod
    def at(
        cls, linearised: Linearised, free_rate: bool, question: Array | None = None
    ) -> "Criterion":
        probabilities, questions = jax.tree.map(lambda x: x[None], (linearised[0], question))
        reciprocals = 1 / floored(probabilities)
        return cls(linearised[1], probabilities, reciprocals, jnp.ones(1), free_rate, questions)

    def bounds(self, weights: Weights) -> Float[Array, " states"]:
        """Infinite where the settings in use leave the answer open, and NaN if it has no factor."""
        found, answered = self._each(lambda x: ((x.counted**2).sum(), x.is_answered), weights)
        found = jnp.where(
            answered & self.is_complete(weights > 0) & ~jnp.isnan(found), found, jnp.inf
        )
        if self.questions is None:
            return found
        return jnp.where(jnp.isfinite(self.questions).all((1, 2)), found, jnp.nan)

    def __call__(self, weights: Weights) -> Float[Array, ""]:
        return jnp.where(self.shares > 0, self.bounds(weights), 0) @ self.shares

    def gains(self, weights: Weights) -> Weights:
        """Minus the gradient. By homogeneity, weights · gains is the bound."""

        def one(factors: _Factors) -> Array:
            return ((factors.rows @ (factors.whitening.T @ factors.counted)) ** 2).sum((1, 2))

        return self.shares @ self._each(one, weights)

    def curvature(self, weights: Weights) -> Float[Array, "settings settings"]:
        def add(total: Array, member: tuple[_State, Array]) -> tuple[Array, None]:
            rows, whitening, counted, _ = self._factors(member[0], weights)
            left = rows @ whitening.T
            parts = jnp.einsum("soi,soj->sij", left, left @ counted).reshape(len(rows), -1)
            return total + 2 * member[1] * (parts @ parts.T), None

        return jax.lax.scan(add, jnp.zeros((len(weights),) * 2), (self._states(), self.shares))[0]

    def is_complete(self, used: Bool[Array, " settings"]) -> Bool[Array, ""] | bool:
        """A question need not have every parameter determined."""
        if self.questions is not None:
            return True
        spectrum = eigvalsh(self._gram(jnp.tensordot(self.shares, self.probabilities, 1), used))
        return _is_seen(spectrum)[0]

    def _gram(self, probabilities: Array, used: Bool[Array, " settings"]) -> Array:
        """It is singular in the same directions as F, and free of F's large entries."""
        rows = self.gradients
        if self.free_rate:
            rows = jnp.concatenate([rows, probabilities[..., None]], -1)
        rows = constant(rows * used[:, None, None]).reshape(-1, rows.shape[-1])
        return rows.T @ rows

    def _states(self) -> _State:
        return _State(self.probabilities, self.reciprocals, self.questions)

    def _each(self, function: Callable[[_Factors], R], weights: Weights) -> R:
        one = jax.checkpoint(lambda state: function(self._factors(state, weights)))  # pyright: ignore[reportPrivateImportUsage]
        return chunked_map(one, self._states(), max(1, _CHUNK_ENTRIES // self.gradients.size))

    def _rows(self, probabilities: Array, reciprocals: Array) -> Float[Array, "settings rows m"]:
        roots = jnp.sqrt(reciprocals)[..., None]
        if not self.free_rate:
            return self.gradients * roots
        rows = jnp.concatenate([self.gradients * roots, 1 / roots], -1)
        # Averaging 1/p leaves the rate short of its information, which is the mean of p.
        rest = jnp.sqrt((probabilities - 1 / reciprocals).sum(-1).clip(epsilon() ** 2))
        return jnp.concatenate(
            [rows, rest[:, None, None] * np.eye(rows.shape[-1], dtype=np.int8)[-1]], 1
        )

    def _factors(self, state: _State, weights: Weights) -> _Factors:
        rows, size = self._rows(*state[:2]), self.gradients.shape[-1]
        fisher = jnp.tensordot(rows * weights[:, None, None], rows, ((0, 1), (0, 1)))
        if state.question is None:
            whitening = whitener(fisher)
            return _Factors(rows, whitening, whitening[:, :size], True)
        # Information along the unseen directions changes no answer that the counts determine.
        spectrum, vectors = eigh(self._gram(state.probabilities, weights > 0))
        unseen = vectors * ~_is_seen(spectrum)
        whitening = whitener(fisher + constant(jnp.diag(fisher).mean()) * unseen @ unseen.T)
        missed, whole = ((state.question @ unseen[:size]) ** 2).sum(), (state.question**2).sum()
        counted = whitening[:, :size] @ state.question.T
        return _Factors(rows, whitening, counted, missed <= epsilon() ** 0.75 * whole)


def _is_seen(spectrum: Array) -> Bool[Array, " m"]:
    return spectrum > 4 * len(spectrum) ** 0.5 * epsilon() * spectrum[-1]
