"""Keeping a Choi matrix trace-preserving: inside a loss, and by projection."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from qtomo_jax.measurements.maps import Values
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.noise.losses import Loss
from qtomo_jax.numerics.arrays import Scalar, constant, or_one
from qtomo_jax.numerics.bipartite import conjugated, inverse_factor, lifted, trace_output
from qtomo_jax.numerics.derivatives import root_of
from qtomo_jax.numerics.equations import solve_symmetric
from qtomo_jax.numerics.hermitian import compose, project_unit_trace, simplex_shift
from qtomo_jax.numerics.linalg import eigh, matmul, whitener
from qtomo_jax.numerics.packed import Packed, pack, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.states.convert import Rho

# Both were tuned on gates of two and three qubits. The likelihood's curvature falls as 1/d_in², and
# a penalty that is stiffer than that slows the solver severalfold on a noisy gate.
_STIFFNESS = 4.0
_WHITENING = 0.6  # the power of the mean input that σ has on its input


class Normalised(Loss):
    """Another loss, taken at the channel that a positive matrix σ stands for.

    That channel is (W ⊗ I)σ(W ⊗ I)†, where W makes it preserve the trace. Many σ give the same one,
    and a small penalty picks out one whose trace over the output resembles the mean input. To that
    σ the inputs look more evenly spread, and the solvers need fewer steps.
    """

    misfit: Loss
    unknown: Unknown = eqx.field(static=True)
    whitening: Array
    colouring: Array

    def __init__(self, misfit: Loss, unknown: Unknown) -> None:
        self.counts, self.misfit, self.unknown = misfit.counts, misfit, unknown
        exposed = constant(self.counts.linear_map.adjoint(self.counts.exposure))
        values, vectors = eigh(unpack(trace_output(exposed, unknown.inputs)))
        values = (values / values.mean()).clip(0.03) ** _WHITENING
        roots = jnp.sqrt(values / values.mean())
        self.whitening, self.colouring = compose(1 / roots, vectors), compose(roots, vectors)

    def __call__(self, sigma: Packed) -> Scalar:
        channel, penalty = self.split(sigma)
        return self.misfit(channel) + penalty

    def split(self, sigma: Packed) -> tuple[Packed, Scalar]:
        """The channel, and the penalty."""
        inputs, seen = self.unknown.inputs, self.unknown.pinched(sigma)
        kept = inputs * unpack(trace_output(seen, inputs))
        kept = matmul(matmul(self.whitening, kept), self.whitening)
        channel = pack(conjugated(matmul(inverse_factor(kept), self.whitening), unpack(seen)))
        penalty = ((pack(kept) - jnp.eye(inputs)) ** 2).sum() / inputs
        if seen is not sigma:
            penalty += ((sigma - seen) ** 2).sum()
        return channel, _STIFFNESS * penalty / inputs**2

    def state(self, sigma: Packed) -> Rho:
        return unpack(self.split(sigma)[0])

    def variable(self, rho: Packed) -> Packed:
        return pack(conjugated(self.colouring, unpack(rho)))

    def gradient_near(self, anchor: Packed, gradient: Packed) -> Callable[[Packed], Packed] | None:
        centre = self.split(anchor)[0]
        gradient_at = self.misfit.gradient_near(centre, jax.grad(lambda x: self.misfit(x))(centre))
        if gradient_at is None:
            return None

        def pulled_back(sigma: Packed) -> Packed:
            (channel, penalty), pull_back = jax.vjp(lambda x: self.split(x), sigma)
            return pull_back((gradient_at(channel), jnp.ones_like(penalty)))[0]

        return pulled_back

    def is_convex(self) -> bool:
        return self.misfit.is_convex()

    def trace_range(self, value: Scalar) -> tuple[float, float]:
        return 1.0, 1.0

    def curvatures(self, means: Values) -> Values:
        return self.misfit.curvatures(means)

    def rounding(self, sigma: Packed) -> Scalar:
        # The multiplier in the certificate is rounded as much as the gradient is.
        return 2 * self.misfit.rounding(self.split(sigma)[0])


def rescaled(matrix: Rho, unknown: Unknown) -> Rho:
    """A positive matrix made trace-preserving. An input that it loses wholly comes out as noise."""
    inputs = unknown.inputs
    matrix = unknown.pinched(matrix) + epsilon() ** 0.75 * jnp.eye(len(matrix))
    for _ in range(2):  # the second pass removes the rounding of the first
        values, vectors = eigh(inputs * trace_output(matrix, inputs))
        matrix = conjugated(compose(jax.lax.rsqrt(values.clip(epsilon())), vectors), matrix)
    return matrix


class _Multiplier(NamedTuple):
    """For a Y on the input: the state nearest to the matrix less Y ⊗ I, and its excess trace."""

    value: Packed
    state: Rho
    excess: Packed

    def error(self) -> Scalar:
        return jnp.linalg.norm(self.excess)


def nearest_channel(matrix: Rho, unknown: Unknown, most_steps: int) -> Rho:
    """In the Frobenius norm, as nearly as so many steps find it. It is always a channel."""
    return rescaled(_best_multiplier(matrix, unknown, most_steps).state, unknown)


def projected_channel(matrix: Rho, unknown: Unknown) -> tuple[Rho, Bool[Array, ""]]:
    """The nearest channel with its derivatives, and whether it was found."""
    inputs, identity = unknown.inputs, jnp.eye(unknown.inputs)
    best = _best_multiplier(constant(matrix), unknown, 2000)

    def state(multiplier: Packed) -> Rho:
        shift = lifted(unpack(multiplier), unknown.dim // inputs)
        return unknown.pinched(project_unit_trace(unknown.pinched(matrix) - shift))

    def condition(multiplier: Packed) -> Packed:
        # The projection ignores the multiplier's trace, so the last term holds that at zero.
        kept = pack(trace_output(state(multiplier), inputs))
        return identity / inputs - kept + jnp.trace(multiplier) * identity

    found = state(root_of(condition, best.value, solve_symmetric))
    kept = inputs * trace_output(found, inputs)
    return conjugated(whitener(kept), found), best.error() <= epsilon() ** 0.5


def _best_multiplier(matrix: Rho, unknown: Unknown, most_steps: int) -> _Multiplier:
    """By ascent of the dual problem, with the step lengths of Barzilai and Borwein 1988."""
    inputs, outputs = unknown.inputs, unknown.dim // unknown.inputs

    def at(multiplier: Packed) -> _Multiplier:
        values, vectors = eigh(unknown.pinched(matrix) - lifted(unpack(multiplier), outputs))
        weights = (values - simplex_shift(values)).clip(0)
        state = compose(weights / or_one(weights.sum()), vectors)
        excess = pack(trace_output(state, inputs)) - jnp.eye(inputs) / inputs
        return _Multiplier(multiplier, state, excess)

    def step(carry: tuple) -> tuple:
        last, best, length, steps = carry
        new = at(last.value + length * last.excess)
        change = last.excess - new.excess
        ratio = jnp.vdot(last.excess, change) / or_one(jnp.vdot(change, change))
        length = jnp.maximum(length * jnp.where(ratio > 0, jnp.minimum(ratio, 8), 8), 1 / outputs)
        best = jax.tree.map(lambda a, b: jnp.where(new.error() < best.error(), a, b), new, best)
        return new, best, length, steps + 1

    def going(carry: tuple) -> Array:
        return (carry[1].error() > epsilon() ** 0.8) & (carry[3] < most_steps)

    first = at(jnp.zeros((inputs, inputs)))
    start = first, first, jnp.full((), 1 / outputs, float), jnp.int32(0)
    return jax.lax.while_loop(going, step, start)[1]
