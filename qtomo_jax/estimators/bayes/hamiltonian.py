"""numpyro's No-U-Turn sampler as a pure function, which `vmap` can take."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray


def run_chain(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    size: int,
    warmup: int,
    draws: int,
    **options: Any,
) -> tuple[Float[Array, "draws size"], Bool[Array, " draws"]]:
    """Draws from a density about as wide as a standard normal, and whether each diverged."""
    from numpyro.infer.hmc import hmc

    # The kernels keep state in a closure, so each trace needs a pair of its own.
    initialise, advance = hmc(lambda position: -log_density(position), algo="NUTS")
    start_key, chain_key = jax.random.split(key)
    start = jax.random.uniform(start_key, (size,), minval=-1.5, maxval=1.5)
    state = initialise(start, warmup, step_size=0.5, rng_key=chain_key, **options)

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = advance(state)
        return state, (state.z, jnp.asarray(state.diverging))

    positions, diverged = jax.lax.scan(step, state, length=warmup + draws)[1]
    return positions[warmup:], diverged[warmup:]
