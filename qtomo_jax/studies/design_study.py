"""The `design` study: the best weights of one measurement, at a state and on average."""

import numpy as np

from qtomo_jax import design
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.io.tables.plans import Plan, setting_columns
from qtomo_jax.io.targets import parse_state
from qtomo_jax.measurements.notation import parse_measurement
from qtomo_jax.studies.config import Study
from qtomo_jax.studies.work import Work

_NEGLIGIBLE = 1e-3


class Config(Study):
    measurement: str
    state: str
    method: str = "fisher"

    def run(self, work: Work) -> list[Sheet]:
        measurement = parse_measurement(self.measurement)
        state = parse_state(self.state, measurement.dims)
        designs = {
            f"Optimal for {self.state}": design.optimal(measurement, state),
            f"Average, by the {self.method}": design.average(measurement, method=self.method),
        }
        header, settings = setting_columns(Plan(measurement, name=self.measurement))
        rows, summary = [], []
        for name, found in designs.items():
            weights = np.asarray(found.weights)
            rows += [[name, *cells, x] for cells, x in zip(settings, weights, strict=True)]
            used = int((weights > _NEGLIGIBLE).sum())
            summary.append([name, used, found.bound, found.uniform_bound, f"{found.gap:.1g}"])
        chart = Chart(header[0], ["weight"], "design", "points")
        if len(header) == 2:
            chart = Chart(header[0], ["weight"], header[1], "map", panel="design")
        columns = ["design", "settings used", "bound", "at even weights", "gap"]
        return [
            Sheet("designs", f"Designs for {self.measurement}", columns, summary),
            Sheet(
                "weights",
                "Shares of the shots",
                ["design", *header, "weight"],
                rows,
                chart,
                printed=False,
            ),
        ]
