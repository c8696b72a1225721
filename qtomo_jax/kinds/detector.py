"""The tomography of detectors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qtomo_jax.kinds.base import (
    Example,
    Kind,
    Panel,
    Rows,
    letters_of,
    matrix_panels,
    matrix_tables,
    system,
)
from qtomo_jax.kinds.figures import Figure, add_figures
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.measurements.inputs import standard_inputs
from qtomo_jax.measurements.processes import detector
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.data import Data
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.hermitian import inner
from qtomo_jax.states.stokes import PAULIS

# How many outcomes have figures of their own, and how many are drawn.
_MOST_OUTCOMES, _MOST_DRAWN = 8, 4


class DetectorKind(Kind):
    name = "detector"
    tables_have_errors = True
    matrix = "Each effect", "effects"
    spectrum = "eigenvalues of the effects"

    def examples(self) -> dict[str, Example]:
        return {"detector": lambda _: detector(standard_inputs(1))}

    def fields(self, data: Data, fit: Estimate, target: Numeric) -> dict[str, Any]:
        effects = unknown_of(data.measurement).shown(np.asarray(fit.rho))
        values = np.sort(np.linalg.eigvalsh(effects), None)[::-1]
        return {"effects": effects, "eigenvalues": values.tolist()}

    def resampled_fields(
        self, unknown: Unknown, target: Numeric, deviations: Callable[..., np.ndarray]
    ) -> dict[str, np.ndarray]:
        return {"effect_errors": deviations(unknown.of_fitted(jnp.asarray))}

    def describe(self, dims: Sequence[int], input_dims: Sequence[int] | None) -> str:
        return f"a detector on {system(dims)}"

    def tables(self, summary: Summary) -> list[Rows]:
        named, errors = {}, summary.effect_errors
        for outcome, effect in enumerate(np.asarray(summary.effects)):
            named[f"E{outcome}"] = effect
            named[f"± E{outcome}"] = None if errors is None else errors[outcome]
        return matrix_tables(named, summary.dims, letters_of(summary))

    def panels(self, summary: Summary) -> list[Panel]:
        effects = enumerate(np.asarray(summary.effects)[:_MOST_DRAWN])
        pairs = (matrix_panels(f"E{k}", x, summary.dims, letters_of(summary)) for k, x in effects)
        return [panel for pair in pairs for panel in pair]


def _readout_fidelity(effects: Complex[Array, "outcomes d d"]) -> Float[Array, ""]:
    return jnp.einsum("kkk->", effects).real / len(effects)


def _overlap(effects: Complex[Array, "outcomes d d"], outcome: int, pauli: int) -> Float[Array, ""]:
    operator = PAULIS[pauli] if pauli else np.eye(effects.shape[-1])
    return inner(effects[outcome], jnp.asarray(operator))


def _effect_figure(outcome: int, pauli: int) -> Figure:
    """The trace of one effect, or for a qubit that of its product with X, Y or Z."""

    def applies(unknown: Unknown, _: Any) -> bool:
        (count,) = unknown.dims
        # Of two effects, the second follows from the first.
        return outcome < (1 if count == 2 else count) and (not pauli or unknown.inputs == 2)

    return Figure(
        f"effect_{outcome}_{'ixyz'[pauli]}",
        _overlap,
        ("detector",),
        (-1, 1) if pauli else lambda dims: (0, math.prod(dims)),
        "linear",
        title=f"tr E{outcome}" + f"·{'IXYZ'[pauli]}" * bool(pauli),
        applies=applies,
        arguments=lambda *_: (outcome, pauli),
        is_headline=outcome == 0,
    )


add_figures(
    Figure(
        "readout_fidelity",
        _readout_fidelity,
        ("detector",),
        (0, 1),
        "linear",
        applies=lambda unknown, _: unknown.dims == (unknown.inputs,),
        is_headline=True,
    ),
    *(_effect_figure(outcome, pauli) for outcome in range(_MOST_OUTCOMES) for pauli in range(4)),
)
