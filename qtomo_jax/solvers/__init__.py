"""Minimisation over positive matrices, its certificate and its derivative. Private."""
