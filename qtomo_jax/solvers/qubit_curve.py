"""A qubit measured along x, y and z, where a fit has one unknown (Schmied 2016, Section 2.2).

On every sphere about the origin, the best point lies on a curve r(α), for a Lagrange multiplier α.
Vectors here are unit-ball vectors as the detectors see them, so states fill the ball of `radius`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qtomo_jax.measurements.efficiency import Depolarised
from qtomo_jax.measurements.frame import Frame
from qtomo_jax.measurements.qubits import Pauli
from qtomo_jax.model.data import Data
from qtomo_jax.model.status import Code, worst
from qtomo_jax.numerics.arrays import Flag, Numeric, Scalar
from qtomo_jax.numerics.derivatives import root_of
from qtomo_jax.numerics.equations import bisect, halvings
from qtomo_jax.numerics.packed import pack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.solvers.problem import Problem, Solution, Solver
from qtomo_jax.states.bloch import from_ball

Vector: TypeAlias = Float[Array, "3"]


_SCAN_POINTS = 48


def cartesian_radius(data: Data) -> Numeric | None:
    """The factor by which the detectors shrink the Bloch vector, or None for any other data."""
    measurement, radius = data.measurement, 1.0
    if measurement.shape != (3, 2) or not data.noise.has_shots or data.background is not None:
        return None
    while isinstance(measurement, Frame | Depolarised):
        if isinstance(measurement, Depolarised):
            radius = radius * measurement.efficiency.reshape(())
        measurement = measurement.ideal
    return radius if type(measurement) is Pauli else None


class Axes(NamedTuple):
    direct: Vector  # the sample means
    shots: Vector
    radius: Scalar
    step_limit: Array | None  # on each bisection

    @classmethod
    def of(cls, data: Data, step_limit: Array | None) -> "Axes":
        counts, radius = jnp.asarray(data.counts), jnp.asarray(cartesian_radius(data), float)
        shots = counts.sum(-1)
        # An empty axis stands in as a very uncertain one.
        shots = jnp.where(shots > 0, shots, 1e-6 * shots.max())
        return cls((counts[:, 0] - counts[:, 1]) / shots, shots, radius, step_limit)

    def steps(self, searched: Flag = True) -> tuple[Array, Flag]:
        """The steps that count against the caller's limit, and whether it cut the search short."""
        if self.step_limit is None:
            return jnp.int32(0), False
        steps = jnp.where(searched, halvings(self.step_limit), 0).astype(jnp.int32)
        return steps, searched & (steps < halvings())

    def is_inside(self) -> Bool[Array, ""]:
        """Whether the sample means are a state."""
        return self.direct @ self.direct <= self.radius**2

    def ridge(self, place: Array) -> Float[Array, "*places 3"]:
        """r(α) for α = `multiplier(place)`: its length falls as `place` rises."""
        return _cubic_root(self.multiplier(place)[..., None] / self.shots, self.direct)

    def multiplier(self, place: Array) -> Array:
        return jnp.minimum(self.shots.min(), 1) * jnp.sign(place) * (jnp.exp(jnp.abs(place)) - 1)

    @property
    def reach(self) -> Scalar:
        """A place beyond any that a fit needs."""
        return jnp.log(1e6 * (1 + self.shots.max()) / jnp.minimum(self.shots.min(), 1))

    def surface(self) -> Scalar:
        def outside(place: Array) -> Array:
            return (self.ridge(place) ** 2).sum() > self.radius**2

        return bisect(outside, -self.reach, self.reach, self.step_limit)

    def log_likelihood(self, vector: Array) -> Array:
        def part(sign: int) -> Array:
            count = self.shots * (1 + sign * self.direct) / 2
            return jnp.where(count > 0, count * jnp.log1p(sign * vector), 0).sum(-1)

        return part(1) + part(-1)

    def is_ambiguous(self, place: Scalar) -> Bool[Array, ""]:
        """Whether an axis with a mean of zero has moved off zero, where either sign would do."""
        return ((self.direct == 0) & (-self.multiplier(place) > self.shots * (1 + 1e-6))).any()


class QubitCurve(Solver):
    @compiled_part
    def solve(self, problem: Problem) -> Solution:
        assert problem.radial is not None
        axes, (prior, pure, peaked) = Axes.of(problem.data, problem.step_limit), problem.radial
        if prior is None:
            vector, ambiguous = _most_likely(axes, pure)
        else:
            vector, ambiguous = _most_probable(axes, prior.radial_log_density)
        if peaked:
            # Schmied's rule. It includes the six axial states, whose maximum is in fact unique.
            ambiguous |= ((axes.direct == 0).sum() > 1) & (abs(axes.direct).max() <= axes.radius)
        sigma = pack(from_ball(vector))
        steps, short = axes.steps(pure or prior is not None or ~axes.is_inside())
        if short is not False:
            short &= ~(problem.error(problem.evaluate(sigma)) <= problem.tolerance)
        status = worst((short, Code.STEP_LIMIT), (ambiguous, Code.NOT_UNIQUE))
        return Solution(sigma, status.code, steps)


def _most_likely(axes: Axes, pure: bool) -> tuple[Vector, Bool[Array, ""]]:
    """The unit-ball vector of greatest likelihood, and whether it is ambiguous."""
    place = axes.surface()
    vector = axes.ridge(place)
    inside = axes.is_inside() & (not pure)
    vector = jnp.where(inside, axes.direct / axes.radius, vector / jnp.linalg.norm(vector))
    return vector, ~inside & axes.is_ambiguous(place)


def _most_probable(
    axes: Axes, log_prior: Callable[[Scalar], Scalar]
) -> tuple[Vector, Bool[Array, ""]]:
    """The global maximum of the likelihood times a prior, a function of the squared radius."""

    def probe(place: Array) -> tuple[Array, Array]:
        """Whether the objective is rising here, and its height."""
        vector = axes.ridge(place)
        squared = ((vector**2).sum() / axes.radius**2).clip(epsilon() ** 0.5, 1 - 2 * epsilon())
        prior, slope = jax.jvp(log_prior, (squared,), (jnp.ones(()),))
        rising = axes.multiplier(place) * axes.radius**2 + 2 * slope < 0
        return rising, axes.log_likelihood(vector) + prior

    # A prior that is not concave may give several maxima: bracket each, and refine the best.
    places = jnp.linspace(axes.surface(), axes.reach, _SCAN_POINTS)
    rises, heights = jax.vmap(probe)(places)
    peaks = ~rises & jnp.append(True, rises[:-1])
    heights = jnp.fmax(heights, jnp.append(heights[0], heights[:-1]))
    best = jnp.argmax(jnp.where(peaks, jnp.nan_to_num(heights), -jnp.inf))
    bracket = places[jnp.maximum(best - 1, 0)], places[best]
    place = bisect(lambda x: probe(x)[0], *bracket, axes.step_limit)
    vector = axes.ridge(place) / axes.radius
    return vector / jnp.maximum(jnp.linalg.norm(vector), 1), axes.is_ambiguous(place)


def nearest_in_fisher_distance(axes: Axes) -> tuple[Vector, Bool[Array, ""]]:
    """The state nearest to the sample means in units of their errors, and whether there is none."""
    variances = (1 - axes.direct**2) / axes.shots
    scale = jax.lax.stop_gradient(jnp.where(variances.max() > 0, variances.max(), 1))
    certain = jnp.where(variances > 0, 0, axes.direct)
    slack = axes.radius**2 - certain @ certain

    def shrunk(place: Array) -> Vector:
        return axes.direct / (1 + (jnp.exp(place) - 1) * variances / scale)

    def excess(place: Array) -> Array:
        return shrunk(place) @ shrunk(place) - axes.radius**2

    zero, searched = jnp.zeros(()), ~axes.is_inside() & (slack > 0)
    root = bisect(lambda x: excess(x) > 0, zero, zero + 40, axes.step_limit) * searched
    place = root_of(
        # Where there is no root, any equation with a slope keeps the derivatives finite.
        lambda x: jnp.where(searched, excess(x), x),
        root,
        lambda linear, target: target / linear(jnp.ones(())),
    )
    outside = shrunk(place)
    vector = jnp.where(axes.is_inside(), axes.direct, jnp.where(slack > 0, outside, certain))
    return vector / axes.radius, slack < 0


@jax.jit
def _cubic_root(u: Array, t: Array) -> Array:
    """The root of u·x³ − (1 + u)·x + t with the sign of t and |x| ≤ 1; positive if t = 0."""
    linear = jnp.abs(1 + u).clip(1e-12)
    scale = 2 * jnp.sqrt(linear / (3 * jnp.abs(u).clip(1e-24)))
    a, steep = 3 * jnp.abs(t) / (scale * linear), u <= -1
    circular = jnp.sin((jnp.arctan2(a, jnp.sqrt((1 - a**2).clip(0))) + jnp.pi * steep) / 3)
    c = jnp.exp(jnp.log(a + jnp.sqrt((a**2 + jnp.where(steep, -1, 1)).clip(0))) / 3)
    hyperbolic = jnp.where(steep, (c + 1 / c) / 2, a / (c**2 + 1 + c**-2))
    size = (scale * jnp.where((u >= 0) | (steep & (a <= 1)), circular, hyperbolic)).clip(max=1)
    # With every count on one side the cubic factors, and the arcsine would lose half its digits.
    one_sided = jnp.where(u > 0.5, (jnp.sqrt(1 + 4 / u) - 1) / 2, 1)
    return jnp.where(t < 0, -1, 1) * jnp.where(jnp.abs(t) == 1, one_sided, size)
