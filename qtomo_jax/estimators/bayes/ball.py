"""Gauss quadrature over a qubit's states, in windows that close in on the posterior.

The ball is a cube of three angles: z = sin a, y = cos a sin b, x = cos a cos b sin c, which leaves
√(1 − r²) = cos a cos b cos c. The integrals nest, and each narrows its own window until its bulk
fills it. A likelihood's marginals are log-concave, so narrowing never loses the peak. The sphere
of pure states is not convex, and is taken one octant at a time.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.priors.density import QubitPrior
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled

Rule: TypeAlias = tuple[Numeric, Numeric]  # nodes in (0, 1), and their weights
Window: TypeAlias = tuple[Array, Array]
LogLikelihood: TypeAlias = Callable[[Array, Array, Array], Array]

_BULK = 14.0  # in log-density below the peak: 5.3 deviations of a Gaussian
_SCOUTS = 10
_MOST_NARROWINGS = 14
_OCTANTS = np.array(list(itertools.product([1.0, -1.0], repeat=3)))


class Nodes(NamedTuple):
    vectors: Float[Array, "3 points"]
    log_weights: Float[Array, " points"]


def gauss(order: int) -> Rule:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


class Ball(NamedTuple):
    """An integrand. The likelihood takes x, y and z, along the rows of `axes`."""

    prior: QubitPrior
    log_likelihood: LogLikelihood
    axes: Float[Array, "3 3"]

    @property
    def depth(self) -> int:
        return 2 if self.prior.pure else 3

    def evaluate(self, angles: list[Array]) -> tuple[Array, Array]:
        """The vectors and the log-integrand. The first axis of every angle runs over octants."""
        (z, cos_a, slope_a), (sin_b, cos_b, slope_b) = map(_angle, angles[:2])
        y, rest = cos_a * sin_b, cos_a * cos_b
        log_measure = jnp.log(cos_a * slope_a * slope_b)
        if self.prior.pure:
            signs = _OCTANTS.T.reshape(3, 8, *[1] * (y.ndim - 1))
            x, y, z, mixing = signs[0] * rest, signs[1] * y, signs[2] * z, jnp.zeros_like(y)
        else:
            power = 2 * self.prior.k - 3
            sin_c, cos_c, log_inner = _innermost(angles[2], power)
            x, mixing = rest * sin_c, rest * cos_c
            log_measure += (power + 1) * jnp.log(rest) + log_inner
        vectors = jnp.stack([x * i + y * j + z * k for i, j, k in self.axes.T])
        log_prior = self.prior.log_weight(jnp.moveaxis(vectors, 0, -1), mixing)
        return vectors, self.log_likelihood(x, y, z) + log_measure + log_prior

    def narrow(self, outer: list[Array]) -> tuple[Window, Array]:
        """The window of the next angle at each of the outer ones, and a rough log-integral."""
        shape = jnp.broadcast_shapes((8 if self.prior.pure else 1,), *(x.shape[:1] for x in outer))
        shape += outer[-1].shape[1:] if outer else ()
        scouts = (np.arange(_SCOUTS) + 0.5) / _SCOUTS, np.full(_SCOUTS, 1 / _SCOUTS)

        def once(state: tuple[Window, Array, Array, Array]) -> tuple[Window, Array, Array, Array]:
            (low, high), _, _, rounds = state
            angles, log_widths = _extend(outer, (low, high), scouts)
            logs = (self.evaluate if len(angles) == self.depth else self.narrow)(angles)[1]
            bulk = logs >= logs.max(-1, keepdims=True) - _BULK
            first, last = bulk.argmax(-1), _SCOUTS - 1 - bulk[..., ::-1].argmax(-1)
            step = (high - low) / _SCOUTS
            window = low + step * (first - 0.5).clip(0), low + step * (last + 1.5).clip(max=_SCOUTS)
            loose = ((last - first < _SCOUTS // 2 - 1) & (step > 16 * epsilon())).any()
            return window, jax.nn.logsumexp(logs + log_widths, -1), loose, rounds + 1

        whole = jnp.full(shape, 0.0 if self.prior.pure else -1.0, float), jnp.ones(shape)
        start = whole, jnp.zeros(shape), jnp.asarray(True), jnp.int32(0)
        return jax.lax.while_loop(lambda x: x[2] & (x[3] < _MOST_NARROWINGS), once, start)[:2]


def integrate(ball: Ball, scout: Ball | None, rules: list[Rule]) -> Nodes:
    """Nodes and their log-weights. `scout`, the same integrand with no gradients, places them."""
    angles, log_widths = [], jnp.zeros(8 if ball.prior.pure else 1)
    for rule in rules[: ball.depth]:
        whole = (
            jnp.full_like(log_widths, 0.0 if ball.prior.pure else -1.0),
            jnp.ones_like(log_widths),
        )
        angles, widths = _extend(angles, whole if scout is None else scout.narrow(angles)[0], rule)
        log_widths = log_widths[..., None] + widths
    vectors, logs = ball.evaluate(angles)
    return Nodes(vectors.reshape(3, -1), (logs + log_widths).reshape(-1))


@compiled
def prior_nodes(prior: QubitPrior, order: int) -> tuple[Float[Array, "3 points"], Array]:
    """Unit-ball vectors on the whole grid, and weights that sum to one, for a prior alone."""
    ball = Ball(prior, lambda x, y, z: jnp.zeros(()), jnp.eye(3))
    vectors, logs = integrate(ball, None, [gauss(order)] * 3)
    return vectors, jax.nn.softmax(logs)


def _extend(outer: list[Array], window: Window, rule: Rule) -> tuple[list[Array], Array]:
    low, width = window[0][..., None], (window[1] - window[0])[..., None]
    return [*(x[..., None] for x in outer), low + width * rule[0]], jnp.log(width * rule[1])


def _angle(v: Array) -> tuple[Array, Array, Array]:
    """The sine, the cosine and the slope of an angle that is nearly πv/2, with no trigonometry."""
    root = jnp.sqrt(4 - v**2)
    return v * (3 - v**2) / 2, ((1 - v) * (1 + v)).clip(epsilon()) * root / 2, 3 / root


def _innermost(v: Array, power: Array) -> tuple[Array, Array, Array]:
    """sin c, cos c and log(cos^power c · dc/dv), stretched where that would be infinite."""
    sin, cos, slope = _angle(v)
    stretch = 1 / jnp.minimum(power + 1, 1)
    log_cos = stretch * jnp.log(cos)
    cos_c = jnp.exp(log_cos)
    # sin c / sin, which tends to √stretch at the centre.
    gain = jnp.sqrt(
        jnp.where(sin**2 > epsilon() ** 0.5, (1 - cos_c**2) / (sin**2).clip(epsilon()), stretch)
    )
    return gain * sin, cos_c, (power + 1) * log_cos + jnp.log(stretch * slope / (gain * cos))
