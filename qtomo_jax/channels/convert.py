"""From whatever a caller gives as a channel to a checked Choi matrix."""

import importlib
import math
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.limits import check_channel
from qtomo_jax.numerics.arrays import Numeric, broadcast_batches, first, numeric
from qtomo_jax.numerics.bipartite import trace_output
from qtomo_jax.numerics.packed import dagger
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import STATE_TOLERANCE, HasDims, check_hermitian, projector


class HasChoi(Protocol):
    """The fit of a channel."""

    @property
    def choi(self) -> object: ...


class HasQubits(Protocol):
    """A channel, a gate or a circuit of Qiskit."""

    @property
    def num_qubits(self) -> int | None: ...


# A Choi matrix, a unitary or a batch of either, as an array or in an object.
Channel: TypeAlias = ArrayLike | list | HasChoi | HasQubits | HasDims
ChoiMatrix: TypeAlias = Complex[Array, "*batch d_in*d_out d_in*d_out"]

_FORMS = (
    "A channel is a Choi matrix Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|) or a unitary; for other forms see "
    "channels.from_kraus, from_ptm and from_chi"
)


class Choi(NamedTuple):
    matrix: Numeric
    inputs: int  # the dimension of the input

    @property
    def outputs(self) -> int:
        return self.matrix.shape[-1] // self.inputs

    @property
    def sizes(self) -> tuple[int, int]:
        return self.inputs, self.outputs


def as_choi(
    channel: Channel,
    name: str = "channel",
    input_dim: int | None = None,
    sizes: tuple[int, int] | None = None,
) -> Choi:
    """`sizes` are the dimensions of the input and of the output, if the caller knows them."""
    if input_dim is not None:
        input_dim = whole_number("input_dim", input_dim)
    found = _described(channel, name)
    if found is None:
        found = _from_array(_matrices(channel, name), name, input_dim, sizes)
    wanted = sizes or (input_dim or found.inputs, found.outputs)
    if found.sizes != wanted:
        raise InputError(
            f"{name}: expected a channel from dimension {wanted[0]} to {wanted[1]}, got one from "
            f"{found.inputs} to {found.outputs}"
        )
    return found


def as_pair(channel: Channel, target: Channel, input_dim: int | None) -> tuple[Choi, Choi]:
    """Where one of the two is a gate or a fit, it settles how the other is read."""
    named = {"channel": channel, "target": target}
    known = [x.sizes for name, each in named.items() if (x := _described(each, name))]
    if not known:
        shapes = [_matrices(x, name).shape[-2:] for name, x in named.items()]
        small, large = sorted(shapes, key=math.prod)
        known = [small[::-1]] * (large == (math.prod(small),) * 2)
    if not known and is_traced(channel) and not is_traced(target):
        known = [as_choi(target, "target", input_dim).sizes]
    left = as_choi(channel, "channel", input_dim, known[0] if known else None)
    right = as_choi(target, "target", sizes=left.sizes)
    broadcast_batches(channel=left.matrix.shape[:-2], target=right.matrix.shape[:-2])
    return left, right


def choi_of_operators(operators: Numeric) -> Choi:
    """Of ρ → Σ KρK†, for operators of shape (..., count, d_out, d_in)."""
    check_channel(inputs := operators.shape[-1], operators.shape[-2])
    kets = operators.swapaxes(-1, -2).reshape(*operators.shape[:-2], -1)
    return Choi(projector(kets).sum(-3), inputs)


def is_trace_preserving(choi: Choi) -> bool:
    """Of a concrete matrix, or of every member of a batch."""
    kept = trace_output(choi.matrix, choi.inputs)
    return bool(abs(kept - np.eye(choi.inputs)).max() <= STATE_TOLERANCE)


def check_completely_positive(choi: Choi, name: str) -> None:
    if not isinstance(choi.matrix, np.ndarray):
        return
    lowest = np.linalg.eigvalsh(choi.matrix)[..., 0]
    if (wrong := lowest < -STATE_TOLERANCE * choi.inputs).any():
        raise InputError(
            f"{name}: expected a completely positive channel, but its Choi matrix has the "
            f"eigenvalue {first(lowest, wrong)}. Linear inversion gives such matrices; "
            "ProjectedInversion and MLE give channels."
        )


def _described(channel: Any, name: str) -> Choi | None:
    """A channel that states its own dimensions. Its library is loaded already."""
    if getattr(channel, "choi", None) is not None:
        return Choi(numeric(name, channel.choi), math.prod(channel.input_dims))
    libraries = {str(kind.__module__).partition(".")[0] for kind in type(channel).__mro__}
    if "qutip" in libraries and channel.type == "super":
        choi = importlib.import_module("qutip").to_choi(channel)
        return Choi(choi.full(), math.prod(choi.dims[0][0]))
    if libraries & {"qiskit", "qiskit_aer"}:
        information = importlib.import_module("qiskit.quantum_info")
        if isinstance(channel, information.DensityMatrix | information.Statevector):
            raise InputError(f"{name}: expected a channel, got a state")
        check_channel(*[2 ** (getattr(channel, "num_qubits", None) or 0)] * 2)
        try:
            choi = information.Choi(channel)
        except importlib.import_module("qiskit").QiskitError as error:
            raise InputError(f"{name}: Qiskit cannot make a channel of it: {error}") from None
        return Choi(np.array(choi.data), choi.dim[0])
    if hasattr(channel, "rho"):
        raise InputError(f"{name}: expected a channel, got the fit of a state or of a detector")
    return None


def _matrices(channel: Channel, name: str) -> Numeric:
    if isinstance(channel, str):
        raise InputError(f"{name}: for a named gate, pass channels.gate({channel!r})")
    array = numeric(name, channel) + 0j
    if array.ndim < 2 or min(array.shape[-2:]) < 2 or not array.size:
        raise InputError(f"{name}: got shape {array.shape}. {_FORMS}")
    return array


def _from_array(array: Numeric, name: str, input_dim: int | None, sizes: Any) -> Choi:
    rows, columns = array.shape[-2:]
    if sizes is not None and rows == columns == math.prod(sizes):
        choi = Choi(array, sizes[0])
    elif rows != columns or columns == (sizes[0] if sizes else input_dim) or _is_unitary(array):
        choi = choi_of_operators(array[..., None, :, :])
    else:
        choi = Choi(array, _input_dimension(array, name, input_dim))
        if input_dim is None and is_traced(array):
            # Its size would suit a gate too, which must not pass for a Choi matrix.
            choi = choi._replace(matrix=array * jnp.where(_near_unitary(array), jnp.nan, 1))
    if isinstance(choi.matrix, np.ndarray):
        check_hermitian(choi.matrix, name, f". {_FORMS}")
        kept = np.linalg.eigvalsh(trace_output(choi.matrix, choi.inputs))[..., -1]
        if (wrong := (kept > 1 + STATE_TOLERANCE) | (kept <= 0)).any():
            raise InputError(
                f"{name}: this would multiply the trace of an input by {first(kept, wrong)}. "
                f"{_FORMS}"
            )
    return choi


def _is_unitary(array: Numeric) -> bool:
    """No Choi matrix is unitary. Under `jit`, only one qubit's gate is told by its size."""
    return array.shape[-1] == 2 if is_traced(array) else bool(_near_unitary(array).all())


@full_precision
def _near_unitary(array: Numeric) -> Numeric:
    error = abs(dagger(array) @ array - np.eye(array.shape[-1]))
    return error.max((-2, -1), keepdims=True) <= STATE_TOLERANCE


def _input_dimension(array: Numeric, name: str, given: int | None) -> int:
    size = array.shape[-1]
    if given is None and isinstance(array, np.ndarray):
        trace = round(float(np.trace(array, 0, -2, -1).real.mean()))
        if 1 < trace < size and size % trace == 0 and is_trace_preserving(Choi(array, trace)):
            return trace
    inputs = given or math.isqrt(size)
    if size % inputs or (given is None and inputs**2 != size):
        raise InputError(
            f"{name}: cannot tell the input from the output in a {size} × {size} matrix. Give "
            "input_dim= for a Choi matrix, or pass a gate through channels.from_unitary"
        )
    return inputs
