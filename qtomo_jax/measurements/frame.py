"""A measurement made ready for fitting, and its linear inverse."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qtomo_jax.limits import MAX_DECOMPOSED_ENTRIES
from qtomo_jax.measurements.base import Measurement, Wrapper, built_in
from qtomo_jax.measurements.maps import (
    SMALL_DIMENSION,
    LinearMap,
    MatrixMap,
    SubsetMap,
    Table,
    Values,
)
from qtomo_jax.measurements.rotations import Rotations
from qtomo_jax.numerics.arrays import Flag, Numeric, constant, or_one, select
from qtomo_jax.numerics.equations import Operator, Solved, conjugate_gradient
from qtomo_jax.numerics.linalg import above_rounding, svd
from qtomo_jax.numerics.packed import Packed, generic
from qtomo_jax.runtime.batching import any_lane
from qtomo_jax.runtime.precision import epsilon

Weights: TypeAlias = Float[Array, " effects"]

_ROUGH_STEPS = 8
_ROUGH_RESIDUAL = 0.01


class Frame(Wrapper):
    """What a whole batch shares, worked out once in compiled code and outside the batch's loop."""

    linear_map: LinearMap
    dual: LinearMap | None
    uniform: Values  # the probabilities of I/d
    complete: Flag  # whether a state can be recovered in the working precision
    has_full_rank: Flag  # whether it could be in a higher one
    inverse_gram: Float[Array, "d_squared d_squared"] | None  # serves where there is no dual
    softness: Numeric  # the `sensitivity` at equal weights: about one for the standard measurements

    def __init__(self, measurement: Measurement) -> None:
        source = self.ideal = built_in(measurement)
        linear_map = source.to_linear_map()
        if isinstance(linear_map, SubsetMap) and source.dim <= SMALL_DIMENSION:
            linear_map = MatrixMap(source.dim, source.shape, linear_map.matrix())
        self.linear_map, self.dual = linear_map, linear_map.dual()
        self.uniform = linear_map(_opaque(jnp.eye(source.dim) / source.dim))
        everything, self.inverse_gram = jnp.ones_like(self.uniform), None
        self.complete = self.has_full_rank = source.is_known_complete() or self._spans(everything)
        is_small = everything.size * source.dim**2 <= MAX_DECOMPOSED_ENTRIES
        if self.complete is not True and is_small and everything.size >= source.unknown().size:
            self.complete, self.has_full_rank, self.inverse_gram = self._examined()
        self.softness = 1.0 if self.complete is True else self._softness()

    def to_linear_map(self) -> LinearMap:
        return self.linear_map

    def rotations(self, settings: Numeric) -> Rotations | None:
        return self.ideal.rotations(settings)

    def uniform_table(self) -> Table:
        return self.linear_map.tabulate(self.uniform)

    def spans(self, measured: Bool[Array, "settings #outcomes"]) -> Bool[Array, ""]:
        """Whether the measured effects determine a state."""
        settings, outcomes = self.shape
        parameters = self.unknown().size - self.unknown().inputs ** 2
        minimal = self.complete is True and settings * (outcomes - 1) == parameters
        if minimal and measured.shape[1] == 1 and self.is_normalised() is True:
            return measured.all()  # there is no setting to spare
        partial = ~measured.all()

        def probe() -> Array:
            weights = self.linear_map.arrange(measured.astype(float))
            return jnp.where(partial, self._spans(weights, needed=partial), self.complete)

        # On a condition that differs among the lanes, JAX would copy the effects for each.
        return jax.lax.cond(any_lane(partial), probe, lambda: jnp.asarray(self.complete))

    def rough_inverse(self, values: Values, measured: Bool[Array, " effects"]) -> Packed:
        """A cheap matrix with about these probabilities, and those of I/d where unmeasured."""
        excess = jnp.where(measured, values - self.uniform, 0)
        if self.dual is not None:
            change = self.dual.adjoint(excess)
        else:
            normal = _normal(self.linear_map, measured)
            target = self.linear_map.adjoint(excess)
            change = conjugate_gradient(normal, target, max_steps=_ROUGH_STEPS).solution
        return jnp.eye(self.dim) / self.dim + change

    def sensitivity(self, weights: Weights) -> Float[Array, ""]:
        """How far a unit error in the gradient of ½ Σ weight · tr(E·matrix)² moves its minimum.

        It is infinite where the working precision cannot tell.
        """
        return _sensitivity(self.linear_map, self._inverse_normal, weights, self._probe())

    def inverse(self, values: Values, weights: Weights, trace: Numeric, spans: Flag) -> Solved:
        """The matrix of least Σ weight · (tr(E·matrix) − value)², and of least norm among those.

        `trace` is 1 to hold the trace at one, for every input of a channel, and 0 to leave it free.
        """
        dim, linear_map = self.dim, self.linear_map
        centre = trace * jnp.eye(dim) / dim
        weights = weights / jax.lax.stop_gradient(weights.max())
        normal, inverse_normal = _normal(linear_map, weights), self._inverse_normal

        def free_part(matrix: Packed) -> Packed:
            return matrix + trace * (self.unknown().free_part(matrix) - matrix)

        def operator(matrix: Packed) -> Packed:
            return free_part(normal(free_part(matrix)))

        def preconditioner(matrix: Packed) -> Packed:
            # On a singular system a preconditioner would change which norm is least.
            return select(spans, free_part(inverse_normal(matrix)), matrix)

        def solve(operator: Operator, target: Packed) -> Packed:
            steps = _step_limit(dim)
            seen = conjugate_gradient(
                operator, operator(target), max_steps=steps, needed=jnp.logical_not(spans)
            )
            # A cotangent may have a part that the measurement cannot see.
            target = select(spans, free_part(target), seen.solution)
            solved = conjugate_gradient(
                operator, target, max_steps=steps, preconditioner=preconditioner
            )
            return solved.solution

        target = free_part(linear_map.adjoint(weights * (values - linear_map(centre))))
        change = jax.lax.custom_linear_solve(operator, target, solve, symmetric=True)
        # Worked out again, since JAX cannot differentiate twice a solve that also returns it.
        left, whole = constant((operator(change) - target, target))
        return Solved(centre + change, jnp.linalg.norm(left) / or_one(jnp.linalg.norm(whole)))

    def _probe(self) -> Packed:
        return _opaque(self.unknown().pinched(generic(self.dim)))

    def _inverse_normal(self, matrix: Packed) -> Packed:
        """About the inverse of the normal equations at equal weights, to precondition them."""
        if self.dual is not None:
            return self.dual.adjoint(self.dual(matrix))
        if self.inverse_gram is None:
            return matrix
        return (self.inverse_gram @ matrix.reshape(-1)).reshape(matrix.shape)

    def _softness(self) -> Array:
        probe = self._probe()
        if self.dual is None:
            ones = jnp.ones_like(self.uniform)
            return _sensitivity(constant(self.linear_map), self._inverse_normal, ones, probe)
        return jnp.linalg.norm(constant(self._inverse_normal(probe))) / jnp.linalg.norm(probe)

    def _examined(self) -> tuple[Array, Array, Array | None]:
        """Where iterations recover no state, the singular values tell whether the effects span."""
        quick = jnp.asarray(self.complete)
        identity = jnp.eye(self.dim**2) if self.dual is None else None

        def decompose() -> tuple[Array, Array, Array | None]:
            rows = constant(self.linear_map).matrix()
            _, values, axes = svd(rows)
            last = self.unknown().size - 1
            has_full_rank = above_rounding(values, rows.shape)[last]
            if identity is None:
                return quick, has_full_rank, None
            # A fit solves the normal equations, which square the condition number.
            is_resolved = epsilon() * values[0] ** 2 < _recovery_error() * values[last] ** 2
            scaled = axes[: last + 1] / values[: last + 1, None]
            return is_resolved, has_full_rank, jnp.where(is_resolved, scaled.T @ scaled, identity)

        return jax.lax.cond(quick, lambda: (quick, quick, identity), decompose)

    def _spans(self, weights: Weights, needed: Flag = True) -> Bool[Array, ""]:
        """The effects span everything exactly if a generic matrix is recovered from its values."""
        if weights.size < self.unknown().size:
            return jnp.asarray(False)
        normal, probe = _normal(self.linear_map, weights), self._probe()
        recovered = conjugate_gradient(
            lambda matrix: jax.lax.stop_gradient(normal(matrix)),
            jax.lax.stop_gradient(normal(probe)),
            max_steps=_step_limit(self.dim),
            preconditioner=self._inverse_normal,
            needed=needed,
        )
        return jnp.linalg.norm(recovered.solution - probe) < _recovery_error()


def as_frame(measurement: Measurement) -> Frame:
    return measurement if isinstance(measurement, Frame) else Frame(measurement)


def _opaque(constant: Numeric) -> Array:
    """The compiler would work out a large map of a constant by itself, and very slowly."""
    return jax.lax.optimization_barrier(jnp.asarray(constant))


def _step_limit(dim: int) -> int:
    return min(20 * dim**2, 10_000)


def _normal(linear_map: LinearMap, weights: Weights) -> Operator:
    return lambda matrix: linear_map.adjoint(weights * linear_map(matrix))


def _recovery_error() -> float:
    """A matrix counts as recovered if a quarter of the working digits are right."""
    return epsilon() ** 0.25


def _sensitivity(
    linear_map: LinearMap, preconditioner: Operator, weights: Weights, probe: Packed
) -> Array:
    solution, residual = conjugate_gradient(
        _normal(linear_map, weights),
        probe,
        max_steps=_step_limit(linear_map.dim),
        preconditioner=preconditioner,
        tolerance=_ROUGH_RESIDUAL / linear_map.dim,
    )
    size = jnp.linalg.norm(solution) / jnp.linalg.norm(probe)
    return jnp.where(residual <= _ROUGH_RESIDUAL / linear_map.dim, size, jnp.inf)
