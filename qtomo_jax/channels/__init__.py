"""Quantum channels: their forms, named gates and noise, and figures of merit.

A channel Λ is held as its Choi matrix J = Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|), with the input first and the trace
d_in. Wherever a channel is asked for, a fit, a unitary, or a channel of Qiskit or QuTiP will do.
"""

from qtomo_jax.channels.budget import ErrorBudget, error_budget
from qtomo_jax.channels.diamond import DiamondDistance, diamond_distance
from qtomo_jax.channels.dynamics import lindblad
from qtomo_jax.channels.forms import (
    apply,
    from_chi,
    from_kraus,
    from_ptm,
    from_unitary,
    to_chi,
    to_choi,
    to_kraus,
    to_ptm,
)
from qtomo_jax.channels.metrics import (
    average_gate_fidelity,
    process_fidelity,
    survival,
    unitarity,
)
from qtomo_jax.channels.named import (
    amplitude_damping,
    compose,
    dephasing,
    depolarising,
    gate,
    random,
    tensor,
)

__all__ = [
    "DiamondDistance",
    "ErrorBudget",
    "amplitude_damping",
    "apply",
    "average_gate_fidelity",
    "compose",
    "dephasing",
    "depolarising",
    "diamond_distance",
    "error_budget",
    "from_chi",
    "from_kraus",
    "from_ptm",
    "from_unitary",
    "gate",
    "lindblad",
    "process_fidelity",
    "random",
    "survival",
    "tensor",
    "to_chi",
    "to_choi",
    "to_kraus",
    "to_ptm",
    "unitarity",
]
