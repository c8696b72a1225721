"""Minimal sets of two-outcome measurements, c·I + a·B and its complement."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from qtomo_jax.measurements.base import Measurement
from qtomo_jax.measurements.dense import Effects
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.hermitian import compose
from qtomo_jax.runtime.staging import namespace
from qtomo_jax.states.sampling import random_unitary


def binary(effects: Numeric) -> Measurement:
    dim = effects.shape[-1]
    return Effects(namespace(effects).stack([effects, np.eye(dim) - effects], 1), (dim,), True)


def random_binary(key: PRNGKeyArray, dim: int) -> Measurement:
    """d² − 1 effects, with Haar-random eigenvectors and eigenvalues uniform between 0 and 1."""
    values_key, vectors_key = jax.random.split(key)
    values = jax.random.uniform(values_key, (dim**2 - 1, dim))
    return binary(compose(values, jnp.asarray(random_unitary(vectors_key, dim, batch=dim**2 - 1))))
