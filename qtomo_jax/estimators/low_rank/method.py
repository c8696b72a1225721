"""The low-rank fit of one data set."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.low_rank.loss import (
    loss_by_share,
    loss_of,
    packed,
    unpacked,
    usable_rotations,
)
from qtomo_jax.estimators.low_rank.result import LowRankEstimate, as_estimate
from qtomo_jax.estimators.optimum import DEFAULT_GAP, DEFAULT_GAP_PER_COUNT
from qtomo_jax.model.data import Data, replace
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import Code, is_void, worst
from qtomo_jax.noise.base import background
from qtomo_jax.numerics.arrays import Numeric, frozen, or_one
from qtomo_jax.numerics.bisection import bisect
from qtomo_jax.numerics.conjugate_gradient import solve_symmetric
from qtomo_jax.numerics.derivatives import root_of
from qtomo_jax.numerics.hermitian import inner
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.solvers.several_starts import Landscape, best_of_starts

# From here, shot noise dwarfs the rounding of single precision, which is twice as fast.
_SINGLE_FROM = 256
# A random start is mostly white noise. The first steps then grow the direction that the counts
# favour most, as a spectral start would.
_FIRST_SHARE = 0.1
# Two starts agree if ‖ρ − σ‖² is below this share of tr ρ² + tr σ²: for kets, the infidelity.
_AGREEMENT = 1e-3
# In standard deviations of what the fitted parameters add to the log-likelihood by chance.
_TIE = 3
# A factor that has shrunk to nothing is shot noise, and must not be scaled up again.
_MOST_GROWTH = 10
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class FactorFit(Method):
    rank: int = dataclasses.field(metadata=_STATIC)
    starts: int = dataclasses.field(metadata=_STATIC)
    tol: Numeric
    max_steps: Numeric
    has_derivatives: bool = dataclasses.field(default=True, metadata=_STATIC)

    def fit(self, data: Data, **options: Any) -> Estimate:
        return as_estimate(fit_factor(self, data, options.get("key"), options.get("start")))

    def cost(self, data: Data) -> float:
        return 200 * self.rank * max(1, data.measurement.dim // data.measurement.shape[1])

    def first_pass(self, data: Data) -> "FactorFit":
        return dataclasses.replace(self, has_derivatives=False)


def fit_factor(
    method: FactorFit, data: Data, key: PRNGKeyArray | None, start: Array | None
) -> LowRankEstimate:
    """`start` is a matrix or a factor, from whose columns the first start is drawn."""
    dim, rank = data.measurement.dim, method.rank
    is_invalid = ~jnp.isfinite(data.counts).all()
    is_invalid |= data.noise.counts_events & (data.counts < 0).any()
    is_empty = ~((data.counts - background(data)).sum() > 0)
    data = replace(data, counts=jnp.where(is_invalid | is_empty, 1, data.counts))
    fixed = frozen(data)
    total = fixed.counts.sum()
    gap = jnp.minimum(DEFAULT_GAP, DEFAULT_GAP_PER_COUNT * total)
    gap = gap if method.tol is None else frozen(method.tol)
    is_large = dim >= _SINGLE_FROM and usable_rotations(data) is not None
    precision = jnp.float32 if is_large else jnp.result_type(float)
    landscape = Landscape(
        loss_of(fixed, rank, precision),
        lambda number: _start(key, number, dim, rank, frozen(start)),
        lambda one, other: _agree(one, other, dim),
        precision,
    )
    best = best_of_starts(landscape, method.starts, gap / total, method.max_steps)
    is_tied = (best.rival - best.value) * total < _TIE * (dim * rank) ** 0.5
    is_alone = ~best.is_confirmed & (method.starts > 1)
    status = worst(
        (~best.is_stationary, Code.STEP_LIMIT),
        (best.is_stationary & (is_tied | is_alone), Code.NOT_UNIQUE),
        (is_empty, Code.NO_DATA),
        (is_invalid | ~jnp.isfinite(best.value), Code.INVALID),
    )
    position = best.position
    if method.has_derivatives:
        position = _with_derivatives(data, position, rank)
    factor = unpacked(position, dim)[0]
    signal = _in_order(factor / or_one(jnp.linalg.norm(factor)))
    # The faded outcomes bias the share of noise, so it is fitted again by the plain likelihood.
    most = jnp.minimum(1, _MOST_GROWTH * inner(factor, factor))
    by_share = loss_by_share(data, signal, precision)
    share = most * _least_in_unit_interval(lambda part: by_share(most * part), precision)
    factor = jnp.where(is_void(status), 0, signal * share**0.5)
    noise = jnp.where(is_void(status), 1, 1 - share)
    return LowRankEstimate(factor, noise, status, best.steps, data.noise.code())


def _start(
    key: PRNGKeyArray | None, number: Array, dim: int, rank: int, given: Array | None
) -> Array:
    key = jax.random.fold_in(jax.random.key(0) if key is None else key, number)
    real, imaginary = jax.random.uniform(key, (2, dim, rank), minval=-1)
    factor, share = jax.lax.complex(real, imaginary), _FIRST_SHARE
    if given is not None:
        near = given @ factor[: given.shape[-1]]
        # A little of the random factor keeps its rank full.
        near = near / or_one(jnp.linalg.norm(near)) + 0.01 * factor / jnp.linalg.norm(factor)
        factor, share = jnp.where(number == 0, near, factor), jnp.where(number, share, 1 - share)
    return packed(factor * share**0.5 / jnp.linalg.norm(factor), (1 - share) ** 0.5)


def _agree(one: Array, other: Array, dim: int) -> Array:
    def overlap(left: Array, right: Array) -> Array:
        (first, noise), (second, further) = unpacked(left, dim), unpacked(right, dim)
        products = dagger(first) @ second
        return inner(products, products) + (noise + further - noise * further) / dim

    one, other = one / jnp.linalg.norm(one), other / jnp.linalg.norm(other)
    return 2 * overlap(one, other) > (1 - _AGREEMENT) * (overlap(one, one) + overlap(other, other))


def _with_derivatives(data: Data, optimum: Array, rank: int) -> Array:
    dim, evaluate = data.measurement.dim, loss_of(data, rank)
    anchor = dagger(unpacked(optimum, dim)[0])

    def twist(position: Array) -> Array:
        """Mixing the columns leaves ρ as it is, and this term holds them still."""
        products = anchor @ unpacked(position, dim)[0]
        return inner(products - dagger(products), products - dagger(products))

    return root_of(lambda x: evaluate(x)[1] + jax.grad(twist)(x), optimum, solve_symmetric)


def _least_in_unit_interval(convex: Callable[[Array], Array], precision: Any) -> Array:
    def slope(place: Array) -> Array:
        return jax.jvp(convex, (place,), (jnp.ones_like(place),))[1]

    digits = jnp.finfo(precision).nmant * 3 // 4
    high = bisect(lambda x: frozen(slope(x)) < 0, jnp.zeros(()), jnp.ones(()), jnp.int32(digits))
    is_inside = (high > 2.0**-digits) & (high < 1)
    return root_of(
        lambda place: jnp.where(is_inside, slope(jnp.where(is_inside, place, 0.5)), place - high),
        high,
        lambda linear, target: target / linear(jnp.ones_like(target)),
    )


def _in_order(factor: Array) -> Array:
    """Orthogonal columns, the longest first, each with its largest entry real and positive."""
    if factor.shape[1] > 1:
        factor = factor @ eigh(dagger(factor) @ factor)[1][:, ::-1]
    largest = jnp.take_along_axis(factor, jnp.abs(factor).argmax(0)[None], 0)
    return factor * largest.conj() / or_one(jnp.abs(largest))
