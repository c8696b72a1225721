"""Figures of two qubits that are the best over all local settings.

Each is a maximum of linear functions of ρ. Its gradient is that of the best one, so no derivative
passes through the search.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.metrics.guards import Metric
from qtomo_jax.numerics.hermitian import on_positive
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.runtime.precision import epsilon, full_precision
from qtomo_jax.states.convert import Rho
from qtomo_jax.states.stokes import PAULIS

# In this basis the local unitaries are the real rotations (Hill and Wootters 1997).
_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / 2**0.5
_PAIRS = np.kron(PAULIS[1:, None], PAULIS[None, 1:])
_GENERIC = np.array([[0.3 + 0.1j, -0.5 + 0.7j, 0.8 - 0.4j, 0.2 + 0.6j]]).T
_ITERATIONS = 60


@full_precision
def largest_chsh(rho: Rho) -> Metric:
    """2√(t₁² + t₂²), for the correlations' two largest singular values (Horodecki et al. 1995)."""
    correlations = jnp.einsum("ijab,...ba->...ij", _PAIRS.astype(rho.dtype), rho).real
    squares = correlations.mT @ correlations
    axes = eigh(jax.lax.stop_gradient(squares))[1][..., 1:]
    return 2 * on_positive(jnp.sqrt)((axes * (squares @ axes)).sum((-2, -1)))


def is_maximally_entangled(target: np.ndarray) -> bool:
    return bool(abs((_MAGIC.conj().T @ np.asarray(target) @ _MAGIC).imag).max() < 1e-6)


@full_precision
def local_fidelity(rho: Rho, target: Rho, is_maximal: bool) -> Metric:
    """The fidelity to a pure target, after the best unitary on each qubit."""
    magic = jnp.asarray(_MAGIC, rho.dtype)
    matrix, wanted = (magic.conj().T @ x @ magic for x in (rho, target))
    fixed = jax.lax.stop_gradient(matrix)
    if is_maximal:  # every real ket is such a state
        kets = eigh(fixed.real)[1][..., -1:]
    else:
        # The target is c·x + is·y with orthonormal real x and y, where c² − s² is its concurrence.
        concurrence = jnp.sqrt(jnp.clip((wanted * wanted).sum().real, 0, 1))
        kets = _best_kets(fixed, *jnp.sqrt(jnp.stack([1 + concurrence, 1 - concurrence]) / 2))
    return (kets.conj() * (matrix @ kets)).sum(-2).real.max(-1)


def _best_kets(matrix: Rho, c: Array, s: Array) -> Complex[Array, "*batch 4 starts"]:
    """The power method, kept to the kets c·x + is·y, from each eigenvector."""
    values, vectors = eigh(matrix)
    shift = values[..., :1, None] - 1e-3 * (values[..., -1:, None] - values[..., :1, None]) - 1e-6
    shifted = matrix - shift * jnp.eye(4)

    def unit(x: Float[Array, "*batch 4 starts"]) -> Array:
        return x * jax.lax.rsqrt((x**2).sum(-2, keepdims=True) + epsilon(x) ** 4)

    def nearest(kets: Array) -> Array:
        """The polar factor of the two real columns: Gram and Schmidt's, and then a rotation."""
        first, second = c * kets.real, s * kets.imag
        x = unit(first)
        y = unit(second - (along := (x * second).sum(-2, keepdims=True)) * x)
        y = unit(y - (x * y).sum(-2, keepdims=True) * x)  # for what rounding has left
        angle = jnp.arctan2(along, (x * first + y * second).sum(-2, keepdims=True))
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return c * (cos * x - sin * y) + 1j * s * (sin * x + cos * y)

    def step(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        kets, before = pair
        ahead = kets + i / (i + 3.0) * (kets - before)  # Nesterov's momentum
        return nearest(shifted @ ahead).astype(kets.dtype), kets

    starts = vectors + 0.05 * _GENERIC.astype(matrix.dtype)
    starts *= jnp.exp(-0.5j * jnp.angle((starts**2).sum(-2, keepdims=True)))
    return jax.lax.fori_loop(0, _ITERATIONS, step, (nearest(starts),) * 2)[0]
