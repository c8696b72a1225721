"""Spaces: the sets of matrices that a fit searches, each with its geometry and its results."""
