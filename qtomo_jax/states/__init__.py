"""Quantum states: their representations, named and random ones, and their subsystems."""

from qtomo_jax.states.bloch import Bloch, bloch_vector, from_bloch_vector
from qtomo_jax.states.bosonic import cat, coherent, fock, squeezed, thermal
from qtomo_jax.states.cholesky import Cholesky
from qtomo_jax.states.convert import density_matrix
from qtomo_jax.states.factored import Factored
from qtomo_jax.states.named import (
    bell,
    ghz,
    maximally_mixed,
    product,
    smolin,
    w,
    werner,
    with_white_noise,
)
from qtomo_jax.states.sampling import random_bures, random_induced, random_ket, random_unitary
from qtomo_jax.states.stokes import from_stokes, stokes
from qtomo_jax.states.subsystems import partial_trace, partial_transpose

__all__ = [
    "Bloch",
    "Cholesky",
    "Factored",
    "bell",
    "bloch_vector",
    "cat",
    "coherent",
    "density_matrix",
    "fock",
    "from_bloch_vector",
    "from_stokes",
    "ghz",
    "maximally_mixed",
    "partial_trace",
    "partial_transpose",
    "product",
    "random_bures",
    "random_induced",
    "random_ket",
    "random_unitary",
    "smolin",
    "squeezed",
    "stokes",
    "thermal",
    "w",
    "werner",
    "with_white_noise",
]
