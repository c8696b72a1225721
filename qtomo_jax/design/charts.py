"""The coordinates in which an error is measured."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.design.questions import Question
from qtomo_jax.errors import InputError, one_of
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import (
    Measurement,
    built_in,
    check_of_states,
    unknown_of,
)
from qtomo_jax.model.fisher import Linearised
from qtomo_jax.numerics.arrays import Numeric, numeric
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.tracing import trace
from qtomo_jax.states.cholesky import Cholesky, triangle
from qtomo_jax.states.convert import Rho, State

# "bloch", "cholesky", or a function from a real vector to a state.
Coordinates: TypeAlias = str | Callable[[Array], State]
CONSTRAINED = "the unit sphere of cholesky"


def checked_point(
    measurement: Measurement, rho: Any, coordinates: Coordinates, question: Question | None = None
) -> tuple[Numeric, Coordinates]:
    """The coordinates of a state or of a batch, and the chart as compiled code can take it.

    The answer to a question is the same in any coordinates of the whole state.
    """
    check_size(measurement)
    unknown = unknown_of(measurement)
    if callable(coordinates):
        point = numeric("rho", rho, real=True)
        if point.ndim == 0:
            raise InputError("rho: with your own coordinates, expected a vector of parameters")

        def matrix(parameters: Array) -> Rho:
            return unknown.checked(coordinates(parameters), "coordinates")

        example = jax.ShapeDtypeStruct(point.shape[-1:], jnp.result_type(float))
        return point, trace("coordinates", matrix, example)
    one_of("coordinates", coordinates, ("bloch", "cholesky"))
    state = unknown.checked(rho, "rho", positive=True)
    if coordinates == "bloch" or question is not None:
        return unknown.coordinates(state), "bloch"
    check_of_states(measurement, "a bound in Cholesky coordinates")
    return Cholesky.from_state(state).parameters, coordinates


def check_size(measurement: Measurement) -> None:
    built_in(measurement)
    check_entries("the probabilities' gradients", *measurement.shape, measurement.dim**2)


def linearised_at(measurement: Measurement, point: Array, coordinates: Coordinates) -> Linearised:
    def square(parameters: Array) -> Rho:
        factor = triangle(parameters, measurement.dim, measurement.dim)
        return factor @ dagger(factor)

    def on_sphere(step: Array) -> Rho:
        # A reflection takes the first axis to the point, and so the others to its tangent plane.
        normal = point.at[0].add(1)
        moved = jnp.append(-1, step)
        matrix = square(moved - normal * (normal @ moved) / normal[0])
        return matrix / jnp.trace(matrix).real

    if coordinates == CONSTRAINED:
        return Linearised.of(measurement, on_sphere, jnp.zeros(len(point) - 1))
    named = square if coordinates == "cholesky" else unknown_of(measurement).at
    chart: Any = named if isinstance(coordinates, str) else coordinates
    return Linearised.of(measurement, chart, point)
