"""The figures of merit that are reported for a state."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax import metrics
from qtomo_jax.states.bloch import bloch_vector
from qtomo_jax.states.convert import Rho

TITLES = {
    "fidelity": "fidelity",
    "trace_distance": "trace distance",
    "purity": "purity",
    "linear_entropy": "linear entropy",
    "entropy": "entropy (bits)",
    "concurrence": "concurrence",
    "tangle": "tangle",
    "entanglement_of_formation": "entanglement of formation",
    "negativity": "negativity",
    "x": "⟨X⟩",
    "y": "⟨Y⟩",
    "z": "⟨Z⟩",
}


class Merit(eqx.Module):
    """Every figure that applies to these subsystems, as one vector in the order of `names`."""

    dims: tuple[int, ...] = eqx.field(static=True)
    target: Rho | None = None

    @property
    def names(self) -> list[str]:
        names = [] if self.target is None else ["fidelity", "trace_distance"]
        names += ["purity", "linear_entropy", "entropy"]
        if self.dims == (2, 2):
            names += ["concurrence", "tangle", "entanglement_of_formation"]
        return (
            [*names, "negativity"]
            if len(self.dims) > 1
            else names + list("xyz") * (self.dims == (2,))
        )

    def __call__(self, rho: Rho) -> Float[Array, "*batch figures"]:
        arguments = {
            "fidelity": (self.target,),
            "trace_distance": (self.target,),
            "negativity": (None, self.dims),
        }
        figures = [
            bloch_vector(rho)[..., "xyz".index(name)]
            if name in "xyz"
            else getattr(metrics, name)(rho, *arguments.get(name, ()))
            for name in self.names
        ]
        return jnp.stack(figures, axis=-1)
