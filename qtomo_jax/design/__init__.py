"""Where to spend shots, and which measurement to build (Nunn et al. 2010). See docs/design.md."""

from qtomo_jax.design.averages import average, average_bound, bound_variance, fair
from qtomo_jax.design.bounds import constrained_bound, cramer_rao, fisher
from qtomo_jax.design.gradient import Optimised, optimise, povm
from qtomo_jax.design.quantum import quantum_bound
from qtomo_jax.design.risks import exact_risk, risk
from qtomo_jax.design.rounding import whole_shots
from qtomo_jax.design.weights import Design, optimal

__all__ = [
    "Design",
    "Optimised",
    "average",
    "average_bound",
    "bound_variance",
    "constrained_bound",
    "cramer_rao",
    "exact_risk",
    "fair",
    "fisher",
    "optimal",
    "optimise",
    "povm",
    "quantum_bound",
    "risk",
    "whole_shots",
]
