"""Random keys, by programs that compile quickly."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from qtomo_jax.numerics.programs import compiled_briefly


def seeded_key(seed: int) -> PRNGKeyArray:
    """`jax.random.key(seed)`."""
    return _seeded(np.asarray(seed, np.int64))


@compiled_briefly
def split_key(key: PRNGKeyArray) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    first, second = jax.random.split(key)
    return first, second


_seeded = compiled_briefly(jax.random.key)
