"""A gate's error budget, as a summary holds it and shows it."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.channels.budget import budget_of, kept_levels, largest, string_names, without_leakage
from qtomo_jax.channels.convert import Choi
from qtomo_jax.channels.metrics import is_gate
from qtomo_jax.kinds.base import Rows
from qtomo_jax.kinds.summary import Summary, finite
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.formatting import with_error
from qtomo_jax.states.convert import Rho

_PARTS = "infidelity", "coherent", "incoherent", "loss", "leakage"


class Budget(eqx.Module):
    """Every number of the budget of one fitted matrix, as a vector."""

    unknown: Unknown = eqx.field(static=True)
    gate: Numeric

    @classmethod
    def of(cls, unknown: Unknown, target: Numeric) -> "Budget | None":
        """None unless the target is a gate on the input's levels."""
        leaks = kept_levels(unknown.input_dims, unknown.dims) is not None
        if target is None or not (leaks or unknown.inputs == math.prod(unknown.dims)):
            return None
        gate = without_leakage(Choi(target, unknown.inputs), unknown.input_dims, unknown.dims)
        return cls(unknown, gate.matrix) if np.any(gate.matrix) and is_gate(gate) else None

    def __call__(self, rho: Rho) -> Float[Array, " numbers"]:
        whole = Choi((unknown := self.unknown).shown(rho), unknown.inputs)
        kept = without_leakage(whole, unknown.input_dims, unknown.dims)
        found = budget_of(kept.matrix, self.gate, whole.matrix)
        parts = [getattr(found, name) for name in _PARTS]
        if self._strings():
            sorts: Any = found.hamiltonian, found.stochastic
            parts += [found.z_fidelity, *(x[name] for x in sorts for name in self._strings())]
            # An angle's own scatter would be wrong near ±π.
            parts += [jnp.cos(found.z_angles), jnp.sin(found.z_angles)]  # pyright: ignore[reportArgumentType]
        return jnp.hstack(parts)

    def _strings(self) -> list[str]:
        return string_names(self.unknown.inputs) if set(self.unknown.input_dims) == {2} else []

    def stored(self, vector: np.ndarray, *, are_errors: bool = False) -> dict[str, Any]:
        """With the names of `ErrorBudget`. A loss or a leakage that was not measured is None."""
        found: dict[str, Any] = dict(zip(_PARTS, finite(vector), strict=False))
        if not self.unknown.lost_levels:
            found["loss"] = None
        if self.unknown.inputs == math.prod(self.unknown.dims):
            found["leakage"] = None
        if strings := self._strings():
            fidelity, terms, circle = np.split(vector[len(_PARTS) :], [1, 1 + 2 * len(strings)])
            for name, row in zip(("hamiltonian", "stochastic"), terms.reshape(2, -1), strict=True):
                found[name] = dict(zip(strings, finite(row), strict=True))
            angles = (np.hypot if are_errors else np.arctan2)(*circle.reshape(2, -1)[::-1])
            found |= {"z_fidelity": finite(fidelity[0]), "z_angles": finite(angles)}
        return found


def budget_rows(summary: Summary) -> Rows:
    """A header, the parts, and the largest terms."""
    budget, errors = summary.budget or {}, summary.budget_errors or {}

    def cell(value: float | None, error: float | None) -> str:
        return (
            "undefined" if value is None else with_error(value, np.nan if error is None else error)
        )

    rows = [["error budget", "value"]]
    kept = ", if kept" * bool(budget.get("loss") is not None or budget.get("leakage") is not None)
    for name in ("incoherent", "coherent"):
        rows.append([f"{name} infidelity{kept}", cell(budget[name], errors.get(name))])
    if noise := sum(x**2 for x in errors.get("hamiltonian", {}).values() if x):
        rows.append(["  shot noise adds up to about", f"{noise:.1g}"])
    if "z_fidelity" in budget and "z_fidelity" not in summary.metrics:
        fidelity = cell(budget["z_fidelity"], errors.get("z_fidelity"))
        rows.append([f"fidelity up to Z rotations{kept}", fidelity])
    for sort, title in ("hamiltonian", "Hamiltonian"), ("stochastic", "stochastic"):
        if None in (terms := budget.get(sort, {})).values():
            rows.append([f"{title} terms", "none, so far from the target"])
            continue
        for name in largest(terms)[:3]:
            rows.append([f"{title} {name}", cell(terms[name], errors.get(sort, {}).get(name))])
    angles = budget.get("z_angles", ())
    for i, (angle, error) in enumerate(
        zip(angles, errors.get("z_angles", [None] * 4), strict=False)
    ):
        string = "I" * i + "Z" + "I" * (len(angles) - 1 - i)
        rows.append([f"rotation about {string} (rad)", cell(angle, error)])
    return rows
