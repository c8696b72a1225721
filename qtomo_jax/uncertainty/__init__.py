"""Error bars, guaranteed bounds and goodness of fit. docs/error-bars.md says which to use."""

from qtomo_jax.uncertainty.bounds import Unbiased, lower_bound, unbiased, upper_bound
from qtomo_jax.uncertainty.goodness import Goodness, goodness_of_fit
from qtomo_jax.uncertainty.infidelity import Infidelity, gill_massar, predicted_infidelity
from qtomo_jax.uncertainty.intervals import Interval, interval
from qtomo_jax.uncertainty.propagation import Propagated, propagate
from qtomo_jax.uncertainty.resampling import Bootstrap, bootstrap
from qtomo_jax.uncertainty.tangents import linearise

__all__ = [
    "Bootstrap",
    "Goodness",
    "Infidelity",
    "Interval",
    "Propagated",
    "Unbiased",
    "bootstrap",
    "gill_massar",
    "goodness_of_fit",
    "interval",
    "linearise",
    "lower_bound",
    "predicted_infidelity",
    "propagate",
    "unbiased",
    "upper_bound",
]
