"""Prior distributions of states, each with a density and a sampler."""

from qtomo_jax.priors.base import Prior
from qtomo_jax.priors.invariant import Bures, Chernoff, Hedged, HilbertSchmidt, Induced, Pure
from qtomo_jax.priors.weighted import EntropyWeighted, Weighted

__all__ = [
    "Bures",
    "Chernoff",
    "EntropyWeighted",
    "Hedged",
    "HilbertSchmidt",
    "Induced",
    "Prior",
    "Pure",
    "Weighted",
]
