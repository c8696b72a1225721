"""Which circuits to run, and what they would give."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qtomo_jax.channels.convert import (
    Channel,
    Choi,
    as_choi,
    check_completely_positive,
    is_trace_preserving,
)
from qtomo_jax.channels.other_forms import ptm_of_choi
from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.gate_sets.counts import Counts, checked_circuits
from qtomo_jax.gate_sets.notation import LONGEST, parse
from qtomo_jax.gate_sets.products import Products, products_of
from qtomo_jax.measurements.unknowns import UnknownDetector
from qtomo_jax.numerics.arrays import check_key
from qtomo_jax.numerics.binomial import multinomial
from qtomo_jax.parametric.operations import Operations, components
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.convert import State, measurable, single

# Those of Blume-Kohout et al. 2017, whose germs amplify every error of these three gates.
_FIDUCIALS = "", "x", "y", "xx", "xxx", "yyy"
_GERMS = "x", "y", "i", "xy", "xyi", "xiy", "xii", "yii", "xxiy", "xyyi", "xxyxyy"
_LONGEST_REPEATED = 16  # beyond this many gates, no two circuits are the same


def circuits(max_length: int = 64, names: Sequence[str] = ("Gx", "Gy", "Gi")) -> list[str]:
    """The circuits of gate set tomography on one qubit (Blume-Kohout et al. 2017).

    Each repeats a short germ between a preparation and a measurement, to the lengths 1, 2, 4, ….
    The error of a rotation angle falls as one over the longest, until decoherence sets in.

    Args:
        max_length: The most gates in a repeated germ.
        names: What you call the rotations by π/2 about X and about Y, and the idle. Leave out the
            third if there is no idle.

    Returns:
        The circuits as text, with the first gate on the left.

    >>> found = circuits(16, ["Gx", "Gy"])
    >>> found[0], found[-2]
    ('{}', 'GyGyGy(GxGxGy)^5GxGxGx')
    """
    if (longest := whole_number("max_length", max_length)) > LONGEST // 2:
        raise InputError(f"max_length: {longest:,} is beyond the limit of {LONGEST // 2:,}")
    texts = checked_circuits(names)
    if not 2 <= len(set(texts)) == len(texts) <= 3 or any(parse(x).word != (x,) for x in texts):
        raise InputError(f'names: expected two or three gates, such as ("Gx", "Gy"); got {names!r}')
    spelling = str.maketrans(dict(zip("xyi", texts, strict=False)))
    germs = [x for x in _GERMS if len(texts) == 3 or "i" not in x] + ["xxy"] * (len(texts) == 2)
    lengths = [2**k for k in range(longest.bit_length())] + [longest]
    middles = [("", 0)] + [(x, size // len(x)) for size in lengths for x in germs if size >= len(x)]
    found: dict[Any, str] = {}
    for (germ, power), first, last in itertools.product(middles, _FIDUCIALS, _FIDUCIALS):
        text = f"{first}{f'({germ})' * (power > 0)}{f'^{power}' * (power > 1)}{last}"
        is_short = len(germ) * power <= _LONGEST_REPEATED
        found.setdefault(first + germ * power + last if is_short else text, text)
    return [x.translate(spelling) or "{}" for x in found.values()]


@full_precision
def simulate(
    key: PRNGKeyArray,
    gates: Mapping[str, Channel],
    circuits: Sequence[str],
    shots: int,
    *,
    state: State | None = None,
    effects: ArrayLike | list | None = None,
) -> Counts:
    """Draw the counts of circuits on one or two qubits.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        gates: For each name in the circuits, a unitary or a channel on all the qubits.
        circuits: As text, such as `circuits` gives.
        shots: Of each circuit.
        state: What is prepared; by default |0…0⟩.
        effects: Of the measurement, of shape (outcomes, d, d); by default a perfect one along Z.

    Returns:
        `Counts`, ready for `fit` and `write`.

    >>> import jax, qtomo_jax as qtomo
    >>> gates = {"Gx": qtomo.channels.gate("rx", np.pi / 2)}
    >>> simulate(jax.random.key(0), gates, ["{}", "(Gx)^2"], 100).counts.tolist()
    [[100.0, 0.0], [0.0, 100.0]]
    """
    names, products = products_of(texts := checked_circuits(circuits))
    if not names or not isinstance(gates, Mapping) or not set(names) <= set(gates):
        raise InputError(f"gates: expected a dict with a channel for each of {list(names)}")
    known = [as_choi(gates[x], f"gates[{x!r}]") for x in names if not is_traced(gates[x])]
    dim = (known or [as_choi(gates[names[0]], "gates")])[0].inputs
    if dim not in (2, 4):
        raise InputError(f"gates: expected channels on one or two qubits, got dimension {dim}")
    matrices = [transfer_matrix(gates[x], dim, f"gates[{x!r}]") for x in names]
    ideal = ideal_operations(namespace(matrices).stack(matrices))
    if state is not None:
        rho = single(measurable(state, dim, "state", positive=True), "state")
        ideal = ideal._replace(states=components(rho)[None])
    if effects is not None:
        detector = UnknownDetector((dim,), (dim,))
        checked = detector.shown(
            single(detector.checked(effects, "effects", positive=True), "effects")
        )
        ideal = ideal._replace(effects=components(checked)[None] / dim)
    return Counts(
        texts, _drawn(check_key(key), products, ideal, float(whole_number("shots", shots)))
    )


@compiled
def _drawn(key: PRNGKeyArray, products: Products, operations: Operations, shots: float) -> Array:
    chances = products.probabilities(operations).clip(0)
    return multinomial(key, jnp.full(len(chances), shots), chances)


def transfer_matrix(channel: Any, dim: int, name: str) -> Any:
    """Of one completely positive channel that keeps the trace."""
    choi: Choi = as_choi(channel, name, sizes=(dim, dim))
    check_completely_positive(choi, name)
    if choi.matrix.ndim > 2 or not (is_traced(choi) or is_trace_preserving(choi)):
        raise InputError(f"{name}: expected one channel that loses nothing")
    return ptm_of_choi(*choi)


def ideal_operations(gates: Any) -> Operations:
    """With the state |0…0⟩, and a measurement along Z."""
    dim = round(gates.shape[-1] ** 0.5)
    projectors = components(np.eye(dim)[:, :, None] * np.eye(dim)[:, None])
    return Operations(gates, projectors[:1], projectors[None] / dim)
