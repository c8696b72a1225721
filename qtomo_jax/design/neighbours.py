"""The gradient of a mean over counts, in the law that they are drawn from.

The plain estimate is loss × s, for the score s = ∇log p(counts). Its variance grows with the shots.
So a run is given a neighbour, in which a small share ε of its shots is drawn again. The two are
exchangeable, and the neighbour's score is on average (1 − ε)s, so that for any loss

    ∇E[loss] = E[Δloss · Δs]/2ε.

Most of Δloss is the change Δn of the counts times the mean of the loss's gradients at the two ends.
The expectation of that part is known, given one end. So it is taken out, and its expectation put
back, by giving the counts velocities. The estimate is unbiased even if those gradients are wrong.

No score shows an outcome that is hardly ever drawn. The derivative in such an outcome's mean is the
change in the loss when one shot is forced into it, and other runs have neighbours of that kind.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qtomo_jax.model.simulation import draw_counts
from qtomo_jax.noise.base import TABLE, NoiseModel
from qtomo_jax.numerics.arrays import constant, or_one
from qtomo_jax.numerics.binomial import binomial
from qtomo_jax.numerics.derivatives import WithRule, without_derivative
from qtomo_jax.runtime.precision import epsilon

Tables = Float[Array, "#runs groups outcomes"]

# ε is this over the root of the total count. More brings back the score's noise, and less
# magnifies that of rounding and of the loss's kinks.
_SHARE = 0.5
_RARE_MEAN = 0.05
_RUNS_FOR_EACH_REDRAWN, _RUNS_FOR_EACH_FORCED = 2, 16
_NO_SECOND = (
    "design.risk has an unbiased gradient, but no second derivative in the state or the "
    "measurement. exact_risk and cramer_rao have one"
)


class Neighbours(NamedTuple):
    """The runs' counts, and the changes that turn some of them into their neighbours.

    Attributes:
        redrawn: For the first half of the runs, the change from drawing some shots again.
        forced: For the next few runs, the change from putting one shot into a rare outcome.
        picked: Zero, except at that rare outcome. There it is the number of rare outcomes, since
            the one that was picked stands for them all.
        has_totals: 1 if each group's total is fixed, and otherwise 0.
    """

    counts: Tables
    redrawn: Tables
    forced: Tables
    picked: Tables
    is_rare: Bool[Array, "runs groups outcomes"]
    share: Float[Array, "runs 1 1"]
    has_totals: Any

    @classmethod
    def drawn(
        cls, key: PRNGKeyArray, noise: NoiseModel, counts: Tables, means: Tables, is_smooth: bool
    ) -> "Neighbours":
        """A loss that is not smooth in the counts is compared between wholly different runs."""
        out_key, in_key, forcing_key = jax.random.split(key, 3)
        means, has_totals = constant(jnp.broadcast_to(means, counts.shape)), noise.known_trace()
        total, count = means.sum(TABLE, keepdims=True), -(-len(counts) // _RUNS_FOR_EACH_REDRAWN)
        share = jnp.maximum(_SHARE / jnp.sqrt(total), jnp.cbrt(epsilon() ** 2 * total))
        share = share.clip(max=1) ** is_smooth
        removed = binomial(out_key, counts[:count], share[:count], 1 - share[:count])
        added = draw_counts(in_key, noise, (share * means)[:count], removed.sum(-1), (count,))
        is_rare = (means < _RARE_MEAN) & (counts.sum(-1, keepdims=True) >= has_totals)
        others = slice(count, count + -(-len(counts) // _RUNS_FOR_EACH_FORCED))
        forcing = _forcing(forcing_key, counts[others], is_rare[others], has_totals)
        return cls(counts, added - removed, *forcing, is_rare, share, has_totals)

    def beside(self) -> Tables:
        changes = jnp.concatenate([self.redrawn, self.forced])
        return self.counts[: len(changes)] + changes

    def relative(self, means: Tables, change: Tables) -> Tables:
        """A change of the means as a share of them, less what the forced neighbours account for."""
        means = without_derivative(NotImplementedError, _NO_SECOND, means)
        given_up = (self.is_rare * change).sum(-1, keepdims=True) * self.has_totals
        common = change * jnp.where(self.is_rare, 0, 1 / or_one(means))
        return common + given_up / or_one(means.sum(-1, keepdims=True))

    def scores(self, relative: Tables) -> Float[Array, "redrawn 1 1"]:
        """Δs/2ε. The runs that have such a neighbour stand for all."""
        count = len(self.redrawn)
        difference = (self.redrawn * relative[:count]).sum(TABLE, keepdims=True)
        return difference / (2 * self.share[:count]) * len(self.counts) / count


def _forcing(
    key: PRNGKeyArray, counts: Tables, is_rare: Array, has_totals: Any
) -> tuple[Tables, Tables]:
    """One count more for a random rare outcome. Where totals are fixed, a random shot gives way."""
    lots, places = jax.random.uniform(key, (2, *counts.shape))
    lots = (is_rare * (1 + lots)).reshape(len(counts), -1)
    picked = jax.nn.one_hot(lots.argmax(-1), lots.shape[-1]).reshape(counts.shape) * is_rare
    is_beyond = counts.cumsum(-1) > places[..., :1] * counts.sum(-1, keepdims=True)
    shot = jax.nn.one_hot(is_beyond.argmax(-1), counts.shape[-1]) * picked.sum(-1, keepdims=True)
    return picked - has_totals * shot, picked * is_rare.sum(TABLE, keepdims=True)


def moving_counts(near: Neighbours, means: Tables) -> tuple[Tables, Tables]:
    """The counts of the runs and of their neighbours, with their velocities."""
    return _moving(near, means, False), _moving(near, means, True)


@WithRule
def _moving(near: Neighbours, means: Tables, of_neighbours: bool) -> Tables:
    return near.beside() if of_neighbours else near.counts


@_moving.defjvp
def _moving_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    near, means, of_neighbours = primals
    relative, excess = near.relative(means, tangents[1]), near.counts - means
    half = near.redrawn * near.scores(relative) / 2
    if of_neighbours:
        return _moving(*primals), jnp.concatenate([-half, jnp.zeros_like(near.forced)])
    # The expectation of Δn·Δs/2ε for a run: from the covariance of Δn, and from its mean.
    spread = (means + (1 - near.share) * near.counts) / 2 * relative
    shares = near.has_totals * means / or_one(means.sum(-1, keepdims=True))
    drift = near.share / 2 * excess * (excess * relative).sum(TABLE, keepdims=True)
    known = spread - shares * spread.sum(-1, keepdims=True) + drift
    return _moving(*primals), jnp.concatenate([known[: len(half)] - half, known[len(half) :]])


@WithRule
def gain(near: Neighbours, differences: Float[Array, " neighbours"], means: Tables) -> Array:
    """Zero. Its derivative is what the neighbours add to that of the sum of the runs' losses."""
    return jnp.zeros(())


@gain.defjvp
def _gain_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    near, differences, means = primals
    change, count = jnp.broadcast_to(tangents[2], near.counts.shape), len(near.redrawn)
    scores = near.scores(near.relative(means, change))[:, 0, 0]
    rare = (near.picked * change[count : len(differences)]).sum(TABLE)
    factors = jnp.concatenate([scores, rare * len(near.counts) / len(rare)])
    return gain(*primals), differences @ factors + tangents[1].sum()
