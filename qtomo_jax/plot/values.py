"""Pictures that hold a fit against its data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.estimators.residuals import standardised
from qtomo_jax.measurements.base import check_of_states, setting_labels
from qtomo_jax.model.data import Data, check_one_data_set, state_for
from qtomo_jax.model.likelihood import log_likelihood
from qtomo_jax.plot.style import (
    COLOURS,
    GREY,
    NEGATIVE,
    POSITIVE,
    axes,
    finish,
    one_state,
    sparse_ticks,
)
from qtomo_jax.states.convert import State
from qtomo_jax.uncertainty.bounds import expectations

_MOST_POINTS = 20_000


def pauli_expectations(rho: State, ax: Axes | None = None, *, data: Data | None = None) -> Axes:
    """A state's Pauli expectations as bars: all of them up to two qubits, then the 31 largest.

    Args:
        rho: One state: a ket, a density matrix or an estimate.
        ax: The matplotlib axes to draw on; new ones by default.
        data: One data set. Points then give each value's unbiased estimate and its standard error.

    Returns:
        The axes.

    >>> import qtomo_jax as qtomo
    >>> from matplotlib.figure import Figure
    >>> len(qtomo.plot.pauli_expectations(qtomo.states.bell(), Figure().add_subplot()).patches)
    15
    """
    rho = one_state(rho) if data is None else _for_one_data_set(data, rho)
    if data is not None:
        check_of_states(data.measurement, "pauli_expectations")
    return draw_expectations(axes(ax), **expectations(rho, data))


def residuals(rho: State, ax: Axes | None = None, *, data: Data) -> Axes:
    """The residual (count − mean)/deviation of every count. Shot noise keeps 95% in the grey band.

    Args:
        rho: The fit, or any one state that predicts the means. A fit follows the counts, so its
            residuals have smaller deviations. A bare matrix counts as one if it is the most likely.
        ax: The matplotlib axes to draw on; new ones by default.
        data: One data set.

    Returns:
        The axes.

    >>> import qtomo_jax as qtomo
    >>> from matplotlib.figure import Figure
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> qtomo.plot.residuals(qtomo.estimate(data), Figure().add_subplot(), data=data).get_xlabel()
    'setting'
    """
    matrix = _for_one_data_set(data, rho)
    values = standardised(data, matrix, hasattr(rho, "status") or _is_most_likely(data, rho))
    return draw_residuals(axes(ax), setting_labels(data.measurement), np.asarray(values))


def draw_expectations(
    ax: Axes, labels: Sequence[str], fitted: Any, value: Any = None, error: Any = None
) -> Axes:
    places = np.arange(len(labels))
    ax.bar(places, fitted, 0.7, color=COLOURS[5], label="state")
    if value is not None:
        points = np.array([value, error], float)
        ax.errorbar(
            places,
            *points,
            fmt="o",
            color="black",
            markersize=2.5,
            capsize=2,
            linewidth=1,
            label="data",
        )
        ax.legend(
            frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98)
        )
    ax.axhline(0, color=GREY, linewidth=0.7)
    ax.set_xticks(places, labels, rotation=90 * (len(labels) > 3), fontsize="x-small")
    ax.set_ylabel("Pauli expectation")
    return finish(ax)


def draw_residuals(ax: Axes, labels: Sequence[str], values: Any) -> Axes:
    table = np.array(values, float)
    places = np.broadcast_to(np.arange(len(table))[:, None], table.shape).ravel()
    # Beyond this many points, only the largest are told apart.
    kept = np.argsort(-abs(np.nan_to_num(table)).ravel())[:_MOST_POINTS]
    shown = table.ravel()[kept]
    colours = np.where(abs(shown) > 3, NEGATIVE, POSITIVE).tolist()
    ax.axhspan(-2, 2, color="#eeeeee", zorder=0)
    ax.axhline(0, color=GREY, linewidth=0.7)
    ax.scatter(
        places[kept],
        shown,
        14 if len(kept) < 300 else 3,
        colours,
        linewidths=0,
        rasterized=len(kept) > 2000,
    )
    sparse_ticks(ax.xaxis, labels, 36)
    ax.tick_params("x", labelsize="x-small", rotation=90 * (len(labels) > 9))
    ax.set(xlabel="setting", ylabel="residual (standard deviations)")
    return finish(ax)


def _is_most_likely(data: Data, rho: State) -> bool:
    if data.noise.counts_events and data.counts.min() < 0:
        return False
    return bool(log_likelihood(data, rho) > log_likelihood(data, fit_quietly(data, MLE())) - 0.1)


def _for_one_data_set(data: Data, rho: State) -> np.ndarray:
    check_one_data_set(data)
    return state_for(data, rho, "rho")


def draw_clouds(ax: Axes, shots: Sequence[Sequence[Any]], threshold: Sequence[float]) -> None:
    """The shots of 0 and of 1, and the line on which `threshold` · (1, I, Q) is zero."""
    offset, *normal = threshold
    for bit, points in enumerate(map(np.array, shots)):
        style: Any = {"color": COLOURS[bit], "alpha": 0.45, "label": f"prepared in |{bit}⟩"}
        if len(normal) == 1:
            ax.hist(points.ravel(), 40, **style)
        else:
            ax.scatter(*points.T, s=6, linewidths=0, **style)
    line: Any = {"color": GREY, "linestyle": "--", "label": "threshold"}
    if len(normal) == 1:
        ax.axvline(-offset / normal[0], **line)
        ax.set(xlabel="signal", ylabel="shots")
    else:
        centre, across = np.concatenate(shots).mean(0), np.array(normal) / np.dot(normal, normal)
        foot = centre - (offset + centre @ normal) * across
        ax.axline(tuple(foot), tuple(foot + across[::-1] * [1, -1]), **line)
        ax.set(xlabel="I", ylabel="Q")
        ax.set_aspect("equal", "datalim")
    finish(ax).legend(frameon=False, fontsize="small", markerscale=2.5)
