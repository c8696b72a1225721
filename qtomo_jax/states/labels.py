"""The one-qubit kets that letters stand for."""

import numpy as np
from jaxtyping import Complex

from qtomo_jax.errors import InputError, one_of

POLARISATIONS = "HVDARL"
HANDEDNESS = {"-i": "R = (1, −i)/√2", "+i": "R = (1, +i)/√2"}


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
