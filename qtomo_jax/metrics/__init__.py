"""Figures of merit. All take kets or matrices, with any batch axes, and are differentiable.

At deficient rank, where leaving the boundary has an infinite slope, a gradient is the one along
the states of the same rank. A function that needs a positive matrix refuses any other, and gives
NaN for it in compiled code.
"""

from qtomo_jax.metrics.distances import bures_distance, fidelity, trace_distance
from qtomo_jax.metrics.entanglement import (
    concurrence,
    entanglement_of_formation,
    negativity,
    tangle,
)
from qtomo_jax.metrics.metrology import quantum_fisher_information
from qtomo_jax.metrics.mixedness import entropy, linear_entropy, purity

__all__ = [
    "bures_distance",
    "concurrence",
    "entanglement_of_formation",
    "entropy",
    "fidelity",
    "linear_entropy",
    "negativity",
    "purity",
    "quantum_fisher_information",
    "tangle",
    "trace_distance",
]
