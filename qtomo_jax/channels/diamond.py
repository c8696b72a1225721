"""The diamond distance, with a bound on each side.

For the difference Δ of two Choi matrices and an input ρ = A†A, let M = (A ⊗ I)Δ(A ⊗ I)†. The
distance is the greatest ‖M‖₁, which is concave in ρ (Watrous 2013), so every ρ gives a lower bound.
The gradient is G = A⁻¹(tr_out|M|)A⁻†, and its greatest eigenvalue is an upper bound. The search
multiplies A by a power of G until the two meet.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.channels.convert import Channel, as_pair
from qtomo_jax.errors import warn
from qtomo_jax.numerics.arrays import Numeric, Scalar, non_negative, or_one
from qtomo_jax.numerics.bipartite import conjugated, trace_output
from qtomo_jax.numerics.derivatives import first_order_offset
from qtomo_jax.numerics.hermitian import compose, inner
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced

_MOST_STEPS = 3000


class DiamondDistance(NamedTuple):
    """Bounds on the diamond distance. `float` of one pair gives its `value`.

    Attributes:
        lower: What the best input that was found achieves.
        upper: No input achieves more.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> lower, upper = qtomo.channels.diamond_distance(qtomo.channels.gate("z"), np.eye(2))
    >>> round(float(lower), 6), round(float(upper), 6)
    (2.0, 2.0)
    """

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]

    @property
    def value(self) -> Float[Array, "*batch"]:
        """The middle of the two."""
        return (self.lower + self.upper) / 2

    def __float__(self) -> float:
        return float(self.value)


@follows_placement
def diamond_distance(
    channel: Channel, target: Channel, *, tol: float = 1e-5, input_dim: int | None = None
) -> DiamondDistance:
    """‖Λ − Λ′‖◇: the greatest trace norm between the outputs, over all entangled inputs.

    It runs from 0 to 2, as Qiskit's `diamond_norm` does; some authors halve it. It has a first
    derivative, and no second.

    Args:
        channel: A fit, a Choi matrix or a batch.
        target: A unitary, or any other channel. The two batches broadcast.
        tol: The relative difference between the bounds at which to stop. In single precision it is
            at least 0.002. A `FitWarning` tells if it is not reached; the bounds hold either way.
        input_dim: The dimension of the input, for a bare Choi matrix whose output has another.

    Returns:
        A `DiamondDistance`, whose `lower`, `upper` and `value` have the batch's shape.

    >>> from qtomo_jax.channels import depolarising, gate
    >>> round(float(diamond_distance(depolarising(0.1), gate("i")).upper), 6)
    0.15
    """
    left, right = as_pair(channel, target, input_dim)
    tolerance = non_negative("tol", tol).clip(epsilon() ** 0.4)
    found = _distances(left.matrix - right.matrix, tolerance, left.inputs)
    if not is_traced(found):
        lower, upper = map(np.asarray, found)
        if (upper - lower > 2 * tolerance * upper + 64 * epsilon()).any():
            warn(f"the bounds on the diamond distance still differ by {(upper - lower).max():.2g}")
    return found


class _Input(NamedTuple):
    factor: Array  # A
    value: Scalar
    spectrum: Array  # the eigenvalues of G
    directions: Array  # and its eigenvectors
    witness: Array  # the gradient of the value in Δ


class _Search(NamedTuple):
    best: _Input
    upper: Scalar
    power: Scalar
    steps: Array


@compiled
def _distances(difference: Numeric, tolerance: Numeric, inputs: int) -> DiamondDistance:
    def one(matrix: Array) -> tuple[Scalar, Scalar]:
        fixed = jax.lax.stop_gradient(matrix)
        size = or_one(abs(fixed).max())
        end = _search(fixed / size, inputs, jax.lax.stop_gradient(tolerance))
        lower = size * end.best.value + inner(end.best.witness, first_order_offset(matrix))
        return lower, lower + size * (end.upper - end.best.value).clip(0)

    return DiamondDistance(*jnp.vectorize(one, signature="(d,d)->(),()")(difference))


def _search(difference: Array, inputs: int, tolerance: Scalar) -> _Search:
    def at(rho: Array) -> _Input:
        weights, axes = eigh(rho / jnp.trace(rho).real)
        # The upper bound divides by these, so they stay far above rounding.
        weights = jnp.maximum(weights, epsilon() ** 0.5 / inputs)
        roots = jnp.sqrt(weights / weights.sum())
        factor, inverse = compose(roots, axes), compose(1 / roots, axes)
        values, vectors = eigh(conjugated(factor, difference))
        gradient = inverse @ trace_output(compose(abs(values), vectors), inputs) @ inverse
        witness = conjugated(factor, compose(jnp.sign(values), vectors))
        return _Input(factor, abs(values).sum(), *eigh(gradient), witness)

    def step(search: _Search) -> _Search:
        best = search.best
        ratios = (best.spectrum / best.spectrum[-1]).clip(epsilon())
        factor = best.factor @ compose(ratios**search.power, best.directions)
        trial = at(dagger(factor) @ factor)
        is_kept = (trial.value >= best.value) | (search.power <= 0.5)
        return _Search(
            jax.tree.map(lambda a, b: jnp.where(is_kept, a, b), trial, best),
            jnp.fmin(search.upper, trial.spectrum[-1]),
            jnp.where(is_kept, 1.6 * search.power, search.power / 4).clip(0.5, 1e6),
            search.steps + 1,
        )

    def going(search: _Search) -> Array:
        is_open = search.upper - search.best.value > tolerance * search.upper
        return is_open & (search.steps < _MOST_STEPS)

    first = at(jnp.eye(inputs, dtype=complex))
    start = _Search(first, first.spectrum[-1], jnp.full((), 0.5, float), jnp.int32(0))
    return jax.lax.while_loop(going, step, start)
