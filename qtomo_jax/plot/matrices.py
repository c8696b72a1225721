"""Pictures of a density matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from qtomo_jax.errors import InputError, one_of
from qtomo_jax.numerics.formatting import basis_labels
from qtomo_jax.plot.style import NEGATIVE, POSITIVE, axes, one_state, sparse_ticks
from qtomo_jax.states.convert import State
from qtomo_jax.states.subsystems import dims_of, resolve_dims

LARGEST_BARS = 64
LARGEST_HINTON = 256
_TITLES = {"real": "Re ρ", "imag": "Im ρ"}


def bars(
    rho: State, ax: Axes | None = None, *, part: str = "real", dims: Sequence[int] | None = None
) -> Axes:
    """The "real" or "imag" part as bars on 3D axes. Both parts share one scale."""
    values, labels, peak = _entries(rho, part, dims, LARGEST_BARS)
    space: Any = axes(ax, "3d")
    rows, columns = np.indices(values.shape).reshape(2, -1)
    heights = values.ravel()
    colours = np.where(
        abs(heights) < peak / 100, "#e4e4e4", np.where(heights < 0, NEGATIVE, POSITIVE)
    )
    space.bar3d(
        rows - 0.35,
        columns - 0.35,
        heights.clip(max=0),
        0.7,
        0.7,
        abs(heights),
        color=colours,
        shade=True,
    )
    lowest = min(np.min(_both_parts(rho)), 0)
    space.set(zlim=(lowest, peak), title=_TITLES[part])
    space.view_init(28, -32)
    space.set_box_aspect((1, 1, 0.7), zoom=0.92)
    for axis, form in ((space.xaxis, "⟨{}|"), (space.yaxis, "|{}⟩")):
        sparse_ticks(axis, [form.format(label) for label in labels], 8 if len(values) <= 8 else 4)
    for axis in (space.xaxis, space.yaxis, space.zaxis):
        axis.set_pane_color("white")
        # Before 3.11, matplotlib lays out 3D labels at their unprojected places, far off the page.
        for label in axis.get_ticklabels():
            label.set_position((0, 0))
    space.tick_params(labelsize="x-small", pad=0)
    return space


def hinton(
    rho: State, ax: Axes | None = None, *, part: str = "real", dims: Sequence[int] | None = None
) -> Axes:
    """The "real" or "imag" part as squares, whose area is the size and colour the sign."""
    values, labels, peak = _entries(rho, part, dims, LARGEST_HINTON)
    ax = axes(ax)
    rows, columns = np.indices(values.shape).reshape(2, -1, 1)
    half = 0.46 * np.sqrt(abs(values) / peak).reshape(-1, 1)
    corners = np.stack([columns + half * [-1, 1, 1, -1], rows + half * [-1, -1, 1, 1]], -1)
    colours = np.where(values.ravel() < 0, NEGATIVE, POSITIVE).tolist()
    ax.add_collection(PolyCollection(list(corners), facecolors=colours, linewidths=0))
    edges = -0.5, len(values) - 0.5
    ax.set(xlim=edges, ylim=edges[::-1], aspect="equal", title=_TITLES[part], facecolor="#f6f6f6")
    sparse_ticks(ax.xaxis, [f"|{label}⟩" for label in labels], 16)
    sparse_ticks(ax.yaxis, [f"⟨{label}|" for label in labels], 16)
    ax.tick_params(labelsize="x-small", length=0)
    ax.tick_params("x", rotation=90 * (len(values) > 4))
    ax.spines[:].set_visible(False)
    keys = [
        Patch(color=POSITIVE, label=f"+{peak:.2g}"),
        Patch(color=NEGATIVE, label=f"−{peak:.2g}"),
    ]
    ax.legend(
        handles=keys,
        title="full square",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="x-small",
        title_fontsize="x-small",
    )
    return ax


def _both_parts(rho: State) -> np.ndarray:
    rho = one_state(rho)
    return np.stack([rho.real, rho.imag])


def _entries(rho: State, part: str, dims: Any, largest: int) -> tuple[np.ndarray, list[str], float]:
    parts = _both_parts(rho)
    if (dim := parts.shape[-1]) > largest:
        raise InputError(f"rho: this picture is for dimensions up to {largest}, got {dim}")
    values = parts[list(_TITLES).index(one_of("part", part, _TITLES))]
    return values, basis_labels(resolve_dims(dim, dims_of(rho, dims))), float(abs(parts).max())
