"""The model of a measurement that was built from traced effects.

Only the running program can tell whether they sum to the identity, so it holds both models.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from qtomo_jax.noise.base import NoiseModel
from qtomo_jax.noise.multinomial import Multinomial
from qtomo_jax.noise.poisson import Poisson
from qtomo_jax.runtime.staging import is_staged

R = TypeVar("R")


def _either(method: str) -> Any:
    def call(self: "Undecided", *arguments: Any) -> Any:
        results = (getattr(model, method)(*arguments) for model in (Multinomial(), Poisson()))
        return jax.tree.map(lambda a, b: jnp.where(self.normalised, a, b), *results)

    return call


class Undecided(NoiseModel):
    name: ClassVar[str] = "multinomial or poisson"
    title: ClassVar[str] = "multinomial or Poisson"

    normalised: Bool[Array, ""]

    def decide(self, function: Callable[[NoiseModel], R]) -> R:
        if not is_staged():
            return function(Multinomial() if self.normalised else Poisson())
        return jax.lax.cond(
            self.normalised, lambda: function(Multinomial()), lambda: function(Poisson())
        )

    def scaled(self, data: Any, frame: Any) -> Any:
        raise TypeError("the two models scale their counts differently; call this inside `decide`")

    def draw_on_host(self, generator: Any, means: Any, totals: Any) -> Any:
        raise TypeError("the host must know the model; call this inside `decide`")

    def simulated_exposure(self, shots: Any, exposure: Any, background: Any, shape: Any) -> Any:
        # Multinomial counts do not depend on it.
        return Poisson().simulated_exposure(shots, exposure, background, shape)

    code = _either("code")
    exposure = _either("exposure")
    rate = _either("rate")
    known_trace = _either("known_trace")
    means = _either("means")
    log_likelihood = _either("log_likelihood")
    marginal_log_likelihood = _either("marginal_log_likelihood")
    variances = _either("variances")
    variance_of_sum = _either("variance_of_sum")
    constraints = _either("constraints")
    linear_estimate = _either("linear_estimate")
    draw = _either("draw")
    signal_scale = _either("signal_scale")
    thinning = _either("thinning")
