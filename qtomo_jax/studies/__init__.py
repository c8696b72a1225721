"""Studies of estimators and measurements, from Python or from a config."""

from qtomo_jax.studies.accuracy import Accuracy
from qtomo_jax.studies.performance import Performance
from qtomo_jax.studies.sweeps import Sweep, sweep

__all__ = ["Accuracy", "Performance", "Sweep", "sweep"]
