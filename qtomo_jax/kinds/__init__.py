"""The kinds of tomography. Each module reads one kind's targets, and describes its results."""

from qtomo_jax.kinds import channel, detector, state

__all__ = ["channel", "detector", "state"]
