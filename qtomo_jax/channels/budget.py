"""Why a gate is poor: its infidelity, split by cause."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.channels.convert import Channel, Choi, as_choi, as_pair
from qtomo_jax.channels.forms import to_chi, to_ptm
from qtomo_jax.channels.metrics import check_is_gate, unitarity
from qtomo_jax.channels.other_forms import choi_of_ptm
from qtomo_jax.channels.phases import best_z_rotations
from qtomo_jax.errors import InputError
from qtomo_jax.metrics.guards import Metric
from qtomo_jax.numerics.arrays import Module, Numeric
from qtomo_jax.numerics.bipartite import by_factors
from qtomo_jax.numerics.exponential import logarithm
from qtomo_jax.numerics.hermitian import inner, on_positive
from qtomo_jax.numerics.packed import trace
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import is_traced

MOST_TERMS = 4  # of each sort, in print


class ErrorBudget(Module):
    """What `error_budget` finds. Each array leads with the batch's axes.

    All but the loss and the leakage describe the systems that neither are lost nor leak. What needs
    qubits is None for other systems.

    Attributes:
        infidelity: One less the process fidelity.
        coherent: The part that a better calibration could remove: the infidelity less `incoherent`.
        incoherent: (1 − 1/d²)(1 − √unitarity), the least infidelity that any unitary could leave.
        hamiltonian: For each Pauli string P, the h of the error generator's term −ih[P, ρ]. The
            channel is the target, followed by that generator's exponential. An over-rotation by ε
            about X has h = ε/2. It is NaN if the channel is too far from the target to have one.
        stochastic: For each P, the s of the term s(PρP − ρ), about the chance of that error.
        z_fidelity: The process fidelity after the best Z rotation of each qubit.
        z_angles: The channel is nearest to the target followed by Rz(angle) on each qubit, the
            first tensor factor first. Rotate by minus these angles to mend it.
        loss: The mean probability that the system is lost.
        leakage: The mean probability that it ends in a level that the input does not have.

    >>> from qtomo_jax.channels import dephasing, gate
    >>> round(float(error_budget(dephasing(0.02), gate("i")).stochastic["Z"]), 4)
    0.0101
    """

    infidelity: Metric
    coherent: Metric
    incoherent: Metric
    hamiltonian: dict[str, Metric] | None
    stochastic: dict[str, Metric] | None
    z_fidelity: Metric | None
    z_angles: Float[Array, "*batch qubits"] | None
    loss: Metric
    leakage: Metric

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.infidelity):
            return f"ErrorBudget(batch {self.infidelity.shape})"
        parts = f"coherent {self.coherent:z.4g}, incoherent {self.incoherent:z.4g}"
        lines = [f"ErrorBudget: infidelity {self.infidelity:z.4g} ({parts})"]
        if self.z_angles is not None:
            for title, terms in ("Hamiltonian", self.hamiltonian), ("Stochastic", self.stochastic):
                shown = (f"{x} {terms[x]:z.3g}" for x in largest(terms))  # pyright: ignore[reportOptionalSubscript, reportArgumentType]
                lines.append(f"{title} terms: {', '.join(shown) or 'none'}")
            angles = ", ".join(f"{x:z.4f}" for x in self.z_angles)
            lines.append(
                f"Fidelity {self.z_fidelity:.5f} after undoing Z rotations by {angles} rad"
            )
        lost = ("Loss", self.loss), ("Leakage", self.leakage)
        return "\n".join([*lines, *(f"{title} {x:.4g}" for title, x in lost if x > 1e-5)])


def largest(terms: dict[str, Numeric]) -> list[str]:
    sizes = {name: abs(float(x)) for name, x in terms.items() if not abs(x) < 4 * epsilon() + 1e-12}
    return sorted(sizes, key=lambda name: -sizes[name])[:MOST_TERMS]


@follows_placement
def error_budget(channel: Channel, target: Channel, *, input_dim: int | None = None) -> ErrorBudget:
    """Split a gate's infidelity into its coherent and incoherent parts, and name its largest terms.

    The terms are those of the error generator (Blume-Kohout et al. 2022). Shot noise adds to every
    part, so take the intervals of `analyse` before you act on a small one.

    Args:
        channel: A fit, a Choi matrix or a batch. Its output may have more levels than its input, as
            when qubits are read as qutrits.
        target: A unitary on the input. The two batches broadcast.
        input_dim: The dimension of the input, for a bare Choi matrix whose output has another.

    Returns:
        An `ErrorBudget`, with `coherent`, `incoherent`, `hamiltonian`, `stochastic`, `z_fidelity`,
        `z_angles`, `loss` and `leakage`.

    >>> from qtomo_jax.channels import gate
    >>> budget = error_budget(gate("rx", 1.6), gate("rx", 1.5))
    >>> round(float(budget.coherent), 4), round(float(budget.hamiltonian["X"]), 4)
    (0.0025, 0.05)
    """
    whole = None
    if input_dim is not None or getattr(channel, "choi", None) is not None:
        whole = as_choi(channel, input_dim=input_dim)
        wires, *dims = (getattr(channel, x, None) for x in ("_wires", "input_dims", "dims"))
        channel = without_leakage(whole, *dims)
        target = as_choi(target, "target", sizes=channel.sizes, wires=wires)
    kept, gate = as_pair(channel, target, None)
    check_is_gate(gate, "an error budget")
    return budget_of(kept.matrix, gate.matrix, (whole or kept).matrix)


def kept_levels(input_dims: Sequence[int], dims: Sequence[int]) -> np.ndarray | None:
    """The levels of the output that the input has too, if it has more of them on some subsystem."""
    if len(input_dims) != len(dims) or not np.less_equal(input_dims, dims).all():
        return None
    places = np.arange(math.prod(dims)).reshape(dims)[tuple(map(slice, input_dims))]
    return places.ravel() if places.size < math.prod(dims) else None


def without_leakage(
    choi: Choi, input_dims: Sequence[int] | None = None, dims: Sequence[int] | None = None
) -> Choi:
    if choi.inputs == choi.outputs:
        return choi
    if dims is None or input_dims is None:
        qubits = max(1, choi.inputs.bit_length() - 1)
        are_qutrits = choi.sizes == (2**qubits, 3**qubits)
        input_dims, dims = ([2] * qubits, [3] * qubits) if are_qutrits else zip(choi.sizes)
    if (levels := kept_levels(input_dims, dims)) is None:
        raise InputError(
            "channel: an error budget needs the same subsystems out as in, got the dimensions "
            f"{tuple(input_dims)} and {tuple(dims)}"
        )
    block = by_factors(*choi)[..., levels, :, :][..., levels]
    return Choi(block.reshape(*choi.matrix.shape[:-2], *[choi.inputs**2] * 2), choi.inputs)


def incoherent_infidelity(choi: Numeric, dim: int) -> Metric:
    kept = choi * (dim / trace(choi))[..., None, None]
    return (1 - 1 / dim**2) * (1 - on_positive(jnp.sqrt)(unitarity(Choi(kept, dim))))


def error_terms(choi: Numeric, gate: Numeric) -> Float[Array, "*batch 2 strings"]:
    """The Hamiltonian and the stochastic term of each Pauli string but the identity."""
    dim = math.isqrt(choi.shape[-1])
    after, before = (to_ptm(Choi(x * (dim / trace(x))[..., None, None], dim)) for x in (choi, gate))
    chi = to_chi(Choi(choi_of_ptm(logarithm(after @ before.mT)), dim))
    return jnp.stack([-chi[..., 1:, 0].imag, chi.diagonal(0, -2, -1)[..., 1:].real], -2)


def string_names(dim: int) -> list[str]:
    """Of the Pauli strings but the identity."""
    return list(map("".join, itertools.product("IXYZ", repeat=dim.bit_length() - 1)))[1:]


@compiled_briefly
def budget_of(kept: Numeric, gate: Numeric, whole: Numeric) -> ErrorBudget:
    """Of checked Choi matrices. `whole` is `kept` with any levels that it leaks to."""
    kept, gate = jnp.broadcast_arrays(kept, gate)
    dim = math.isqrt(kept.shape[-1])
    infidelity = 1 - inner(kept, gate) / (trace(kept) * trace(gate))
    incoherent = incoherent_infidelity(kept, dim)
    of_qubits: Any = (None,) * 4
    if dim.bit_count() == 1:
        terms = jnp.moveaxis(error_terms(kept, gate), (-2, -1), (0, 1))
        z_rotations = jnp.vectorize(best_z_rotations, signature="(n,n),(n,n)->(),(q)")(kept, gate)
        of_qubits = *(dict(zip(string_names(dim), x, strict=True)) for x in terms), *z_rotations
    survival = trace(whole) / dim + 0 * infidelity
    parts: Any = infidelity, infidelity - incoherent, incoherent, *of_qubits
    parts += 1 - survival, survival - trace(kept) / dim
    return ErrorBudget(*parts)
