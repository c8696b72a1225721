"""States as they are named on a command line or in a config."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qtomo_jax import states
from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.io.numbers import parse_complex
from qtomo_jax.io.sources import read_json
from qtomo_jax.limits import check_qubits
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.states.convert import as_matrix, check_dim, single
from qtomo_jax.states.named import BELL_STATES

_GREEK = str.maketrans({"φ": "phi", "ψ": "psi", "−": "-"})


def parse_state(text: str, dims: Sequence[int], right: str = "-i", name: str = "state") -> Numeric:
    """The density matrix that `text` names, on subsystems of these dimensions."""
    wanted = f"that of the measurement; the state is {text!r}"
    if Path(text).suffix.lower() == ".json":
        state = _from_json(text)
    else:
        base, noisy, fidelity = text.partition("@")
        base, repeated, copies = base.partition("^")
        if repeated:
            count = whole_number(f"{name}: the power", _numbers(copies, name)[0].real)
            factor = _named(base.strip(), dims[: max(1, len(dims) // count)], right, name)
            state = states.product(*[factor] * check_qubits(count, name))
        else:
            state = _named(base.strip(), dims, right, name)
        if noisy:
            state = states.with_white_noise(state, _numbers(fidelity, name)[0].real)
    matrix = single(as_matrix(state, name, positive=True), name)
    check_dim(matrix, math.prod(dims), name, wanted)
    return matrix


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
        "such as HV or 0+, amplitudes such as 1,0,0,1i, bloch:x,y,z, or a .json file"
    )


def _numbers(text: str, name: str) -> Numeric:
    parts = [part.partition("/") for part in text.strip("[]() ").split(",")]
    numbers = np.array(
        [[parse_complex(above), parse_complex(below or "1")] for above, _, below in parts]
    )
    if numbers.dtype == object or not numbers[:, 1].all():
        raise InputError(f"{name}: expected numbers separated by commas, got {text!r}")
    return numbers[:, 0] / numbers[:, 1]


def _from_json(path: str) -> Any:
    """A nested list, {"re": …, "im": …}, or the output of `qtomo fit --json` for one data set."""
    value = read_json(path)
    try:
        if "results" in value:
            (result,) = value["results"]
            value = result["rho"]
        if isinstance(value, dict):
            return np.array(value["re"], float) + 1j * np.array(value.get("im", 0), float)
        return np.vectorize(lambda entry: parse_complex(str(entry)) or complex(entry))(
            np.array(value, object)
        )
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(
            f'{path}: expected one state in JSON, as a list or as {{"re": …, "im": …}}'
        ) from None
