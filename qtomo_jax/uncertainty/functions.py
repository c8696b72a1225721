"""A user's function, as one of the matrix that is fitted."""

from collections.abc import Callable
from typing import Any

import jax

from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.data import Data
from qtomo_jax.runtime.tracing import Traced, trace_on_states
from qtomo_jax.states.convert import Rho


def traced_function(
    function: Any, data: Data, *, scalar: bool = False, name: str = "function"
) -> Traced:
    """The user's takes a density matrix, a Choi matrix or a detector's effects."""
    of_matrix = of_shown(function, data) if callable(function) else function
    return trace_on_states(name, of_matrix, data.measurement.dim, scalar=scalar)


def of_shown(function: Callable[[Any], Any], data: Data) -> Callable[[Rho], Any]:
    return jax.tree_util.Partial(_on_shown, function, unknown_of(data.measurement))


def _on_shown(function: Callable[[Any], Any], unknown: Unknown, rho: Rho) -> Any:
    return function(unknown.shown(rho))
