"""Pictures of a bosonic mode."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qtomo_jax.measurements.modes import parity_operators
from qtomo_jax.plot.style import POSITIVE, SIGNED, finish

_POINTS = 101


def draw_wigner(ax: Axes, rho: np.ndarray) -> Axes:
    tails = np.cumsum(np.real(np.diag(rho))[::-1])
    axis = ((tails > 0.02).sum() ** 0.5 + 1.2) * np.linspace(-1, 1, _POINTS)
    rows = (parity_operators(axis + 1j * y, len(rho)) for y in axis)
    values = 2 / np.pi * np.array([np.einsum("pij,ji->p", x, rho).real for x in rows])
    return _on_plane(ax, axis, axis, values, abs(values).max(), "Wigner function", "gouraud")


def draw_parities(
    ax: Axes, x: Sequence[float], y: Sequence[float], values: np.ndarray, peak: Any, title: str
) -> Axes:
    """As an image if the points fill a grid, and otherwise as dots."""
    peak = peak or max(np.nanmax(abs(values)), 1e-9)
    (across, columns), (up, rows) = (np.unique(np.round(z, 6), return_inverse=True) for z in (x, y))
    if len(across) * len(up) > 1.5 * len(values) or min(len(across), len(up)) < 2:
        dots = ax.scatter(
            x, y, 25, values, cmap=SIGNED, vmin=-peak, vmax=peak, edgecolors="#cccccc"
        )
        return _dressed(ax, dots, title)
    image = np.full((len(up), len(across)), np.nan)
    image[rows, columns] = values
    return _on_plane(ax, across, up, image, peak, title, "nearest")


def draw_photons(ax: Axes, rho: np.ndarray, errors: Sequence[float] | None) -> Axes:
    ax.bar(np.arange(len(rho)), np.real(np.diag(rho)), yerr=errors, color=POSITIVE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="photons", ylabel="probability")
    return finish(ax)


def draw_quadratures(ax: Axes, edges: Any, phases: Any, measured: Any, fitted: Any) -> Axes:
    centres = np.convolve(edges, [0.5, 0.5], "valid")
    for span, counts, means in zip(phases, measured, fitted, strict=True):
        label = " to ".join(dict.fromkeys(f"{x:z.0f}°" for x in span))
        (line,) = ax.plot(centres, means, label=label)
        ax.plot(centres, counts, ".", color=line.get_color(), markersize=3)
    ax.set(xlabel="quadrature", ylabel="samples", title="Samples and fit")
    ax.legend(title="phase", frameon=False, fontsize="small")
    return finish(ax)


def draw_quadrature_residuals(
    ax: Axes, edges: Any, phases: Any, measured: Any, fitted: Any
) -> Axes:
    """As Anscombe's residuals, which scatter by about one even where few samples are due."""
    roots = [np.sqrt(np.clip(x, 0, None) + 3 / 8) for x in (measured, fitted)]
    ax.axhspan(-2, 2, color="#eeeeee")
    ax.plot(np.convolve(edges, [0.5, 0.5], "valid"), 2 * (roots[0] - roots[1]).T, ".", markersize=3)
    ax.set(xlabel="quadrature", ylabel="standard deviations", title="Residual")
    return finish(ax)


def _on_plane(ax: Axes, x: Any, y: Any, values: Any, peak: float, title: str, shading: Any) -> Axes:
    style: Any = {"cmap": SIGNED, "vmin": -peak, "vmax": peak, "rasterized": True}
    return _dressed(ax, ax.pcolormesh(x, y, values, shading=shading, **style), title)


def _dressed(ax: Axes, drawn: Any, title: str) -> Axes:
    ax.set(xlabel="Re α", ylabel="Im α", title=title, aspect="equal")
    ax.figure.colorbar(drawn, ax=ax)
    return ax
