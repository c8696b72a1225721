"""A state of low rank with white noise, which is never written out as a matrix."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_DIMENSION, check_dense, check_entries
from qtomo_jax.numerics.arrays import Module, Numeric, broadcast_batches, first, numeric
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.programs import compiled, compiled_briefly
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import Rho, State, as_ket_or_matrix

_LARGEST_AS_MATRIX = 64


class Factored(Module):
    """The state ρ = FF† + noise · I/d, for a factor F of a few columns.

    Fidelities, distances, purity, entropy, `partial_trace`, Pauli probabilities and `simulate` work
    on the factor, at up to 16 qubits. Other functions form `rho`, at up to 11.

    Args:
        factor: A ket, or shape (..., d, rank). It is rescaled so that ρ has trace 1.
        noise: The share of white noise, from 0 to 1.

    >>> from qtomo_jax import purity, states
    >>> round(float(purity(Factored(states.ghz(14), noise=0.1))), 4)
    0.81
    """

    factor: Complex[Array, "*batch d rank"]
    noise: Float[Array, "*batch"]

    def __init__(self, factor: ArrayLike | list, noise: ArrayLike | list = 0.0) -> None:
        columns, share = numeric("factor", factor) + 0j, numeric("noise", noise, real=True)
        columns = columns[:, None] if columns.ndim == 1 else columns
        if columns.ndim < 2 or not 1 <= columns.shape[-1] <= columns.shape[-2] > 1:
            raise InputError(
                "factor: expected a ket, or shape (..., d, rank) with a rank of at most d; "
                f"got {columns.shape}"
            )
        if not is_traced(share) and (wrong := (share < 0) | (share > 1)).any():
            raise InputError(f"noise: expected from 0 to 1, got {first(share, wrong)}")
        if not is_traced(columns) and not columns.any((-2, -1)).all():
            raise InputError("factor: it is zero")
        broadcast_batches(factor=columns.shape[:-2], noise=share.shape)
        self.factor, self.noise = _normalised(columns, share)

    @property
    def dim(self) -> int:
        return self.factor.shape[-2]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `rho`."""
        return *self.factor.shape[:-1], self.dim

    @property
    def rho(self) -> Rho:
        """The density matrix, which is formed when it is asked for."""
        check_dense(self.dim)
        check_entries("the density matrices", *self.shape)
        return with_floor(self.factor, self.noise)

    def expectation(self, labels: str | Sequence[str]) -> Float[Array, "*batch labels"]:
        """The expectation values of Pauli strings.

        Args:
            labels: A string such as "XIZ", with a letter for each qubit, or a list of them.

        Returns:
            One value for each label on the last axis, which a single string leaves out.

        >>> from qtomo_jax import states
        >>> Factored(states.ghz(3), 0.25).expectation(["XXX", "ZII"]).round(3).tolist()
        [0.75, 0.0]
        """
        listed, qubits = [str(x).upper() for x in np.ravel(labels)], self.dim.bit_length() - 1
        if self.dim != 2**qubits:
            raise InputError(f"Pauli strings need qubits, and the dimension is {self.dim}")
        for label in listed or [""]:
            if len(label) != qubits or label.strip("IXYZ"):
                raise InputError(f"labels: expected {qubits} letters from IXYZ, got {label!r}")
        flips, signs = (
            np.array([int(x.translate(str.maketrans("IXYZ", bits)), 2) for x in listed], np.int32)
            for bits in ("0110", "0011")
        )
        values = _expectations(self.factor, self.noise, flips, signs)
        return values[..., 0] if isinstance(labels, str) else values

    def __repr__(self) -> str:
        batch = f", batch {self.shape[:-2]}" * (len(self.shape) > 2)
        noise = "" if batch or is_traced(self) else f", noise {float(self.noise):.4g}"
        return f"Factored(dimension {self.dim}, rank {self.factor.shape[-1]}{noise}{batch})"


def as_factored(state: State, name: str) -> Factored | None:
    """The state, if its factor is the better form: a large `Factored`, or a very long ket."""
    if isinstance(state, Factored):
        return state if state.dim > _LARGEST_AS_MATRIX else None
    shape = getattr(state, "shape", None) or (0,)
    size = shape[-2] if len(shape) > 1 and shape[-1] == 1 else shape[-1]
    is_long_ket = size > MAX_DIMENSION and shape[-2:] != (size, size)
    return factor_of_ket(state, name) if is_long_ket else None


def factor_of_ket(state: State, name: str) -> Factored | None:
    """None if the state is a matrix."""
    if isinstance(state, Factored):
        return state
    array, is_ket = as_ket_or_matrix(state, name)
    return Factored(array[..., None]) if is_ket else None


@compiled_briefly
def with_floor(factor: Numeric, noise: Numeric) -> Rho:
    """FF† + noise · I/d."""
    dim = factor.shape[-2]
    return factor @ dagger(factor) + noise[..., None, None] * jnp.eye(dim) / dim


@compiled_briefly
def _normalised(factor: Array, noise: Array) -> tuple[Array, Array]:
    size = (factor.real**2 + factor.imag**2).sum((-2, -1))
    scale = jnp.sqrt((1 - noise) / size)
    return factor * scale[..., None, None], jnp.broadcast_to(noise, scale.shape)


@compiled
def _expectations(factor: Array, noise: Array, flips: Numeric, signs: Numeric) -> Array:
    """A string is X^flips Z^signs, times i for each Y."""
    places = jnp.arange(factor.shape[-2], dtype=jnp.int32)

    def one(masks: tuple[Array, Array]) -> Array:
        flip, sign = masks
        parities = 1 - 2 * (jnp.bitwise_count(places & sign) % 2).astype(noise.dtype)
        overlap = (factor[..., places ^ flip, :].conj() * factor * parities[:, None]).sum((-2, -1))
        phase = jnp.array([1, 1j, -1, -1j], factor.dtype)[jnp.bitwise_count(flip & sign) % 4]
        return (phase * overlap).real + noise * ((flip | sign) == 0)

    return jnp.moveaxis(jax.lax.map(one, (flips, signs)), 0, -1)
