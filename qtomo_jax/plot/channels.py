"""Pictures of a channel."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qtomo_jax.channels import to_ptm
from qtomo_jax.channels.convert import Channel, as_pair
from qtomo_jax.errors import InputError
from qtomo_jax.plot.qubit import empty_ball, sphere_points
from qtomo_jax.plot.style import COLOURS, POSITIVE, axes, signed_image


def transfer_matrix(
    channel: Channel, ax: Axes | None = None, *, minus: Channel | None = None
) -> Axes:
    """The Pauli transfer matrix in colour, with the inputs across and the outputs down.

    Args:
        channel: One channel between qubits.
        ax: Where to draw; new axes by default.
        minus: A target. The picture is then of the difference from it, on its own scale.

    Returns:
        The axes.

    >>> from matplotlib.figure import Figure
    >>> transfer_matrix([[0, 1], [1, 0]], Figure().add_subplot()).get_xlabel()
    'input'
    """
    if minus is None:
        values, peak, title = _one_transfer_matrix(channel), 1.0, "Pauli transfer matrix"
    else:
        left, right = map(_one_transfer_matrix, as_pair(channel, minus, None))
        values, peak, title = left - right, None, "Difference from the target"
    rows, columns = map(_strings, values.shape)
    ax = signed_image(axes(ax), values, rows, columns, peak)
    ax.set(xlabel="input", ylabel="output", title=title)
    return ax


def bloch_image(channel: Channel, ax: Axes | None = None) -> Axes:
    """What a qubit's channel makes of the Bloch sphere. Lines lead to the images of +x, +y and +z.

    Args:
        channel: One channel from a qubit to a qubit. If it may lose the qubit, the picture is of
            the states that survive.
        ax: 3D axes to draw on; new ones by default.

    Returns:
        The axes.

    >>> from matplotlib.figure import Figure
    >>> bloch_image([[0, 1], [1, 0]], Figure().add_subplot(projection="3d")).get_title()
    'Image of the Bloch sphere'
    """
    if (matrix := _one_transfer_matrix(channel)).shape != (4, 4):
        raise InputError("channel: this picture is for a channel from one qubit to one")

    def image(points: np.ndarray) -> np.ndarray:
        moved = np.tensordot(matrix, np.concatenate([np.ones_like(points[:1]), points]), 1)
        return moved[1:] / moved[0].clip(1e-9)

    space: Any = empty_ball(ax)
    space.plot_surface(*image(sphere_points(25, 49)[2]), color=POSITIVE, alpha=0.25, linewidth=0)
    centre = image(np.zeros(3))
    for name, end, colour in zip("xyz", image(np.eye(3)).T, COLOURS[1:], strict=False):
        line = np.array([centre, end]).T
        space.plot(*line, color=colour, marker="o", markevery=[1], markersize=4, label=f"+{name}")
    space.legend(
        title="image of", frameon=False, fontsize="small", title_fontsize="small", loc=(0.95, 0)
    )
    space.set_title("Image of the Bloch sphere")
    return space


def _one_transfer_matrix(channel: Channel) -> np.ndarray:
    if (matrix := np.asarray(to_ptm(channel))).ndim != 2:
        raise InputError(f"channel: expected one channel, got a batch {matrix.shape[:-2]}")
    return matrix


def _strings(count: int) -> list[str]:
    return list(map("".join, itertools.product("IXYZ", repeat=count.bit_length() // 2)))
