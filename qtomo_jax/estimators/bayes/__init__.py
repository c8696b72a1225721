"""The Bayesian mean: its result, and the quadrature and the sampler that find it."""
