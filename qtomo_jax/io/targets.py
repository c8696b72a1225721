"""States and gates as they are named on a command line or in a config."""

import functools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qtomo_jax import states
from qtomo_jax.channels.convert import Choi
from qtomo_jax.channels.named import FIXED_GATES, ROTATIONS, gate
from qtomo_jax.errors import InputError, shortened, whole_number
from qtomo_jax.io.numbers import parse_complex
from qtomo_jax.io.sources import read_json
from qtomo_jax.limits import MAX_KET_QUBITS, check_qubits
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.states.convert import State, as_matrix, check_dim, single
from qtomo_jax.states.factored import factor_of_ket
from qtomo_jax.states.named import BELL_STATES, noisy_ket
from qtomo_jax.storage.archives import read_array
from qtomo_jax.storage.files import read_bytes

_GREEK = str.maketrans({"φ": "phi", "ψ": "psi", "−": "-"})
_NUMBER = r"\d{1,6}(?:\.\d*)?"
_DEGREES = re.compile(rf":?([-+]?{_NUMBER})|\(([-+]?{_NUMBER})(?:deg|°)\)")
_OF_PI = re.compile(rf"\(([-+]?)({_NUMBER})?\*?(?:pi|π)(?:/([1-9]\d{{0,5}}))?\)")


def parse_state(
    text: str, dims: Sequence[int], right: str = "-i", name: str = "state", as_factor: bool = False
) -> Numeric:
    """The density matrix that `text` names, on subsystems of these dimensions.

    With `as_factor`, a ket stays a ket, and with white noise it becomes a `Factored`.
    """
    if is_matrix_file(text):
        state = read_matrix_file(text)
    else:
        base, noisy, fidelity = text.partition("@")
        base, repeated, copies = base.partition("^")
        if repeated:
            count = whole_number(f"{name}: the power", _numbers(copies, name)[0].real)
            factor = _named(base.strip(), dims[: max(1, len(dims) // count)], right, name)
            state = states.product(*[factor] * check_qubits(count, name, most=MAX_KET_QUBITS))
        else:
            state = _named(base.strip(), dims, right, name)
        if noisy:
            ket, wanted = factor_of_ket(state, name), _numbers(fidelity, name)[0].real
            state = (
                noisy_ket(ket, wanted)
                if ket and as_factor
                else states.with_white_noise(state, wanted)
            )
    state = one_state(state, name, as_factor)
    check_dim(state, math.prod(dims), name, f"that of the measurement; the state is {text!r}")
    return state


def one_state(state: State, name: str, as_factor: bool = False) -> Numeric:
    """A checked matrix, or with `as_factor` whatever needs none."""
    if as_factor and (factored := factor_of_ket(state, name)) is not None:
        single(factored, name)
        return state if isinstance(state, states.Factored) else factored.factor[:, 0]
    return single(as_matrix(state, name, positive=True), name)


def _named(text: str, dims: Sequence[int], right: str, name: str) -> Numeric:
    word = text.lower().translate(_GREEK)
    makers = {
        "bell": states.bell,
        "ghz": lambda: states.ghz(len(dims), dims[0]),
        "w": lambda: states.w(len(dims)),
        "smolin": states.smolin,
        "mixed": lambda: states.maximally_mixed(math.prod(dims)),
    }
    if word in BELL_STATES:
        return states.bell(word)
    if word in makers:
        return makers[word]()
    if re.fullmatch("[hvdarl01+-]+", word):
        return states.product(word, right=right)
    if word.startswith("bloch:"):
        return states.from_bloch_vector(_numbers(word.removeprefix("bloch:"), name).real)
    if "," in word:
        numbers = _numbers(word.removeprefix("pure:"), name)
        unit = numbers / (np.linalg.norm(numbers) or np.nan)
        return states.from_bloch_vector(unit.real) if word.startswith("pure:") else unit
    raise InputError(
        f"{name}: unknown state {text!r}. Expected {', '.join([*BELL_STATES, *makers])}, letters "
        "such as HV or 0+, amplitudes such as 1,0,0,1i, bloch:x,y,z, or a .json or .npy file"
    )


def _numbers(text: str, name: str) -> Numeric:
    parts = [part.partition("/") for part in text.strip("[]() ").split(",")]
    numbers = np.array(
        [[parse_complex(above), parse_complex(below or "1")] for above, _, below in parts]
    )
    if numbers.dtype == object or not numbers[:, 1].all():
        raise InputError(f"{name}: expected numbers separated by commas, got {text!r}")
    return numbers[:, 0] / numbers[:, 1]


def is_matrix_file(text: str) -> bool:
    return Path(text).suffix.lower() in (".json", ".npy")


def read_matrix_file(path: str) -> Any:
    is_json = Path(path).suffix.lower() == ".json"
    return _from_json(path) if is_json else read_array(read_bytes(path), path)


def _from_json(path: str) -> Any:
    """A nested list, {"re": …, "im": …}, or the output of `qtomo fit --json` for one data set."""
    value = read_json(path)
    try:
        if "results" in value:
            (result,) = value["results"]
            value = result["choi" if "choi" in result else "rho"]
            if value is None:
                return states.Factored(_complex(result["factor"]), result["noise"])
        if isinstance(value, dict):
            return _complex(value)
        return np.vectorize(lambda entry: parse_complex(str(entry)) or complex(entry))(
            np.array(value, object)
        )
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(
            f'{path}: expected one matrix or ket in JSON, as a list or as {{"re": …, "im": …}}'
        ) from None


def _complex(parts: dict[str, Any]) -> np.ndarray:
    return np.array(parts["re"], float) + 1j * np.array(parts.get("im", 0), float)


def parse_gate(text: str, dim: int, is_little_endian: bool, name: str) -> Any:
    """The unitary that `text` names, or the matrix in the file of that name.

    A gate such as cz@0.95 has white noise, down to that process fidelity.
    """
    if is_matrix_file(text):
        return read_matrix_file(text)
    text, noisy, fidelity = text.partition("@")
    if noisy:
        ket = parse_gate(text, dim, is_little_endian, name).T.ravel() / dim**0.5
        return Choi(
            dim * np.asarray(states.with_white_noise(ket, _numbers(fidelity, name)[0].real)), dim
        )
    if text.lower() in ("i", "id", "identity"):
        return np.eye(dim)
    gates = [_named_gate(word.strip().lower(), name) for word in re.split("[,⊗]", text)[:9]]
    if math.prod(map(len, gates)) != dim:
        raise InputError(
            f"{name}: {shortened(text)} acts on dimension {math.prod(map(len, gates))}, and "
            f"the inputs have {dim}. Name a gate for every qubit, as in h,i"
        )
    return functools.reduce(np.kron, map(reversed_qubits, gates) if is_little_endian else gates)


def reversed_qubits(unitary: np.ndarray) -> np.ndarray:
    order = np.arange(len(unitary)).reshape([2] * (len(unitary).bit_length() - 1)).T.ravel()
    return unitary[np.ix_(order, order)]


def _named_gate(word: str, name: str) -> np.ndarray:
    if word in FIXED_GATES:
        return FIXED_GATES[word]
    axis, rest = re.fullmatch("([a-z]*)(.*)", word, re.DOTALL).groups()  # pyright: ignore[reportOptionalMemberAccess]
    if axis in ROTATIONS and (degrees := _DEGREES.fullmatch(rest)):
        return np.asarray(gate(axis, math.radians(float(degrees[1] or degrees[2]))))
    if axis in ROTATIONS and (share := _OF_PI.fullmatch(rest)):
        angle = float(share[1] + (share[2] or "1")) * math.pi / int(share[3] or 1)
        return np.asarray(gate(axis, angle))
    raise InputError(
        f"{name}: these counts are of a channel, and {shortened(word)} is no gate. Expected "
        f"identity, {', '.join(FIXED_GATES)}; a rotation such as rx90 (degrees) or rx(pi/2); a "
        "product such as h,i; a noisy gate such as h@0.95; or a .json or .npy file of a unitary "
        "or a Choi matrix"
    )
