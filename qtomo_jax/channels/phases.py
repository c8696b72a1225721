"""The Z rotations that bring a gate nearest to its target. Software makes them at no cost."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.numerics.bipartite import by_factors
from qtomo_jax.numerics.derivatives import root_of
from qtomo_jax.numerics.hermitian import solve_at_maximum
from qtomo_jax.numerics.packed import trace

_STARTS, _SWEEPS = 6, 16  # for each qubit


def best_z_rotations(
    choi: Complex[Array, "d*d d*d"], gate: Complex[Array, "d*d d*d"], *, has_curvature: bool = True
) -> tuple[Float[Array, ""], Float[Array, " qubits"]]:
    """The highest process fidelity to the gate followed by Rz(angle) on each qubit; and the angles.

    Without `has_curvature` the angles are constants, which leaves the fidelity's gradient right.
    """
    dim = round(len(choi) ** 0.5)
    bits = np.array(list(itertools.product([0, 1], repeat=(qubits := dim.bit_length() - 1))))
    steps = jnp.asarray(bits[None] - bits[:, None], choi.real.dtype)
    overlaps = (by_factors(choi, dim) * by_factors(gate, dim).conj()).sum((0, 2))
    overlaps = overlaps / (trace(choi) * trace(gate))
    fixed = jax.lax.stop_gradient(overlaps)

    def terms(angles: Array, matrix: Array) -> Array:
        return matrix * jnp.exp(1j * (steps * angles[..., None, None, :]).sum(-1))

    def improved(i: Array, angles: Array) -> Array:
        """The fidelity is a sinusoid in each angle alone."""
        is_chosen = jnp.arange(qubits) == i % qubits
        rising = (terms(angles, fixed) * ((steps * is_chosen).sum(-1) > 0)).sum()
        return angles - is_chosen * jnp.angle(rising)

    grid = 2 * np.pi / _STARTS * np.array(list(np.ndindex(*[_STARTS] * qubits)))
    grid = jnp.asarray(grid, steps.dtype)
    start = grid[terms(grid, fixed).real.sum((1, 2)).argmax()]
    angles = jax.lax.fori_loop(0, _SWEEPS * (qubits - 1) * qubits + 1, improved, start)
    if has_curvature:
        angles = root_of(
            jax.grad(lambda x: terms(x, overlaps).real.sum()), angles, solve_at_maximum
        )
    return terms(angles, overlaps).real.sum(), jnp.pi - (jnp.pi - angles) % (2 * jnp.pi)
