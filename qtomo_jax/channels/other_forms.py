"""The matrices that describe a channel and are not its Choi matrix, and how to recognise them."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex

from qtomo_jax.errors import InputError
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.bipartite import by_factors, trace_output
from qtomo_jax.numerics.packed import dagger, trace
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.staging import namespace
from qtomo_jax.states.stokes import PAULIS

# A measured matrix that is copied from a paper has its trace to the digit, and the rest roughly.
_EXACT, _ROUGH = 5e-3, 0.05


def pauli_strings(dim: int) -> Complex[np.ndarray, "strings d d"]:
    if dim.bit_count() != 1:
        raise InputError(f"channel: this form is for qubits, got dimension {dim}")
    return functools.reduce(np.kron, [PAULIS] * (dim.bit_length() - 1))


def pauli_columns(dim: int) -> Complex[np.ndarray, "d*d strings"]:
    """Each string's columns, one below the other."""
    return pauli_strings(dim).T.reshape(-1, dim**2)


@full_precision
def choi_of_chi(chi: Numeric) -> Numeric:
    basis = pauli_columns(math.isqrt(chi.shape[-1]))
    return basis @ chi @ dagger(basis)


@full_precision
def choi_of_ptm(matrix: Numeric) -> Numeric:
    after, before = (pauli_strings(math.isqrt(x)) for x in matrix.shape[-2:])
    xp, size = namespace(matrix), before.shape[-1] * after.shape[-1]
    images = xp.einsum("...mn,mij->...nij", matrix, after) / after.shape[-1]
    tensor = xp.einsum("nba,...nij->...aibj", before, images)
    return tensor.reshape(*matrix.shape[:-2], size, size)


@full_precision
def ptm_of_choi(matrix: Numeric, inputs: int) -> Numeric:
    before, after, xp = *map(pauli_strings, (inputs, matrix.shape[-1] // inputs)), namespace(matrix)
    images = xp.einsum("nab,...aibj->...nij", before, by_factors(matrix, inputs))
    return xp.einsum("mji,...nij->...mn", after, images).real / inputs


def resemblance(matrix: np.ndarray, inputs: int, is_channel: bool) -> str | None:
    """The forms in which this matrix would preserve the trace, each with its conversion.

    A matrix that `is_channel` as it stands, with losses, is doubted only if its trace is one.
    """
    found = [
        form
        for form, choi, tolerance in _readings(matrix, inputs, is_channel)
        if abs(choi - dagger(choi)).max() <= tolerance
        and abs(trace_output(choi, inputs) - np.eye(inputs)).max() <= tolerance
    ]
    return f"It looks like {'; or like '.join(found)}" if found else None


def _readings(
    matrix: np.ndarray, inputs: int, is_channel: bool
) -> Iterator[tuple[str, np.ndarray, float]]:
    outputs = matrix.shape[-1] // inputs
    on_qubits = inputs == outputs and inputs.bit_count() == 1
    swapped = by_factors(matrix, outputs).swapaxes(-4, -3).swapaxes(-2, -1).reshape(matrix.shape)
    swap = f"matrix.reshape{(outputs, inputs) * 2}.transpose(1, 0, 3, 2).reshape{matrix.shape[-2:]}"
    if abs(trace(matrix) - 1).max() <= _EXACT:
        yield f"a Choi matrix of trace one: multiply it by {inputs}", inputs * matrix, _ROUGH
        if on_qubits:
            yield "a χ matrix: pass channels.from_chi(matrix)", choi_of_chi(matrix), _ROUGH
        if abs(inputs * trace_output(matrix, inputs) - np.eye(inputs)).max() > _ROUGH:
            form = f"a Choi matrix of trace one with the output first: pass {inputs} * {swap}"
            yield form, inputs * swapped, _ROUGH
    if is_channel:
        return
    yield f"a Choi matrix with the output first: pass {swap}", swapped, _EXACT
    if on_qubits:
        form = (
            f"a χ matrix of trace {inputs}, as in Qiskit: pass channels.from_chi(matrix / {inputs})"
        )
        yield form, choi_of_chi(matrix / inputs), _EXACT
        yield "a transfer matrix: pass channels.from_ptm(matrix)", choi_of_ptm(matrix), _EXACT
    if inputs == outputs:
        form = "a superoperator: pass it as Qiskit's SuperOp or QuTiP's Qobj, which stack columns"
        yield form, by_factors(matrix, inputs).swapaxes(-4, -1).reshape(matrix.shape), _EXACT
