"""Exact binomial, multinomial and Poisson draws, as whole arrays at once.

One sampler serves all three, since a Poisson count is a binomial one whose chance tends to zero at
a fixed mean. A small mean is drawn by adding up probabilities, and any other by the transformed
rejection of Hörmann 1993. That works with the distance from the mode, which keeps its digits at any
number of shots. Each uniform number has 32 bits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.numerics.arrays import or_one
from qtomo_jax.runtime.batching import any_lane

LEAST_FOR_REJECTION = 10
_LEAST_CHANCE = 1e-18
_TERMS_AT_ONCE = 4
# Stirling's series for log Γ(z), in odd powers of 1/z. The first three are its own, and the others
# make it exact at z = 1, 2 and 3.
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -5.790380973e-04, 5.675848920e-04, -2.762863486e-04


def poisson(key: PRNGKeyArray, means: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return _draw(key, 0, means, jnp.zeros_like(means))


def binomial(
    key: PRNGKeyArray, totals: Float[Array, "*shape"], wins: Array, losses: Array, turn: int = 0
) -> Float[Array, "*shape"]:
    """How many of `totals` trials succeed, at odds of `wins` to `losses`.

    Draws with one key are independent if they differ in `turn`.
    """
    chance = jnp.broadcast_to(jnp.minimum(wins, losses) / or_one(wins + losses), totals.shape)
    rarer = jnp.minimum(_draw(key, turn, totals * chance, chance), totals)
    return jnp.where(wins <= losses, rarer, totals - rarer)


def multinomial(
    key: PRNGKeyArray, totals: Float[Array, "*shape"], shares: Float[Array, "*shape outcomes"]
) -> Float[Array, "*shape outcomes"]:
    """Each outcome in turn takes its part of what is left. The shares need not sum to one."""
    shares = jnp.moveaxis(shares, -1, 0)

    def take(left: Array, outcome: tuple) -> tuple[Array, Array]:
        taken = binomial(key, left, *outcome)
        return left - taken, taken

    whole, later = jax.lax.scan(
        lambda total, share: (total + share, total), 0 * shares[0], shares, reverse=True
    )
    outcomes = shares[:-1], later[:-1], np.arange(len(shares) - 1, dtype=np.uint32)
    last, others = jax.lax.scan(take, jnp.where(whole == 0, 0, totals), outcomes)
    return jnp.moveaxis(jnp.concatenate([others, last[None]]), 0, -1)


class Envelope(NamedTuple):
    """A law with a mean of at least 10 and a chance of at most ½, and a hat that covers it."""

    mode: Array
    offset: Array  # of the mean from the mode
    successes: Array
    failures: Array
    width: Array
    tail: Array
    height: Array

    @classmethod
    def of(cls, mean: Array, chance: Array) -> "Envelope":
        mode, deviation = jnp.floor(mean + chance), jnp.sqrt(mean * (1 - chance))
        width = 1.15 + 2.53 * deviation
        hat = width, -0.0873 + 0.0248 * width + 0.01 * chance, (2.83 + 5.1 / width) * deviation
        return cls(mode, mean - mode, mean, mean * (1 / chance.clip(_LEAST_CHANCE) - 1), *hat)

    def propose(self, place: Array) -> tuple[Array, Array]:
        """For a place within ±½: a distance from the mode, and the hat's height over the peak's."""
        steepness = 1 / (0.5 - abs(place))
        step = jnp.floor((2 * self.tail * steepness + self.width) * place + self.offset + 0.5)
        return step, self.height / (self.tail * steepness**2 + self.width)

    def log_probability(self, step: Array) -> Array:
        """Of the count at this distance from the mode, up to a constant; NaN if there is none."""
        excess = step - self.offset
        return -_log_factorial(self.successes, excess) - _log_factorial(self.failures, -excess)


def _log_factorial(mean: Array, excess: Array) -> Array:
    """log((mean + excess)!) − excess · log(mean), less what depends on the mean alone."""
    rise = excess + 1
    ratio, z = rise / mean, mean + rise
    logarithm = jnp.log1p(ratio)
    leading = z * logarithm - rise
    if mean.dtype == np.float32:
        # Those two terms cancel, and are expanded as in Loader 2000.
        half = ratio / (2 + ratio)
        near = rise * half * (1 + (1 + half) * half * _series((1 / 3, 1 / 5, 1 / 7), half**2))
        leading = jnp.where(abs(half) < 0.1, near, leading)
    inverse = 1 / z
    found = leading - logarithm / 2 + inverse * _series(_STIRLING, inverse**2)
    return jnp.where(z > 0.5, found, jnp.nan)


def _series(coefficients: tuple[float, ...], x: Array) -> Array:
    return sum((c * x**power for power, c in enumerate(coefficients)), jnp.zeros_like(x))


def _draw(key: PRNGKeyArray, turn: int, means: Array, chances: Array) -> Array:
    """The chances are at most ½. A mean that is negative or not finite gives NaN."""
    means, chances = jax.lax.stop_gradient((means, chances))
    is_valid = (means >= 0) & (means < jnp.inf)
    is_large = is_valid & (means >= LEAST_FOR_REJECTION)
    law = Envelope.of(means, chances)
    peak = law.log_probability(jnp.zeros_like(means))
    seed, size = jax.random.key_data(key)[-2:], math.prod(means.shape)
    cells = jnp.arange(size, dtype=np.uint32).reshape(means.shape) + jnp.uint32(size) * turn

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """A small mean only takes its uniform number from here."""
        number, found = carry
        # One hash gives both numbers, which `jax.random.uniform` would take two for.
        bits = threefry(seed, cells, number)
        place, coin = (bits.view(np.int32).astype(means.dtype) + 0.5) * 2.0**-32
        step, height = law.propose(place)
        is_kept = jnp.log((coin + 0.5) * height) <= law.log_probability(step) - peak
        drawn = jnp.where(is_large, jnp.where(is_kept, step, jnp.nan), place + 0.5)
        return number + 1, jnp.where(jnp.isnan(found), drawn, found)

    start = jnp.uint32(0), jnp.full_like(means, jnp.nan)
    found = jax.lax.while_loop(lambda x: any_lane(jnp.isnan(x[1]).any()), attempt, start)[1]
    few = _by_inversion(jnp.where(is_valid & ~is_large, found, 0), means, chances)
    return jnp.where(is_large, law.mode + found, jnp.where(is_valid, few, jnp.nan))


def threefry(seed: Array, first: Array, second: Array) -> Array:
    """JAX's hash (Salmon et al. 2011), written out. On a CPU, draws are then 1.2 times faster."""
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    first, second = first + keys[0], second + keys[1]
    for number in range(1, 6):
        for shift in (13, 15, 26, 6) if number % 2 else (17, 29, 16, 24):
            first += second
            second = first ^ (second << shift | second >> (32 - shift))
        first, second = first + keys[number % 3], second + keys[(number + 1) % 3] + number
    return jnp.stack([first, second])


def _by_inversion(uniform: Array, means: Array, chances: Array) -> Array:
    """The count at which the probabilities, added up from zero, pass a uniform number."""
    chances = chances.clip(_LEAST_CHANCE)
    first, fall = means / (1 - chances), chances / (1 - chances)
    least = jnp.finfo(means.dtype).eps / 16  # rounding may leave the sum short of one

    def is_beyond(left: Array, term: Array) -> Array:
        return (left > term) & (term > least)

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, count, left, term = carry
        for _ in range(_TERMS_AT_ONCE):
            count, left = count + is_beyond(left, term), left - jnp.maximum(term, 0)
            term, number = term * (first - fall * number) * (1 / (number + 1)), number + 1
        return number, count, left, term

    none = jnp.exp(means * jnp.log1p(-chances) / chances)
    start = jnp.zeros((), means.dtype), jnp.zeros_like(means), uniform, none
    return jax.lax.while_loop(lambda x: any_lane(is_beyond(*x[2:]).any()), add, start)[1]
