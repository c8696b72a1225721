"""What is reported about one data set."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Complex

from qtomo_jax.channels.libraries import Wires
from qtomo_jax.kinds.figures import FIGURES, Figure, users_figure


@dataclasses.dataclass(eq=False)
class Summary:
    """One data set's results, as plain values. They are the fields of `qtomo fit --json`.

    A figure that is undefined for this estimate is None, and so is a field that does not apply.

    Attributes:
        name: The data set's name.
        method: The estimator's name.
        status: How the fit ended, in the words of `Status`.
        message: The status with its cause.
        gap: The certified shortfall in log-likelihood.
        dims: The dimension of each subsystem. For a channel they are those of the output.
        likelihood: The name of the noise model.
        counts: The total of the counts.
        rate: The fitted rate of Poisson counts.
        rho: The density matrix, of shape (d, d).
        eigenvalues: Those of the fitted matrix, the largest first.
        as_measured: The state before its correction for the detectors' efficiency.
        metrics: For each figure of merit, its "value", "error", "interval" and "bias", and any
            "qualifier", such as "conditional on survival".
        error_method: How each error was found.
        confidence: The level of the intervals.
        unbiased_fidelity: For a pure target, the linear "value", its "error" and a "lower_bound".
        goodness: The test of the fit, with its "deviance", "degrees_of_freedom" and "p_value".
        notes: What was assumed in reading and in fitting.
        details: What the pictures need.
        warnings: Reasons not to take the results at face value.
        interval_method: How each interval was found.
        target: The name of what the fit was compared with.
        factor: The factor of a low-rank fit, of shape (d, rank).
        noise: The share of white noise in a low-rank fit.
        input_dims: The subsystems that are sent into a channel or a detector.
        choi: A channel's Choi matrix.
        target_choi: That of its target.
        diamond_distance: The "lower" and "upper" bound on the distance between those two.
        effects: A detector's effects, of shape (outcomes, d, d).
        effect_errors: The deviations of their real and imaginary parts.
        kind: What was fitted: "state", "channel", "detector", "mode", "gate set" or "generator".
        coordinates: Where it lies in a scan: the value of each thing that was swept, by its title.
        methods: A paragraph for a paper, which says how it and the rest of its batch were analysed.
        budget: A gate's error budget against its target, with the names of `channels.ErrorBudget`.
        budget_errors: One standard deviation of each of its numbers, where resamples were drawn.
        hamiltonian: That of a Lindblad fit, whose `eigenvalues` are its rates.
        jumps: Its jump operator for each rate.
        population_errors: For a mode, the deviation of each photon number's probability.

    >>> import qtomo_jax as qtomo
    >>> (summary,) = qtomo.analyse(qtomo.example(), seed=0, error_method="none")
    >>> round(summary.metrics["concurrence"]["value"], 2)
    0.92
    """

    name: str
    method: str
    status: str
    message: str
    gap: float | None
    dims: list[int]
    likelihood: str
    counts: float | None
    rate: float | None
    rho: Complex[np.ndarray, "d d"] | None
    eigenvalues: list[float]
    as_measured: Complex[np.ndarray, "d d"] | None
    metrics: dict[str, dict[str, Any]]
    error_method: str | None
    confidence: float
    unbiased_fidelity: dict[str, Any] | None
    goodness: dict[str, Any] | None
    notes: list[str]
    details: dict[str, Any] | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)
    interval_method: str | None = None
    target: str | None = None
    factor: Complex[np.ndarray, "d rank"] | None = None
    noise: float | None = None
    input_dims: list[int] | None = None
    choi: Complex[np.ndarray, "d_in*d_out d_in*d_out"] | None = None
    target_choi: Complex[np.ndarray, "d_in*d_out d_in*d_out"] | None = None
    diamond_distance: dict[str, float] | None = None
    effects: Complex[np.ndarray, "outcomes d d"] | None = None
    effect_errors: Complex[np.ndarray, "outcomes d d"] | None = None
    kind: str = ""
    coordinates: dict[str, float | str] | None = None
    methods: str | None = None
    budget: dict[str, Any] | None = None
    budget_errors: dict[str, Any] | None = None
    hamiltonian: Complex[np.ndarray, "d d"] | None = None
    jumps: Complex[np.ndarray, "rates d d"] | None = None
    population_errors: list[float] | None = None

    def __post_init__(self) -> None:
        if not self.kind:  # earlier releases did not say, and their fields tell
            of_inputs = "detector" if self.choi is None else "channel"
            self.kind = "state" if self.input_dims is None else of_inputs

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self.__post_init__()

    @property
    def subject(self) -> str:
        """The same as `kind`."""
        return self.kind

    @property
    def _wires(self) -> Wires | None:
        stored = (self.details or {}).get("wires")
        return stored and Wires(stored["qubits"], *(tuple(stored[x]) for x in Wires._fields[1:]))


def figure_of(summary: Summary, name: str) -> Figure:
    """The record of one of its figures."""
    is_users = name in (summary.details or {}).get("users_figures", ())
    figure = users_figure(name) if is_users or name not in FIGURES else FIGURES[name]
    if qualifier := summary.metrics.get(name, {}).get("qualifier"):
        return dataclasses.replace(figure, title=f"{figure.title} ({qualifier})")
    return figure


def finite(value: Any) -> Any:
    """Python numbers, with None for what is not finite."""
    array = np.asarray(value)
    return np.ma.masked_array(array, ~np.isfinite(array)).tolist()
