"""The kinds of tomography. Each module reads one kind's targets, and describes its results."""

from qtomo_jax.kinds import channel, detector, mode, models, state

__all__ = ["channel", "detector", "mode", "models", "state"]
