"""The kinds of tomography. Each module reads one kind's targets, and describes its results."""

__all__ = ["channel", "detector", "state"]
