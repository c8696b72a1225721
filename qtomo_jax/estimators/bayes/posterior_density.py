"""What a sampler needs of a posterior: its likelihood, and coordinates in which it is round."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.estimators.bayes.factor_chart import FactorChart
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.measurements.base import built_in
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.data import Data, replace
from qtomo_jax.model.marginal import MarginalLikelihood
from qtomo_jax.numerics.arrays import frozen
from qtomo_jax.numerics.packed import pack, unpack
from qtomo_jax.priors.density import Density
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.states.convert import Rho


class LogLikelihood(eqx.Module):
    """A data set's log-likelihood as a function of ρ."""

    linear_map: Any
    marginal: MarginalLikelihood

    def __init__(self, data: Data) -> None:
        self.linear_map = built_in(data.measurement).to_linear_map()
        self.marginal = MarginalLikelihood(data, self.linear_map)

    def __call__(self, rho: Rho) -> Float[Array, ""]:
        return self.marginal(self.linear_map(pack(rho)))


def posterior_chart(data: Data, prior: Density) -> FactorChart:
    """Coordinates centred on the maximum of the likelihood, or on I/d if there are no counts."""
    data = frozen(replace(data, measurement=as_frame(data.measurement)))
    guess = MLE(rank=prior.rank, tol=0.1).method_for(data).first_pass(data).fit(data).rho
    return _chart_about(guess, data, prior)


@compiled_part
def _chart_about(guess: Rho, data: Data, prior: Density) -> FactorChart:
    dim, total = data.measurement.dim, data.counts.sum()
    guess = jnp.where(jnp.isfinite(guess).all(), guess, jnp.eye(dim) / dim)
    likelihood = LogLikelihood(data)
    gradient = jax.grad(lambda packed: -likelihood(unpack(packed)))(pack(guess))
    gradient -= jnp.vdot(gradient, pack(guess)) * jnp.eye(dim)
    per_count = jnp.nan_to_num(unpack(gradient) / total)
    return FactorChart(guess, per_count, total, prior.ancilla, prior.rank)
