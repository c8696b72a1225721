"""numpyro's No-U-Turn sampler as a pure function, which `vmap` can take."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qtomo_jax.numerics.batching import chunked_map
from qtomo_jax.numerics.stages import long_loop


def run_chains(
    keys: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    size: int,
    warmup: int,
    draws: int,
    lanes: int,
    **options: Any,
) -> tuple[Float[Array, "chains draws size"], Int[Array, ""]]:
    """Draws from a density about as wide as a standard normal, and how many of them diverged.

    There is a chain for each key, and `lanes` of them are vectorised at once.
    """
    from numpyro.infer.hmc import hmc

    # The kernels keep state in a closure, so each trace needs a pair of its own.
    initialise, advance = hmc(lambda position: -log_density(position), algo="NUTS")

    def begin(key: PRNGKeyArray) -> Any:
        start_key, chain_key = jax.random.split(key)
        start = jax.random.uniform(start_key, (size,), minval=-1.5, maxval=1.5)
        return initialise(start, warmup, step_size=0.5, rng_key=chain_key, **options)

    def step(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        number, states, positions, divergences = carry
        states = chunked_map(advance, states, lanes)
        # The warm-up writes over the first place.
        place = jnp.maximum(number, 0)
        positions = jax.lax.dynamic_update_index_in_dim(positions, states.z, place, 0)
        divergences += (number >= 0) * states.diverging.sum(dtype=jnp.int32)
        return number + 1, states, positions, divergences

    empty = jnp.zeros((draws, len(keys), size))
    *_, positions, divergences = long_loop(
        lambda carry: carry[0] < draws,
        step,
        (jnp.int32(-warmup), chunked_map(begin, keys, lanes), empty, jnp.int32(0)),
        lambda carry: (warmup + carry[0]) / (warmup + draws),
        is_even=True,
    )
    return positions.swapaxes(0, 1), divergences
