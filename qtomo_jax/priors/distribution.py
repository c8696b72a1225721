"""A prior as a distribution of numpyro's. Only `Prior.to_numpyro` imports this, as numpyro is slow
to load."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.util import validate_sample

from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.hermitian import compose
from qtomo_jax.numerics.linalg import eigh, eigvalsh, qr
from qtomo_jax.numerics.packed import dagger, generic, trace, unpack
from qtomo_jax.priors.base import Prior, density_of, draw
from qtomo_jax.priors.chart import FactorChart
from qtomo_jax.priors.density import Density
from qtomo_jax.runtime.precision import epsilon, full_precision
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.states.convert import STATE_TOLERANCE, Rho


def _event_shape(unknown: Unknown) -> tuple[int, ...]:
    return np.shape(unknown.shown(np.eye(unknown.dim) / unknown.dim))


class _Physical(constraints.Constraint):
    """The states, channels or detectors of one size and rank."""

    def __init__(self, unknown: Unknown, rank: int) -> None:
        self.unknown, self.rank = unknown, rank

    @property
    def event_dim(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return len(_event_shape(self.unknown))

    def __call__(self, x: Any) -> Any:
        matrix = self.unknown.fitted(jnp.asarray(x))
        is_positive = eigvalsh(matrix)[..., 0] > -STATE_TOLERANCE
        return is_positive & (abs(trace(matrix) - 1) < STATE_TOLERANCE)

    def feasible_like(self, prototype: Any) -> Any:
        transform = _FromFactor(self.unknown, self.rank)
        return transform(jnp.zeros(transform.inverse_shape(prototype.shape)))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"unknown": self.unknown, "rank": self.rank})


class _FromFactor(transforms.Transform):
    """From a `FactorChart`'s position. Its density is over the induced measure of its rank.

    The chart has spare coordinates, which its own Gaussian holds, so the inverse picks one of many.
    """

    domain = constraints.real_vector  # pyright: ignore[reportIncompatibleMethodOverride, reportAssignmentType]

    def __init__(self, unknown: Unknown, rank: int) -> None:
        self.unknown, self.rank = unknown, rank

    @property
    def codomain(self) -> _Physical:  # pyright: ignore[reportIncompatibleVariableOverride]
        return _Physical(self.unknown, self.rank)

    def __call__(self, x: Any) -> Any:
        return self.unknown.shown(_at(self.unknown, self.rank, x)[0])

    def _inverse(self, y: Any) -> Any:
        return _position(self.unknown, self.rank, self.unknown.fitted(jnp.asarray(y) + 0j))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return _at(self.unknown, self.rank, x)[1]

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:-1] + _event_shape(self.unknown)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        size = jax.eval_shape(lambda: _chart(self.unknown, self.rank).centre).shape
        return shape[: -self.codomain.event_dim] + size

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"unknown": self.unknown, "rank": self.rank})


transforms.biject_to.register(_Physical, lambda x: _FromFactor(x.unknown, x.rank))


def _chart(unknown: Unknown, rank: int) -> FactorChart:
    """In a basis with no symmetry, as a factor has a funnel at states that lack its first ket."""
    dim = unknown.dim
    guess = (jnp.eye(dim) + 1e-3 * unpack(jnp.asarray(generic(dim)))) / dim
    return FactorChart(Density(dim, rank, over=unknown), guess, jnp.zeros((dim, dim)), 0.0)


@compiled
def _at(unknown: Unknown, rank: int, positions: Array) -> tuple[Rho, Array]:
    chart = _chart(unknown, rank)
    return jnp.vectorize(lambda x: chart(x), signature="(n)->(d,d),()")(positions)


@compiled
def _position(unknown: Unknown, rank: int, matrices: Rho) -> Array:
    chart = _chart(unknown, rank)

    def one(matrix: Rho) -> Array:
        values, vectors = eigh(dagger(chart.basis) @ matrix @ chart.basis)
        root = unknown.pinched(compose(jnp.sqrt(values.clip(epsilon())), vectors))
        factor = dagger(qr(root)[1])[:, :rank]
        return chart.position_of(factor * jnp.sign(jnp.diag(factor).real))

    return jnp.vectorize(one, signature="(d,d)->(n)")(matrices)


class PriorDistribution(Distribution):
    """`log_prob` is relative to the induced measure of the prior's rank: at full rank, flat."""

    pytree_data_fields = ("density", "arrays")
    pytree_aux_fields = ("rest", "unknown")

    def __init__(self, prior: Prior, unknown: Unknown) -> None:
        self.unknown, self.density = unknown, density_of(prior, unknown)
        self.arrays, self.rest = eqx.partition(prior, eqx.is_array)
        super().__init__(event_shape=_event_shape(unknown))

    @property
    def support(self) -> _Physical:  # pyright: ignore[reportIncompatibleVariableOverride]
        return _Physical(self.unknown, self.density.rank)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        drawn = draw(
            eqx.combine(self.arrays, self.rest), key, self.unknown, math.prod(sample_shape)
        )
        return self.unknown.shown(drawn).reshape(sample_shape + self.event_shape)

    @validate_sample
    @full_precision
    def log_prob(self, value: Any) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        matrices = self.unknown.fitted(jnp.asarray(value) + 0j)
        each = jnp.vectorize(lambda x: self.density.over_flat(x), signature="(d,d)->()")
        return each(matrices) - self.density.log_norm()
