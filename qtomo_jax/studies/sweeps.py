"""Several estimators' errors against the number of shots."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from qtomo_jax.design.averages import average_bound
from qtomo_jax.design.ensembles import DEFAULT_SAMPLES
from qtomo_jax.design.questions import Loss
from qtomo_jax.design.risks import MOST_FAILURES
from qtomo_jax.errors import InputError, warn, whole_number
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.catalogue import named_estimator
from qtomo_jax.estimators.estimate import check_estimator
from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.measurements.base import Measurement, built_in, unknown_of
from qtomo_jax.model.data import Data
from qtomo_jax.numerics.arrays import check_key
from qtomo_jax.numerics.formatting import data_frame
from qtomo_jax.priors.base import Prior
from qtomo_jax.report.results import picture_kind
from qtomo_jax.report.text import render_sheet
from qtomo_jax.runtime.progress import progress
from qtomo_jax.states.convert import State, single
from qtomo_jax.storage.atomic import write_atomically
from qtomo_jax.storage.files import FilePath
from qtomo_jax.studies.accuracy import Accuracy
from qtomo_jax.studies.performance import Performance, method_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

RMS_ERROR = "Rms error, the root of the mean of ½ tr(estimate − state)²"
BOUND = "Cramér-Rao bound"
# Operations in the Fisher matrices of one bound: some seconds.
_MOST_BOUND_WORK = 1e11


class Point(NamedTuple):
    """One estimator at one state and one number of shots."""

    estimator: str
    state: str
    shots: int
    risk: float
    risk_error: float
    failure_rate: float
    runs: int | None

    @classmethod
    def of(cls, estimator: str, state: str, shots: int, found: Performance, index: Any) -> "Point":
        risk, error, failures = (
            float(np.asarray(x)[index]) for x in (found.risk, found.risk_error, found.failure_rate)
        )
        return cls(estimator, state, shots, risk, error, failures, found.runs)

    def error(self, rms: bool = True) -> tuple[float, float]:
        """The risk or its root, and its standard error. Both are NaN if many fits failed."""
        if self.failure_rate > MOST_FAILURES:
            return np.nan, np.nan
        if not rms:
            return self.risk, self.risk_error
        return self.risk**0.5, self.risk_error / (2 * self.risk**0.5 or 1)

    def cell(self, rms: bool = True) -> tuple[float | str, float | None]:
        """What a table shows, and the standard error to print beside it."""
        if self.failure_rate > MOST_FAILURES:
            return f"{self.failure_rate:.1%} fail", None
        value, error = self.error(rms)
        return value, error if self.runs else None


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """The errors that `sweep` found. It prints as a table.

    Attributes:
        points: One named tuple for each estimator, state and number of shots, with those three, the
            `risk` (the mean loss), its standard error `risk_error`, the `failure_rate`, and the
            number of simulated `runs`, which is None if every outcome was enumerated.
        rms: Whether the loss is the default one, so that the table and the plot show the root of
            the risk. Otherwise they show the risk.
        bounds: A point for each state and number of shots, whose `risk` is the Cramér-Rao bound. A
            biased estimator may beat it, as any physical one does near the boundary. There is none
            if the measurement is incomplete, the loss is not smooth, or the system is large.

    >>> import jax, qtomo_jax as qtomo
    >>> found = qtomo.studies.sweep(
    ...     jax.random.key(0),
    ...     qtomo.measurements.pauli(1),
    ...     states={"up": [1, 0]},
    ...     shots=[2, 8],
    ...     estimators={"linear": qtomo.LinearInversion()},
    ... )
    >>> [round(point.risk, 4) for point in found.points]
    [0.25, 0.0625]
    """

    points: tuple[Point, ...]
    rms: bool = True
    bounds: tuple[Point, ...] = ()

    def __repr__(self) -> str:
        return render_sheet(sweep_sheets(self)[0])

    def to_pandas(self) -> "DataFrame":
        """The sweep as a table. It needs pandas.

        Returns:
            One row for each point, with its `estimator`, `state` and `shots`; the `error` that the
            table and the plot show, and its `standard_error`; the `risk`, `risk_error` and
            `failure_rate`; and the `method`, "enumerated" or "simulated"; and the `bound` on the
            error. `error` is NaN where more than 1% of the fits failed. `sweep` has an example.
        """
        tidy = sweep_sheets(self)[1]
        names = ["bound" if x == BOUND else x.replace(" ", "_") for x in tidy.columns]
        return data_frame([dict(zip(names, row, strict=True)) for row in tidy.rows])

    def plot(self, path: FilePath | None = None) -> "list[Axes]":
        """Draw the error against the shots, with a band of one standard error, and the bound.

        Args:
            path: A .png, .pdf or .svg file to write. Without one, the figure is pyplot's to show.

        Returns:
            The matplotlib axes, one for each state. `sweep` has an example.
        """
        from qtomo_jax.plot.charts import draw_sheet
        from qtomo_jax.plot.style import image, with_fonts

        sheet = sweep_sheets(self)[1]
        if path is None:
            from matplotlib import pyplot

            return with_fonts(draw_sheet(sheet, pyplot.figure(layout="constrained"))).axes
        write_atomically(path, image(figure := draw_sheet(sheet), picture_kind(path)))
        return figure.axes


def sweep(
    key: PRNGKeyArray,
    measurement: Measurement,
    states: Mapping[str, State | Prior | str] | Sequence[str] | str,
    shots: Sequence[int] | int,
    estimators: Mapping[str, Estimator | str] | Sequence[Estimator | str] = ("mle",),
    *,
    runs: int | None = None,
    loss: Loss | None = None,
) -> Sweep:
    """Benchmark estimators: the error of each, at each state and each number of shots.

    Where the possible data sets are few enough, all are fitted and the error is exact. Elsewhere
    runs are simulated, and every estimator gets the same counts.

    Args:
        key: A PRNG key.
        measurement: Of a state, a channel or a detector.
        states: A dictionary from a name to a state or a channel, or to a prior to average over. Or
            a list of them as `qtomo fit --target` spells them, such as "ghz@0.9" or "cz@0.95".
        shots: The numbers of shots to try. Every setting gets that many.
        estimators: A list, or a dictionary from a name to an estimator. The names that
            `qtomo fit --method` takes, such as "linear", serve as estimators.
        runs: How many runs to simulate for each point. By default 2,000, and none if the outcomes
            can be enumerated.
        loss: A traceable function (estimate, state), whose mean is then the error. By default the
            error is the root of the mean of ½ tr(estimate − state)².

    Returns:
        A `Sweep`, which prints as a table and has the methods `plot` and `to_pandas`.

    >>> import jax
    >>> import qtomo_jax as qtomo
    >>> found = sweep(jax.random.key(0), qtomo.measurements.pauli(1), ["0"], [2, 8], ["linear"])
    >>> found.to_pandas()[["shots", "error", "method"]].round(3).values.tolist()
    [[2, 0.5, 'enumerated'], [8, 0.25, 'enumerated']]
    >>> found.plot()[0].get_ylabel()
    'rms error'
    """
    key, blank = check_key(key), Data(measurement, np.ones(built_in(measurement).shape))
    truths = {
        name: truth_of(blank.measurement, x, f"states[{name!r}]")
        for name, x in _named("states", states).items()
    }
    methods = {
        name: check_estimator(named_estimator(x) if isinstance(x, str) else x, blank)
        for name, x in _named("estimators", estimators).items()
    }
    totals, points = shots_to_sweep(shots), []
    with progress("Sweep", len(methods) * len(totals) * len(truths)) as advance:
        for title, estimator in methods.items():
            for total in totals:
                study = Accuracy(measurement, total, estimator, key=key, runs=runs)
                for name, truth in truths.items():
                    found = (study.average if isinstance(truth, Prior) else study.at)(truth, loss)  # pyright: ignore[reportArgumentType]
                    points.append(Point.of(title, name, total, found, ()))
                    advance(1)
    if undefined := dict.fromkeys(
        x.estimator for x in points if np.isnan(x.risk) and x.failure_rate < 1
    ):
        warn(
            f"the loss is NaN for some estimates of {', '.join(undefined)}, and so is its mean. A "
            "matrix that is not positive, for example, has no fidelity to a mixed state"
        )
    bounds = bound_points(key, blank.measurement, truths, totals, loss)
    return Sweep(tuple(points), loss is None, bounds)


def bound_points(
    key: PRNGKeyArray,
    measurement: Measurement,
    truths: Mapping[str, Any],
    totals: Sequence[int],
    loss: Loss | None = None,
) -> tuple[Point, ...]:
    """The bound on the risk at each truth that has one, for so many shots of each setting."""
    points, work = [], math.prod(measurement.shape) * measurement.dim**4
    for name, truth in truths.items():
        if work * (DEFAULT_SAMPLES if isinstance(truth, Prior) else 1) > _MOST_BOUND_WORK:
            continue
        try:
            bound = float(average_bound(measurement, over=truth, key=key, loss=loss))
        except (ValueError, NotImplementedError):  # our own refusal, or a loss with no Hessian
            continue
        bound /= measurement.shape[0] * (2 if loss is None else 1)
        points += [Point(BOUND, name, total, bound / total, 0, 0, None) for total in totals]
    return tuple(points)


def shots_to_sweep(shots: Any) -> list[int]:
    listed = np.asarray(shots, object)
    if listed.ndim > 1 or not listed.size:
        raise InputError(f"shots: expected a list of numbers, got the shape {listed.shape}")
    return sorted({whole_number("shots", x) for x in listed.ravel()})


def sweep_sheets(found: Sweep) -> list[Sheet]:
    """The table to print, and the tidy one with its chart."""
    points, rms = found.points, found.rms
    states = list(dict.fromkeys(x.state for x in points))
    groups: dict[tuple[str, int], dict[str, Point]] = {}
    for point in (*points, *found.bounds):
        groups.setdefault((point.estimator, point.shots), {})[point.state] = point
    rows, errors = [], []
    for label, group in groups.items():
        cells = [group[x].cell(rms) if x in group else (None, None) for x in states]
        rows.append([*label, *(value for value, _ in cells)])
        errors.append([None, None, *(error for _, error in cells)])
    bounds = {x[1:3]: x.error(rms)[0] for x in found.bounds}
    tidy = [
        [*x[:3], *x.error(rms), *x[3:6], "simulated" if x.runs else "enumerated"] for x in points
    ]
    tidy = [[*row, bounds.get(tuple(row[1:3]), np.nan)] for row in tidy]
    columns = ["estimator", "state", "shots", "error", "standard error"]
    columns += ["risk", "risk error", "failure rate", "method", BOUND]
    quantity, label = (RMS_ERROR, "rms error") if rms else ("Mean loss", "mean loss")
    title = f"{quantity}, against the shots of each setting. {methods_of(points)}"
    title += " The bound is for unbiased estimators." * bool(bounds)
    chart = Chart("shots", ["error"], "estimator", log="xy", label=label, error="standard error")
    chart.log = "xy" if all(x.risk != 0 for x in points) else "x"  # zero has no logarithm
    chart.panel, chart.guides = "state", [BOUND] * bool(bounds)
    return [
        Sheet("accuracy", title, ["estimator", "shots", *states], rows, errors=errors),
        Sheet("sweep", title, columns, tidy, chart, printed=False),
    ]


def methods_of(points: Sequence[Point]) -> str:
    """A sentence on how the figures were found."""
    runs = max(x.runs or 0 for x in points)
    if not runs:
        return "Exact: all outcomes were enumerated."
    if all(x.runs for x in points):
        return f"From {method_of(runs)}, with standard errors."
    return f"Where a standard error is given, from {method_of(runs)}; otherwise enumerated exactly."


def _named(argument: str, given: Any) -> dict[str, Any]:
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, type):
            raise InputError(f"{argument}: expected an instance; write {each.__name__}()")
    if isinstance(given, str | Estimator | Prior):
        given = [given]
    if isinstance(given, list | tuple) and all(
        isinstance(x, str | Estimator | Prior) for x in given
    ):
        names = [x if isinstance(x, str) else type(x).__name__ for x in given]
        if len(set(names)) < len(names):
            raise InputError(f"{argument}: two have the same name; name them in a dictionary")
        given = dict(zip(names, given, strict=True))
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'{argument}: expected one or more in a dictionary, as in {{"mine": …}}')
    return {str(name): value for name, value in given.items()}


def truth_of(measurement: Measurement, given: Any, name: str) -> Any:
    """A prior, or one state, channel or detector as a user would give it."""
    if isinstance(given, Prior):
        return given
    unknown = unknown_of(measurement)
    if isinstance(given, str):
        return KINDS[unknown.kind].target(measurement, given, name, right="-i", as_factor=False)
    return unknown.shown(single(unknown.checked(given, name, positive=True), name))
