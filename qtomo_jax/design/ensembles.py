"""The states that a design is averaged over: a ball about I/d, a prior, or samples."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.bayes.ball import prior_nodes
from qtomo_jax.estimators.bayes.posterior import Posterior, has_states, weighted_states
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Numeric, check_key, constant, non_negative
from qtomo_jax.priors.base import Prior, density_of, draw
from qtomo_jax.priors.density import QubitPrior
from qtomo_jax.runtime.staging import is_traced, on_host

DEFAULT_SAMPLES = 256
_QUBIT_ORDER = 8


class Ensemble(NamedTuple):
    """Coordinates with their probabilities. `radius` is set if they stand for a ball."""

    points: Float[Array | np.ndarray, "states n"]
    shares: Float[Array | np.ndarray, " states"]
    radius: Numeric = None


def ensemble(
    unknown: Unknown, over: Any, radius: float | None, key: PRNGKeyArray | None, samples: int
) -> Ensemble:
    """States whose mean stands for that over a family, by quadrature where there is one."""
    samples = whole_number("samples", samples)
    if over is None:
        size = non_negative("radius", unknown.inner_radius if radius is None else radius)
        if size.shape:
            raise InputError(f"radius: expected one number, got shape {size.shape}")
        points, shares = _unit_ball(unknown.parameters, samples)
        return Ensemble(size * points, shares, size)
    if radius is not None:
        raise InputError("radius: this sets a ball to average over; give it or over=, not both")
    if isinstance(over, Prior):
        density = density_of(over, unknown)
        if unknown.dim == 2:
            vectors, shares = prior_nodes(QubitPrior(density), _QUBIT_ORDER)
            return Ensemble(vectors.T / math.sqrt(2), shares)
        if key is None:
            raise InputError("key: the prior is sampled here; pass key=jax.random.key(0)")
        return sampled(unknown, over, check_key(key), samples)
    if isinstance(over, Posterior):
        over = over._stands_for().shown(_draws(over, samples))
    points = unknown.coordinates(unknown.checked(over, "over", positive=True))
    points = points.reshape(-1, unknown.parameters)
    return Ensemble(points, np.full(len(points), 1 / len(points)))


def sampled(unknown: Unknown, over: Any, key: PRNGKeyArray, count: int) -> Ensemble:
    """A truth for each of so many runs, or the only one. The means over them are unbiased."""
    even = np.full(count, 1 / count)
    if over is None:
        # The first coordinates of a point on a sphere of two more dimensions fill the ball evenly.
        normal = jax.random.normal(key, (count, unknown.parameters + 2))
        lengths = jnp.linalg.norm(normal, axis=1, keepdims=True)
        return Ensemble(unknown.inner_radius * normal[:, 2:] / lengths, even)
    if isinstance(over, Prior):
        density, states = density_of(over, unknown), constant(draw(over, key, unknown, count))
        if is_traced(density):  # the draws stay where they are, and its parameters reweight them
            logs = jax.vmap(lambda rho: density.over_flat(rho))(states)
            even = jax.nn.softmax(logs - constant(logs))
        return Ensemble(unknown.coordinates(on_host(states)), even)
    points = ensemble(unknown, over, None, None, count).points
    if len(points) > 1:
        points = jax.random.permutation(key, points)[np.arange(count) % len(points)]
    return Ensemble(points, even)


def _draws(posterior: Posterior, samples: int) -> Array:
    """Evenly spaced draws of the chains, or of the quadrature's distribution."""
    if posterior.rho.ndim > 2 or not has_states(posterior):
        raise InputError("over: expected the posterior of one data set, with its samples kept")
    places = (np.arange(samples) + 0.5) / samples
    states, weights = weighted_states(posterior)
    if posterior.samples is None:
        return states[jnp.searchsorted(jnp.cumsum(weights), places)]
    return states[np.unique((places * len(states)).astype(int))]


def _unit_ball(size: int, samples: int) -> tuple[Numeric, Numeric]:
    """A Gauss product rule in three dimensions, and otherwise mirrored Sobol points."""
    if size == 3:
        return ball_rule(_QUBIT_ORDER, 2 * _QUBIT_ORDER)
    from scipy.stats import norm, qmc

    cube = qmc.Sobol(size + 1, rng=0).random_base2(max(0, (samples - 1).bit_length() - 1))
    directions = norm.ppf(cube[:, 1:].clip(1e-12))
    points = directions * cube[:, :1] ** (1 / size) / np.linalg.norm(directions, axis=1)[:, None]
    return np.concatenate([points, -points]), np.full(2 * len(points), 0.5 / len(points))


def ball_reciprocal(centre: Array, reach: Array, size: int) -> Array:
    """The mean of 1/p over a ball of `size` dimensions, where p runs over centre ± reach.

    It is ₂F₁(½, 1; size/2 + 1; (reach/centre)²)/centre, here by a rule that is exact at both ends.
    """
    from scipy.special import roots_jacobi

    places, weights = roots_jacobi(256 if size == 3 else 32, (size - 3) / 2, (size - 3) / 2)
    weights *= 1 - places**2
    ratio = (reach / centre)[..., None] ** 2
    return (1 / (1 - ratio.clip(max=1) * places**2)) @ (weights / weights.sum()) / centre


def ball_rule(order: int, turns: int) -> tuple[Float[np.ndarray, "points 3"], np.ndarray]:
    """A product rule in polar coordinates for the uniform unit ball; its weights sum to one."""
    heights, weights = np.polynomial.legendre.leggauss(order)
    angles = (np.arange(turns) + 0.5) * 2 * np.pi / turns
    radii, heights, angles = np.meshgrid((heights + 1) / 2, heights, angles, indexing="ij")
    widths = np.sqrt(1 - heights**2)
    points = radii * np.stack([widths * np.cos(angles), widths * np.sin(angles), heights])
    shares = (radii**2 * np.outer(weights, weights)[..., None]).ravel()
    return points.reshape(3, -1).T, shares / shares.sum()
