"""The kinds of tomography. Each module reads one kind's targets, and describes its results."""

from qtomo_jax.kinds import channel, detector, models, state

__all__ = ["channel", "detector", "models", "state"]
