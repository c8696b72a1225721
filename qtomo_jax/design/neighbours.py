"""The gradient of a mean over counts, in the law that they are drawn from.

The plain estimate is loss × s, for the score s = ∇log p(counts). Its variance grows with the shots.
So a run is given a neighbour, in which a small share ε of its shots is drawn again. The two are
exchangeable, and the neighbour's score is on average (1 − ε)s, so that for any loss

    ∇E[loss] = E[Δloss · Δs]/2ε.

Most of Δloss is the change Δn of the counts times the mean of the loss's gradients at the two ends.
The expectation of that part is known, given one end. So it is taken out, and its expectation put
back, by giving the counts velocities. The estimate is unbiased even if those gradients are wrong.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.model.simulation import draw_counts
from qtomo_jax.noise.base import TABLE, NoiseModel
from qtomo_jax.numerics.arrays import constant, or_one
from qtomo_jax.numerics.binomial import binomial
from qtomo_jax.numerics.derivatives import WithRule, without_derivative

Tables = Float[Array, "#runs groups outcomes"]

# ε is this over the root of the total count. More brings back the score's noise, and less
# magnifies that of the solver and of the loss's kinks.
_SHARE = 0.5
_NO_SECOND = (
    "design.risk has an unbiased gradient, but no second derivative in the state or the "
    "measurement. exact_risk and cramer_rao have one"
)


class Neighbours(NamedTuple):
    """The runs' counts, and how those of their neighbours differ. The first runs have one each."""

    counts: Tables
    change: Float[Array, "neighbours groups outcomes"]
    share: Float[Array, "runs 1 1"]
    has_totals: Any  # 1 if each group's total is fixed, and otherwise 0

    @classmethod
    def drawn(
        cls,
        key: PRNGKeyArray,
        noise: NoiseModel,
        counts: Tables,
        means: Tables,
        count: int,
        is_smooth: bool,
    ) -> "Neighbours":
        """A loss that is not smooth in the counts gets neighbours that share nothing."""
        out_key, in_key = jax.random.split(key)
        means = constant(jnp.broadcast_to(means, counts.shape))
        share = jnp.minimum(_SHARE / jnp.sqrt(means.sum(TABLE, keepdims=True)), 1) ** is_smooth
        removed = binomial(out_key, counts[:count], share[:count], 1 - share[:count])
        added = draw_counts(in_key, noise, (share * means)[:count], removed.sum(-1), (count,))
        return cls(counts, added - removed, share, noise.known_trace())

    def scores(self, relative: Tables) -> Float[Array, "neighbours 1 1"]:
        """Δs/2ε, for a relative change of the means. The runs with a neighbour stand for all."""
        count = len(self.change)
        difference = (self.change * relative[:count]).sum(TABLE, keepdims=True)
        return difference / (2 * self.share[:count]) * len(self.counts) / count

    def relative(self, means: Tables, tangent: Tables) -> Tables:
        """An outcome that is impossible stays so."""
        means = without_derivative(NotImplementedError, _NO_SECOND, means)
        return tangent * jnp.where(means > 0, 1 / or_one(means), 0)


def moving_counts(near: Neighbours, means: Tables) -> tuple[Tables, Tables]:
    """The counts of the runs and of their neighbours, with their velocities."""
    return _moving(near, means, False), _moving(near, means, True)


@WithRule
def _moving(near: Neighbours, means: Tables, of_neighbours: bool) -> Tables:
    return near.counts[: len(near.change)] + near.change if of_neighbours else near.counts


@_moving.defjvp
def _moving_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    near, means, of_neighbours = primals
    relative, excess = near.relative(means, tangents[1]), near.counts - means
    half = near.change * near.scores(relative) / 2
    if of_neighbours:
        return _moving(*primals), -half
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
    scores = near.scores(near.relative(means, tangents[2]))
    return gain(*primals), differences @ scores[:, 0, 0] + tangents[1].sum()
