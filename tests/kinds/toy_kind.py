"""A whole kind in one module: a spin, whose levels run from m = j down to −j."""

import numpy as np

from qtomo_jax.kinds.base import Panel
from qtomo_jax.kinds.figures import Figure, add_figures
from qtomo_jax.kinds.state import StateKind
from qtomo_jax.measurements.base import Wrapper
from qtomo_jax.measurements.unknowns import Unknown


class UnknownSpin(Unknown):
    kind = "spin"


class OfSpin(Wrapper):
    """Any measurement, taken as one of a spin."""

    def unknown(self):
        return UnknownSpin((self.dim,))

    def to_linear_map(self):
        return self.ideal.to_linear_map()


def projections(levels):
    return (levels - 1) / 2 - np.arange(levels)


def mean_projection(rho):
    return projections(len(rho)) @ rho.diagonal().real


class SpinKind(StateKind):
    name = "spin"
    file_format = 2
    conventions = ("The first level has m = j.",)

    def target(self, measurement, given, name, **options):
        if isinstance(given, str) and given == "stretched":
            given = np.eye(measurement.dim)[0]
        return super().target(measurement, given, name, **options)

    def examples(self):
        return {"spin": OfSpin}

    def describe(self, dims, input_dims):
        return f"a spin {dims[0] - 1}/2"

    def tables(self, summary):
        rows = zip(projections(*summary.dims), summary.rho.diagonal().real, strict=True)
        return [[["m", "population"], *([f"{m:+}", f"{p:.2f}"] for m, p in rows)]]

    def panels(self, summary):
        bars = projections(*summary.dims), summary.rho.diagonal().real
        return [Panel(lambda ax: ax.bar(*bars, label="levels")), *super().panels(summary)]


add_figures(
    Figure(
        "mean_projection",
        mean_projection,
        ("spin",),
        lambda dims: ((1 - dims[0]) / 2, (dims[0] - 1) / 2),
        "linear",
        title="⟨Jz⟩",
    )
)
