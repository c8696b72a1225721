"""The channels of Qiskit and QuTiP, each converted by its own type."""

import importlib
import math
from typing import Any, NamedTuple

import numpy as np

from qtomo_jax.channels.other_forms import choi_of_ptm
from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_channel


class Wires(NamedTuple):
    """Which of a circuit's `qubits` a Qiskit run prepared and measured, in the run's order."""

    qubits: int
    prepared: tuple[int, ...]
    measured: tuple[int, ...]


# Those of a batch whose runs differ in them.
UNLIKE_WIRES = Wires(0, (), ())


def library_of(channel: Any) -> str | None:
    """It is loaded already, since one of its objects exists."""
    modules = {str(kind.__module__).partition(".")[0] for kind in type(channel).__mro__}
    return (
        "qiskit" if modules & {"qiskit", "qiskit_aer"} else "qutip" * ("qutip" in modules) or None
    )


def from_qutip(channel: Any, name: str) -> tuple[np.ndarray, int]:
    """The Choi matrix, and the dimension of the input."""
    qutip = importlib.import_module("qutip")
    if not isinstance(channel, qutip.Qobj) or channel.type not in ("super", "oper"):
        found = channel.type if isinstance(channel, qutip.Qobj) else type(channel).__name__
        raise InputError(f"{name}: expected a superoperator or an operator of QuTiP, got a {found}")
    if channel.type == "oper":
        check_channel(*channel.shape[::-1])
        ket = channel.full().T.ravel()
        return np.outer(ket, ket.conj()), channel.shape[1]
    if channel.superrep == "pauli":  # which QuTiP does not convert back
        choi = choi_of_ptm(channel.full())
        # Its Y may have the other sign, which shows in where the S gate takes X.
        is_mirrored = qutip.to_superpauli(qutip.Qobj(np.diag([1, 1j]))).full()[2, 1].real < 0
        return choi.conj() if is_mirrored else choi, math.isqrt(channel.shape[1])
    choi = qutip.to_choi(channel)
    return choi.full(), math.prod(choi.dims[0][0])


def from_qiskit(channel: Any, name: str, wires: Wires | None) -> tuple[np.ndarray, int]:
    """As `from_qutip`. A circuit becomes the channel that a run on these `wires` sees of it."""
    qiskit, information = map(importlib.import_module, ("qiskit", "qiskit.quantum_info"))
    states = information.DensityMatrix, information.Statevector, information.StabilizerState
    if isinstance(channel, states):
        raise InputError(f"{name}: expected a channel, got a state")
    check_channel(*[2 ** (getattr(channel, "num_qubits", None) or 0)] * 2)
    try:
        choi = information.Choi(channel)
    except (qiskit.QiskitError, TypeError) as error:  # the second, for a parameter with no value
        raise InputError(f"{name}: Qiskit cannot make a channel of it: {error}") from None
    if wires is not None and isinstance(channel, qiskit.QuantumCircuit):
        if wires == UNLIKE_WIRES:
            raise InputError(
                f"{name}: the runs of this batch prepared or measured different qubits of their "
                "circuits. To compare one with its circuit, read it alone with dataset="
            )
        if channel.num_qubits == wires.qubits:
            return _on_wires(np.array(choi.data), wires), 2 ** len(wires.prepared)
    return np.array(choi.data), choi.dim[0]


def _on_wires(choi: np.ndarray, wires: Wires) -> np.ndarray:
    """The other qubits start in |0⟩, and are traced out. Qubit 0 is the last factor."""
    count, axes = wires.qubits, []
    for start, chosen in (0, wires.prepared), (count, wires.measured):
        others = [x for x in range(count) if x not in chosen]
        axes += [start + count - 1 - x for x in (*chosen[::-1], *others)]
    inputs, outputs = 2 ** len(wires.prepared), 2 ** len(wires.measured)
    tensor = choi.reshape([2] * 4 * count).transpose(*axes, *(x + 2 * count for x in axes))
    tensor = tensor.reshape((inputs, 2**count // inputs, outputs, 2**count // outputs) * 2)
    return np.einsum("aikbjk->aibj", tensor[:, 0, :, :, :, 0]).reshape(inputs * outputs, -1)
