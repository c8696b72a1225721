"""Pictures of one qubit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from qtomo_jax.errors import InputError
from qtomo_jax.numerics.arrays import numeric
from qtomo_jax.plot.modes import draw_wigner
from qtomo_jax.plot.style import GREY, NEGATIVE, POSITIVE, SIGNED, axes, one_state
from qtomo_jax.states.bloch import to_ball
from qtomo_jax.states.convert import State, check_dim


def bloch_ball(rho: State, ax: Axes | None = None, *, covariance: ArrayLike | None = None) -> Axes:
    """A qubit's Bloch vector in the unit ball, with the ellipsoid of one standard deviation.

    Args:
        rho: One state of a qubit.
        ax: Axes with projection="3d"; new ones by default.
        covariance: Shape (3, 3), in orthonormal `Bloch` coordinates. A `Posterior` brings its own.

    Returns:
        The axes.

    >>> import qtomo_jax as qtomo
    >>> from matplotlib.figure import Figure
    >>> qtomo.plot.bloch_ball([0.6, 0.8], Figure().add_subplot(projection="3d")).get_title()
    '(0.960, 0.000, -0.280)'
    """
    vector = _vector(rho)
    spread = getattr(rho, "covariance", None) if covariance is None else covariance
    if spread is not None and (spread := numeric("covariance", spread, real=True)).shape != (3, 3):
        raise InputError(f"covariance: expected shape (3, 3), got {spread.shape}")
    space: Any = empty_ball(ax)
    sphere = sphere_points(25, 49)[2]
    space.plot(*np.outer(vector, [0, 1]), color=POSITIVE, marker="o", markevery=[1], markersize=4)
    space.plot(
        *np.array([0 * vector, vector * [1, 1, 0], vector]).T, ":", color=POSITIVE, linewidth=0.8
    )
    if spread is not None:
        values, directions = np.linalg.eigh(2 * spread)
        shell = np.tensordot(directions * np.sqrt(values.clip(0)), sphere, 1)
        space.plot_surface(*shell + vector[:, None, None], color=NEGATIVE, alpha=0.45, linewidth=0)
    space.set_title("({:z.3f}, {:z.3f}, {:z.3f})".format(*vector), fontsize="medium")
    return space


def empty_ball(ax: Axes | None) -> Axes:
    space: Any = axes(ax, "3d")
    sphere = sphere_points(25, 49)[2]
    space.plot_wireframe(*sphere, rstride=4, cstride=6, color="#d4d4d4", linewidth=0.6)
    for direction, name in zip(np.eye(3), "xyz", strict=True):
        space.plot(*np.outer(direction, [-1, 1]), color=GREY, linewidth=0.7)
        space.text(*1.18 * direction, name, ha="center", va="center", color=GREY)
    space.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    space.set_box_aspect((1, 1, 1), zoom=1.3)
    space.view_init(20, 30)
    space.set_axis_off()
    return space


def wigner(rho: State, ax: Axes | None = None) -> Axes:
    """The Wigner function of a mode in phase space, or of a qubit on the sphere.

    A mode's is (2/π)·tr ρD(α)(−1)ⁿD(α)†, and a qubit's is (1 + √3 r·n)/4π. Both integrate to one.

    Args:
        rho: The fit of a mode, or a ket or a matrix on more than two Fock states. Or one state of a
            qubit, whose Bloch vector is r.
        ax: The matplotlib axes to draw on; new ones by default.

    Returns:
        The axes.

    >>> import qtomo_jax as qtomo
    >>> from matplotlib.figure import Figure
    >>> qtomo.plot.wigner([0.6, 0.8], Figure().add_subplot()).get_title()
    'Wigner function'
    """
    kind, matrix = getattr(rho, "kind", None), np.asarray(one_state(rho))
    if kind == "mode" or (kind is None and len(matrix) > 2):
        return draw_wigner(axes(ax), matrix)
    vector, (polar, azimuth, sphere) = _vector(rho), sphere_points(61, 121)
    values = (1 + math.sqrt(3) * np.tensordot(vector, sphere, 1)) / (4 * np.pi)
    ax, peak = axes(ax), (1 + math.sqrt(3)) / (4 * np.pi)
    mesh = ax.pcolormesh(
        *np.degrees([azimuth, polar]),
        values,
        cmap=SIGNED,
        vmin=-peak,
        vmax=peak,
        shading="gouraud",
        rasterized=True,
    )
    if values.min() < 0:
        ax.contour(*np.degrees([azimuth, polar]), values, [0], colors=GREY, linewidths=0.7)
    ax.set(xlabel="azimuth φ (degrees)", ylabel="polar angle θ (degrees)", ylim=(180, 0))
    ax.set(xticks=range(-180, 181, 90), yticks=range(0, 181, 45), title="Wigner function")
    ax.figure.colorbar(mesh, ax=ax)
    return ax


def _vector(rho: State) -> np.ndarray:
    check_dim(rho := one_state(rho), 2, "rho", "one qubit")
    return to_ball(rho)


def sphere_points(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    polar, azimuth = np.meshgrid(
        np.linspace(0, np.pi, rows), np.linspace(-np.pi, np.pi, columns), indexing="ij"
    )
    width = np.sin(polar)
    return (
        polar,
        azimuth,
        np.stack([width * np.cos(azimuth), width * np.sin(azimuth), np.cos(polar)]),
    )
