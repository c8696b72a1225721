"""tr F⁻¹ as a function of the weights, averaged over states, with its first two derivatives."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qtomo_jax.model.fisher import Linearised, floored
from qtomo_jax.numerics.linalg import eigvalsh, whitener
from qtomo_jax.runtime.batching import chunked_map
from qtomo_jax.runtime.precision import epsilon

R = TypeVar("R")
Weights: TypeAlias = Float[Array, " settings"]

_CHUNK_ENTRIES = 2**20


class Criterion(eqx.Module):
    """An unknown Poisson rate is one more parameter, whose own error is not counted."""

    gradients: Float[Array, "settings outcomes n"]
    probabilities: Float[Array, "states settings outcomes"]
    reciprocals: Float[Array, "states settings outcomes"]  # 1/p, or its mean
    shares: Float[Array, " states"]
    free_rate: bool = eqx.field(static=True)

    @classmethod
    def at(cls, linearised: Linearised, free_rate: bool) -> "Criterion":
        probabilities = linearised.probabilities[None]
        return cls(
            linearised.gradients, probabilities, 1 / floored(probabilities), jnp.ones(1), free_rate
        )

    def bounds(self, weights: Weights) -> Float[Array, " states"]:
        """Infinite where the settings in use do not determine the parameters."""
        complete = self.is_complete(weights > 0)
        found = self._each(lambda rows: (self._factors(rows, weights)[1] ** 2).sum())
        return jnp.where(complete & ~jnp.isnan(found), found, jnp.inf)

    def __call__(self, weights: Weights) -> Float[Array, ""]:
        return jnp.where(self.shares > 0, self.bounds(weights), 0) @ self.shares

    def gains(self, weights: Weights) -> Weights:
        """Minus the gradient. By homogeneity, weights · gains is the bound."""

        def one(rows: Array) -> Array:
            whitening, counted = self._factors(rows, weights)
            return ((rows @ (whitening.T @ counted)) ** 2).sum((1, 2))

        return self.shares @ self._each(one)

    def curvature(self, weights: Weights) -> Float[Array, "settings settings"]:
        def add(total: Array, state: tuple[Array, Array, Array]) -> tuple[Array, None]:
            rows = self._rows(*state[:2])
            whitening, counted = self._factors(rows, weights)
            left = rows @ whitening.T
            parts = jnp.einsum("soi,soj->sij", left, left @ counted).reshape(len(rows), -1)
            return total + 2 * state[2] * (parts @ parts.T), None

        states = self.probabilities, self.reciprocals, self.shares
        return jax.lax.scan(add, jnp.zeros((len(weights),) * 2), states)[0]

    def is_complete(self, used: Bool[Array, " settings"]) -> Bool[Array, ""]:
        probabilities = jnp.tensordot(self.shares, self.probabilities, 1)
        rows = self.gradients
        if self.free_rate:
            rows = jnp.concatenate([rows, probabilities[..., None]], -1)
        rows = jax.lax.stop_gradient(rows * used[:, None, None]).reshape(-1, rows.shape[-1])
        spectrum = eigvalsh(rows.T @ rows)
        return spectrum[0] > 4 * len(spectrum) ** 0.5 * epsilon() * spectrum[-1]

    def _each(self, function: Callable[[Array], R]) -> R:
        one = jax.checkpoint(lambda state: function(self._rows(*state)))  # pyright: ignore[reportPrivateImportUsage]
        if len(self.shares) == 1:
            return jax.tree.map(
                lambda x: x[None], one((self.probabilities[0], self.reciprocals[0]))
            )
        chunk = max(1, _CHUNK_ENTRIES // self.gradients.size)
        return chunked_map(one, (self.probabilities, self.reciprocals), chunk)

    def _rows(self, probabilities: Array, reciprocals: Array) -> Float[Array, "settings rows m"]:
        """A setting's Fisher matrix is the sum of its rows' outer products."""
        roots = jnp.sqrt(reciprocals)[..., None]
        if not self.free_rate:
            return self.gradients * roots
        rows = jnp.concatenate([self.gradients * roots, 1 / roots], -1)
        # Averaging 1/p leaves the rate short of its information, which is the mean of p.
        rest = jnp.sqrt((probabilities - 1 / reciprocals).sum(-1).clip(epsilon() ** 2))
        return jnp.concatenate(
            [rows, rest[:, None, None] * np.eye(rows.shape[-1], dtype=np.int8)[-1]], 1
        )

    def _factors(self, rows: Array, weights: Weights) -> tuple[Array, Array]:
        """W with F⁻¹ = WᵀW, and its columns for the parameters that count."""
        fisher = jnp.tensordot(rows * weights[:, None, None], rows, ((0, 1), (0, 1)))
        whitening = whitener(fisher)
        return whitening, whitening[:, : self.gradients.shape[-1]]
