"""States with names. Pure ones come as kets, mixed ones as density matrices."""

from __future__ import annotations

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from qtomo_jax.errors import InputError, one_of
from qtomo_jax.limits import MAX_KET_QUBITS, MAX_QUBITS, check_dimension, check_qubits
from qtomo_jax.numerics.arrays import Numeric, broadcast_batches, first, numeric
from qtomo_jax.runtime.staging import namespace
from qtomo_jax.states.convert import Rho, State, as_ket_or_matrix, as_matrix, projector
from qtomo_jax.states.factored import Factored

POLARISATIONS = "HVDARL"
HANDEDNESS = {"-i": "R = (1, −i)/√2", "+i": "R = (1, +i)/√2"}
BELL_STATES = {
    "phi+": (1, 0, 0, 1),
    "phi-": (1, 0, 0, -1),
    "psi+": (0, 1, 1, 0),
    "psi-": (0, 1, -1, 0),
}


def letter_kets(
    letters: str, right: str = "-i", allowed: str = POLARISATIONS + "01+-"
) -> Complex[np.ndarray, "letters 2"]:
    """One ket for each letter. `right` is the phase of V in right-circular light."""
    phase = 1j if one_of("right", right, HANDEDNESS) == "+i" else -1j
    kets = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, phase), "L": (1, -phase)}
    kets |= {"0": kets["H"], "1": kets["V"], "+": kets["D"], "-": kets["A"]}
    for letter in letters.upper():
        if letter not in allowed:
            raise InputError(
                f"unknown label {letter!r} in {letters!r}: expected letters from {allowed}"
            )
    chosen = np.array([kets[letter] for letter in letters.upper()], complex).reshape(-1, 2)
    return chosen / np.linalg.norm(chosen, axis=-1, keepdims=True)


def bell(name: str = "phi+") -> Complex[Array, "4"]:
    """A Bell state.

    Args:
        name: "phi+" or "phi-" for |00⟩ ± |11⟩, and "psi+" or "psi-" for |01⟩ ± |10⟩.

    Returns:
        The normalised ket, of shape (4,).

    >>> import qtomo_jax as qtomo
    >>> qtomo.states.bell("psi-").real.round(3).tolist()
    [0.0, 0.707, -0.707, 0.0]
    """
    return jnp.asarray(np.array(BELL_STATES[one_of("name", name, BELL_STATES)], complex) / 2**0.5)


def ghz(parties: int, dim: int = 2) -> Complex[Array, " d"]:
    """The GHZ state, which is the even superposition of |0…0⟩, |1…1⟩ and so on.

    Args:
        parties: The number of subsystems.
        dim: The dimension of each.

    Returns:
        The ket, with dim to the power `parties` entries.

    >>> import qtomo_jax as qtomo
    >>> qtomo.states.ghz(2).real.round(3).tolist()
    [0.707, 0.0, 0.0, 0.707]
    """
    dim = check_dimension(dim)
    size = check_dimension(
        dim ** check_qubits(parties, "parties", most=MAX_KET_QUBITS), "parties", MAX_KET_QUBITS
    )
    return _superposition(size, np.arange(dim) * ((size - 1) // (dim - 1)))


def w(qubits: int) -> Complex[Array, " d"]:
    """The W state, in which one excitation is shared evenly among the qubits.

    Args:
        qubits: The number of qubits, n.

    Returns:
        The ket, of shape (2ⁿ,).

    >>> import qtomo_jax as qtomo
    >>> qtomo.states.w(2).real.round(3).tolist()
    [0.0, 0.707, 0.707, 0.0]
    """
    qubits = check_qubits(qubits, most=MAX_KET_QUBITS)
    return _superposition(2**qubits, 2 ** np.arange(qubits))


def _superposition(size: int, indices: np.ndarray) -> Complex[Array, " d"]:
    ket = np.zeros(size, complex)
    ket[indices] = len(indices) ** -0.5
    return jnp.asarray(ket)


def smolin() -> Rho:
    """The four-qubit bound entangled state: two pairs that share one unknown Bell state.

    Returns:
        The density matrix, of shape (16, 16).

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.purity(qtomo.states.smolin())), 6)
    0.25
    """
    pairs = projector(np.array(list(BELL_STATES.values()), complex)) / 2
    return jnp.asarray(sum(np.kron(pair, pair) for pair in pairs) / 4)


def werner(weight: ArrayLike) -> Rho:
    """The Werner state weight · |Ψ⁻⟩⟨Ψ⁻| + (1 − weight) · I/4.

    Args:
        weight: One number or a batch. The state is entangled above 1/3.

    Returns:
        The density matrix, of shape (..., 4, 4).

    >>> import qtomo_jax as qtomo
    >>> round(float(qtomo.concurrence(qtomo.states.werner(0.6))), 6)
    0.4
    """
    singlet = projector(np.array(BELL_STATES["psi-"], complex)) / 2
    return _depolarised(singlet, _within("weight", weight, -1 / 3))


def maximally_mixed(dim: int) -> Rho:
    """The maximally mixed state I/d.

    Args:
        dim: The dimension d.

    Returns:
        The density matrix, of shape (d, d).

    >>> import qtomo_jax as qtomo
    >>> qtomo.states.maximally_mixed(2).real.tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    dim = check_dimension(dim)
    return jnp.asarray(np.eye(dim, dtype=complex) / dim)


def product(*factors: State | str, right: str = "-i") -> Array:
    """The tensor product of states.

    Args:
        *factors: From the left: kets, density matrices, or words with a letter of HVDARL01+- for
            each qubit.
        right: The phase of V in right-circular light: "-i" for R = (1, −i)/√2, as in James et al.
            2001, or "+i".

    Returns:
        A ket if all the factors are kets or letters, and otherwise a density matrix.

    >>> product("01").real.tolist()
    [0.0, 1.0, 0.0, 0.0]
    """
    parts = []
    for factor in factors:
        if isinstance(factor, str):
            check_qubits(len(factor), "factors", most=MAX_KET_QUBITS)
            parts += [(ket, True) for ket in letter_kets(factor, right)]
        else:
            parts.append(as_ket_or_matrix(factor, "factors"))
    if not parts or any(array.ndim != (1 if is_ket else 2) for array, is_ket in parts):
        raise InputError("factors: expected one or more single states, with no batch axes")
    mixed = not all(is_ket for _, is_ket in parts)
    most = MAX_QUBITS if mixed else MAX_KET_QUBITS
    check_dimension(math.prod(len(array) for array, _ in parts), "factors", most)
    arrays = [projector(array) if is_ket and mixed else array for array, is_ket in parts]
    return jnp.asarray(functools.reduce(namespace(arrays).kron, arrays))


def with_white_noise(rho: State, fidelity: ArrayLike) -> Rho:
    """Mix a state with I/d until its fidelity to the original is `fidelity`.

    The state must be pure, or maximally mixed on a subspace as the Smolin state is. For a ket whose
    matrix would be too large, `Factored(ket, noise)` does the same.

    Args:
        rho: The state to start from.
        fidelity: The fidelity that the result has to `rho`: one number, or a batch.

    Returns:
        The density matrix, of shape (..., d, d).

    >>> import qtomo_jax as qtomo
    >>> qtomo.states.with_white_noise([1, 0], 0.9).real.round(2).tolist()
    [[0.9, 0.0], [0.0, 0.1]]
    """
    matrix = as_matrix(rho, "rho", positive=True)
    purity = (abs(matrix) ** 2).sum((-2, -1))
    floor = 1 / (purity * matrix.shape[-1])  # rank/d, the fidelity of white noise alone
    if isinstance(matrix, np.ndarray):
        flat = np.allclose(matrix @ matrix, purity[..., None, None] * matrix, atol=1e-5)
        if not flat or (floor > 0.9999).any():
            raise InputError("rho: expected a pure state, or an even mixture on a subspace")
    lowest = float(floor.max()) if isinstance(matrix, np.ndarray) else 0
    wanted = _within("fidelity", fidelity, lowest)
    broadcast_batches(rho=matrix.shape[:-2], fidelity=wanted.shape)
    return _depolarised(matrix, (wanted - floor) / (1 - floor))


def noisy_ket(ket: Factored, fidelity: float) -> Factored:
    """`with_white_noise`, with no matrix."""
    wanted = _within("fidelity", fidelity, 1 / ket.dim)
    return Factored(ket.factor, np.minimum(1, (1 - wanted) / (1 - 1 / ket.dim)))


def _within(name: str, value: ArrayLike, lowest: float) -> Numeric:
    array = numeric(name, value, real=True)
    if isinstance(array, np.ndarray) and (wrong := (array < lowest - 1e-6) | (array > 1)).any():
        raise InputError(f"{name}: expected from {lowest:.4g} to 1, got {first(array, wrong)}")
    return array


def _depolarised(rho: Numeric, weight: Numeric) -> Rho:
    dim, weight = rho.shape[-1], weight[..., None, None]
    return jnp.asarray(weight * rho + (1 - weight) * np.eye(dim) / dim)
