"""A measurement made ready for fitting, and its linear inverse."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qtomo_jax.measurements.base import BuiltInMeasurement, Measurement
from qtomo_jax.measurements.maps import SMALL_DIMENSION, LinearMap, MatrixMap, SubsetMap, Values
from qtomo_jax.numerics.arrays import Flag, Numeric, select
from qtomo_jax.numerics.conjugate_gradient import Operator, Solved, conjugate_gradient
from qtomo_jax.numerics.packed import Packed, generic
from qtomo_jax.numerics.precision import epsilon

Weights: TypeAlias = Float[Array, " effects"]

_ROUGH_STEPS = 8


class Frame(BuiltInMeasurement):
    """What a whole batch shares, worked out once in compiled code and outside the batch's loop."""

    source: Measurement
    linear_map: LinearMap
    dual: LinearMap | None
    normalised: Flag
    uniform: Values  # the probabilities of I/d
    complete: Flag

    def __init__(self, source: Measurement) -> None:
        linear_map = source._linear_map()
        if isinstance(linear_map, SubsetMap) and source.dim <= SMALL_DIMENSION:
            linear_map = MatrixMap(source.dim, source.shape, linear_map.matrix())
        self.source, self.linear_map, self.dual = source, linear_map, linear_map.dual()
        self.normalised = source._is_normalised()
        self.uniform = linear_map(_opaque(jnp.eye(source.dim) / source.dim))
        everything = jnp.ones_like(self.uniform)
        self.complete = source._is_known_complete() or _spans(linear_map, self.dual, everything)

    @property
    def dims(self) -> tuple[int, ...]:
        return self.source.dims

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def _linear_map(self) -> LinearMap:
        return self.linear_map

    def _is_normalised(self) -> Flag:
        return self.normalised

    def _is_gaussian(self) -> bool:
        return self.source._is_gaussian()

    def _cartesian_radius(self) -> Numeric | None:
        return self.source._cartesian_radius()

    def spans(self, measured: Bool[Array, "settings #outcomes"]) -> Bool[Array, ""]:
        """Whether the measured effects determine a state."""
        if self._cartesian_radius() is not None and measured.shape[1] == 1:
            return measured.all()
        partial = ~measured.all()

        def probe() -> Array:
            weights = self.linear_map.arrange(measured.astype(float))
            return _spans(self.linear_map, self.dual, weights, needed=partial)

        return jax.lax.cond(partial, probe, lambda: jnp.asarray(self.complete))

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

    def inverse(self, values: Values, weights: Weights, unit_trace: Flag, spans: Flag) -> Solved:
        """The matrix of least Σ weight · (tr(E·matrix) − value)², and of least norm among those."""
        dim, linear_map = self.dim, self.linear_map
        centre = select(unit_trace, 1.0, 0.0) * jnp.eye(dim) / dim
        weights = weights / jax.lax.stop_gradient(weights.max())
        normal, inverse_normal = _normal(linear_map, weights), _preconditioner(self.dual)

        def free_part(matrix: Packed) -> Packed:
            return matrix - centre * jnp.trace(matrix)

        def operator(matrix: Packed) -> Packed:
            return free_part(normal(free_part(matrix)))

        def preconditioner(matrix: Packed) -> Packed:
            # On a singular system a preconditioner would change which norm is least.
            return select(spans, free_part(inverse_normal(matrix)), matrix)

        def solve(operator: Operator, target: Packed) -> tuple[Packed, Array]:
            steps = _step_limit(dim)
            seen = conjugate_gradient(
                operator, operator(target), max_steps=steps, needed=jnp.logical_not(spans)
            )
            # A cotangent may have a part that the measurement cannot see.
            target = select(spans, free_part(target), seen.solution)
            solved = conjugate_gradient(
                operator, target, max_steps=steps, preconditioner=preconditioner
            )
            return solved.solution, solved.relative_residual

        target = free_part(linear_map.adjoint(weights * (values - linear_map(centre))))
        change, residual = jax.lax.custom_linear_solve(
            operator, target, solve, symmetric=True, has_aux=True
        )
        return Solved(centre + change, residual)


def as_frame(measurement: Measurement) -> Frame:
    return measurement if isinstance(measurement, Frame) else Frame(measurement)


def _opaque(constant: Numeric) -> Array:
    """The compiler would work out a large map of a constant by itself, and very slowly."""
    return jax.lax.optimization_barrier(jnp.asarray(constant))


def _step_limit(dim: int) -> int:
    return min(20 * dim**2, 10_000)


def _normal(linear_map: LinearMap, weights: Weights) -> Operator:
    return lambda matrix: linear_map.adjoint(weights * linear_map(matrix))


def _preconditioner(dual: LinearMap | None) -> Operator:
    return (lambda matrix: matrix) if dual is None else (lambda matrix: dual.adjoint(dual(matrix)))


def _spans(
    linear_map: LinearMap, dual: LinearMap | None, weights: Weights, needed: Flag = True
) -> Bool[Array, ""]:
    """The effects span everything exactly if a generic matrix is recovered from its values."""
    dim = linear_map.dim
    if weights.size < dim**2:
        return jnp.asarray(False)
    normal, probe = _normal(linear_map, weights), _opaque(generic(dim))
    recovered = conjugate_gradient(
        lambda matrix: jax.lax.stop_gradient(normal(matrix)),
        jax.lax.stop_gradient(normal(probe)),
        max_steps=_step_limit(dim),
        preconditioner=_preconditioner(dual),
        needed=needed,
    )
    return jnp.linalg.norm(recovered.solution - probe) < epsilon() ** 0.25
