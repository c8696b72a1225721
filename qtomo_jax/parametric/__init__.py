"""Models with parameters, fitted to counts: the one solver, and the models built on it."""
