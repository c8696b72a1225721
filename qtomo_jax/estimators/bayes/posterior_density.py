"""What a sampler needs of a posterior: its likelihood, and coordinates in which it is round."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.estimators.mle import MLE
from qtomo_jax.measurements.base import built_in
from qtomo_jax.measurements.frame import as_frame
from qtomo_jax.model.data import Data, replace
from qtomo_jax.model.likelihood import MarginalLikelihood
from qtomo_jax.numerics.arrays import constant
from qtomo_jax.numerics.bipartite import lifted, trace_output
from qtomo_jax.numerics.packed import dagger, pack, unpack
from qtomo_jax.priors.chart import FactorChart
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
    data = constant(replace(data, measurement=as_frame(data.measurement)))
    rank = None if prior.rank == prior.dim else prior.rank
    guess = MLE(rank=rank, tol=0.1).method_for(data).first_pass(data).fit(data).rho
    return _chart_about(guess, data, prior)


@compiled_part
def _chart_about(guess: Rho, data: Data, prior: Density) -> FactorChart:
    dim, total = data.measurement.dim, data.counts.sum()
    guess = jnp.where(jnp.isfinite(guess).all(), guess, jnp.eye(dim) / dim)
    likelihood = LogLikelihood(data)
    gradient = unpack(jax.grad(lambda packed: -likelihood(unpack(packed)))(pack(guess)))
    # Less the constraint's multiplier, it presses only on the guess's missing eigenvalues.
    inputs = prior.unknown.marginal
    pull = inputs * trace_output(gradient @ guess, inputs)
    gradient -= lifted((pull + dagger(pull)) / 2, dim // inputs)
    return FactorChart(prior, guess, jnp.nan_to_num(gradient / total), total)
