"""Studies of estimators and measurements, from Python or from a config."""

from qtomo_jax.studies.accuracy import Accuracy, Performance

__all__ = ["Accuracy", "Performance"]
