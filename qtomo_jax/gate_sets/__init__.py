"""Gate set tomography: gates, state and measurement, all fitted together with none taken as known.

The counts are those of circuits, which are written as in pyGSTi: `Gx(GxGy)^4Gy`, with the first
gate on the left. `qtomo.analyse` takes them too, and gives each gate its intervals and its budget.
"""

from qtomo_jax.gate_sets.counts import Counts
from qtomo_jax.gate_sets.experiments import circuits, simulate
from qtomo_jax.gate_sets.files import read, write
from qtomo_jax.gate_sets.fitting import GateSet, fit

__all__ = ["Counts", "GateSet", "circuits", "fit", "read", "simulate", "write"]
