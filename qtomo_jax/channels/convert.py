"""From whatever a caller gives as a channel to a checked Choi matrix."""

import math
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from qtomo_jax.channels.libraries import Wires, from_qiskit, from_qutip, library_of
from qtomo_jax.channels.other_forms import resemblance
from qtomo_jax.errors import InputError, one_warning, warn, whole_number
from qtomo_jax.limits import check_channel
from qtomo_jax.numerics.arrays import Numeric, broadcast_batches, first, numeric
from qtomo_jax.numerics.bipartite import trace_output
from qtomo_jax.numerics.packed import dagger, trace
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
Channel: TypeAlias = ArrayLike | list | tuple | HasChoi | HasQubits | HasDims
ChoiMatrix: TypeAlias = Complex[Array, "*batch d_in*d_out d_in*d_out"]

_FORMS = (
    "A channel is a Choi matrix Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|) or a unitary; for other forms see "
    "channels.from_kraus, from_ptm and from_chi"
)
_GENERATOR = "If it is a generator, such as a Liouvillian L, pass exp(L·t)"
# Linear inversion of some tens of shots a setting leaves the Choi state's eigenvalues above this.
_MOST_NEGATIVE = -0.4


class Choi(NamedTuple):
    """A channel that has been checked. It passes `as_choi` again without a second warning."""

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
    wires: Wires | None = None,
) -> Choi:
    """Where every channel and every target enters.

    What is no channel is refused, and what looks like another form of one brings a warning. Only
    the library's own fits are taken on trust, since linear inversion is bound by no limits.

    Args:
        sizes: The dimensions of the input and of the output, if the caller knows them.
        wires: Those of the run that it is compared with, if that is Qiskit's.
    """
    if input_dim is not None:
        input_dim = whole_number("input_dim", input_dim)
    found = _from_object(channel, name, wires)
    if found is None:
        found = _from_array(_matrices(channel, name), name, input_dim, sizes)
    wanted = sizes or (input_dim or found.inputs, found.outputs)
    if found.sizes != wanted:
        raise InputError(
            f"{name}: expected a channel from dimension {wanted[0]} to {wanted[1]}, got one from "
            f"{found.inputs} to {found.outputs}"
        )
    return found


@one_warning()
def as_pair(channel: Channel, target: Channel, input_dim: int | None) -> tuple[Choi, Choi]:
    """Where one of the two is a gate or a fit, it settles how the other is read."""
    wires = getattr(channel, "_wires", None) or getattr(target, "_wires", None)
    named: dict[str, Any] = {"channel": channel, "target": target}
    named = {name: _from_object(x, name, wires) or x for name, x in named.items()}
    known = [x.sizes for x in named.values() if isinstance(x, Choi)]
    if not known:
        shapes = [_matrices(x, name).shape[-2:] for name, x in named.items()]
        small, large = sorted(shapes, key=math.prod)
        known = [small[::-1]] * (large == (math.prod(small),) * 2)
    if not known and is_traced(channel) and not is_traced(target):
        known = [as_choi(target, "target", input_dim).sizes]
    left = as_choi(named["channel"], "channel", input_dim, known[0] if known else None)
    right = as_choi(named["target"], "target", sizes=left.sizes)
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


def check_is_channel(choi: Choi, name: str, advice: str = _FORMS) -> Choi:
    """Refuse what creates probability, or keeps none. It need not be positive."""
    if not isinstance(matrix := choi.matrix, np.ndarray):
        return choi
    check_hermitian(matrix, name, f". {advice}")
    kept = np.linalg.eigvalsh(trace_output(matrix, choi.inputs))[..., -1]
    if (wrong := kept > 1 + STATE_TOLERANCE).any():
        raise InputError(
            f"{name}: this would multiply the trace of an input by {first(kept, wrong)}. {advice}"
        )
    if (trace(matrix) <= STATE_TOLERANCE * abs(matrix).max((-2, -1))).any():
        raise InputError(f"{name}: no input would survive this. {_GENERATOR}. {advice}")
    return choi


def _checked(choi: Choi, name: str) -> Choi:
    """A matrix that was given as a Choi matrix, and may be another form of a channel."""
    if not isinstance(matrix := choi.matrix, np.ndarray):
        return choi
    try:
        check_is_channel(choi, name)
    except InputError:
        check_is_channel(choi, name, resemblance(matrix, choi.inputs, False) or _FORMS)
    lowest = (np.linalg.eigvalsh(matrix)[..., 0] / trace(matrix)).min()
    is_far = lowest < _MOST_NEGATIVE
    # Sound members of a batch must not hide one in another form, whose trace is likely to be one.
    # Beside members with other losses, it is only one point of a scan.
    is_one, is_whole = (abs(trace(matrix) - x) < 0.01 for x in (1, choi.inputs))
    odd = matrix if is_far else matrix[is_one & (is_one | is_whole).all()][:1]
    is_lossy = odd.size and not is_trace_preserving(Choi(odd, choi.inputs))
    if is_lossy and (form := resemblance(odd, choi.inputs, not is_far)):
        loss = 1 - trace(odd).mean() / choi.inputs
        share = "half" if abs(loss - 0.5) < 0.005 else f"{loss:z.0%}"
        warn(f"{name}: as a Choi matrix, this loses {share} of its input. {form}")
    elif is_far:
        warn(
            f"{name}: this is far from completely positive, as its Choi matrix over its trace has "
            f"the eigenvalue {lowest:.2g}. {_FORMS}"
        )
    return choi


def _from_object(channel: Any, name: str, wires: Wires | None) -> Choi | None:
    """A channel that states its own form and dimensions, or a list of such."""
    if isinstance(channel, Choi):
        return channel
    if isinstance(channel, list | tuple):
        return _from_list(channel, name, wires)
    if getattr(channel, "choi", None) is not None:
        return Choi(numeric(name, channel.choi), math.prod(channel.input_dims))
    if library := library_of(channel):
        is_qutip = library == "qutip"
        matrix, inputs = (
            from_qutip(channel, name) if is_qutip else from_qiskit(channel, name, wires)
        )
        choi = Choi(numeric(name, matrix), inputs)
        if getattr(channel, "superrep", None) == "choi" or type(channel).__name__ == "Choi":
            return _checked(choi, name)  # these types hold whatever matrix they are given
        advice = f"It was converted as a {type(channel).__name__}; pass a Choi matrix as an array"
        return check_is_channel(choi, name, advice)
    if hasattr(channel, "rho"):
        raise InputError(f"{name}: expected a channel, got the fit of a state or of a detector")
    return None


@one_warning()
def _from_list(channels: list | tuple, name: str, wires: Wires | None) -> Choi | None:
    # Of nested lists of numbers, it is enough to look into the first.
    candidates = (*channels[:1], *(x for x in channels[1:] if not isinstance(x, list | tuple)))
    if (
        known := next(filter(None, (_from_object(x, name, wires) for x in candidates)), None)
    ) is None:
        return None
    matrices = [as_choi(x, name, sizes=known.sizes, wires=wires).matrix for x in channels]
    return _doubt_operators(Choi(numeric(name, matrices), known.inputs), name)


def _doubt_operators(choi: Choi, name: str) -> Choi:
    """Warn of a batch of lossy channels that add up to one which loses nothing."""
    count = math.prod(choi.matrix.shape[-3:-2])
    if (
        count > 1
        and not is_traced(choi)
        and is_trace_preserving(Choi(choi.matrix.sum(-3), choi.inputs))
    ):
        warn(
            f"{name}: this is read as a batch of {count} channels with losses. It looks like the "
            "Kraus operators of one channel: pass channels.from_kraus(operators)"
        )
    return choi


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
        return _checked(Choi(array, sizes[0]), name)
    if rows != columns or columns == (sizes[0] if sizes else input_dim) or _is_unitary(array):
        choi = choi_of_operators(array[..., None, :, :])
        return _doubt_operators(check_is_channel(choi, name), name)
    choi = Choi(array, _input_dimension(array, name, input_dim))
    if input_dim is None and is_traced(array):
        # Its size would suit a gate too, which must not pass for a Choi matrix.
        return choi._replace(matrix=array * jnp.where(_near_unitary(array), jnp.nan, 1))
    return _checked(choi, name)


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
        whole = round(float(trace(array).mean()))
        if 1 < whole < size and size % whole == 0 and is_trace_preserving(Choi(array, whole)):
            return whole
    inputs = given or math.isqrt(size)
    if size % inputs or (given is None and inputs**2 != size):
        raise InputError(
            f"{name}: cannot tell the input from the output in a {size} × {size} matrix. Give "
            "input_dim= for a Choi matrix, or pass a gate through channels.from_unitary, and "
            "Kraus operators through channels.from_kraus"
        )
    return inputs
