"""The look that all figures share. It changes no global matplotlib setting."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which the common kinds of colour blindness leave distinct.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vPX*"
POSITIVE, NEGATIVE = COLOURS[:2]
GREY = "#666666"
COLOUR_MAP = "cividis"


def new_figure(width: float, height: float) -> Figure:
    """A figure that needs no screen, and that pyplot does not know of."""
    return Figure(figsize=(width, height), layout="constrained")


def series_style(index: int) -> dict[str, Any]:
    """A colour and a marker. No pair repeats among the first 64."""
    lap, place = divmod(index, len(COLOURS))
    marker = MARKERS[(place + lap) % len(MARKERS)]
    return {"color": COLOURS[place], "marker": marker, "markersize": 4.5}


def finish(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    ax.grid(color="#e8e8e8", linewidth=0.7)
    return ax


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def image(figure: Figure, kind: str) -> bytes:
    output = io.BytesIO()
    figure.savefig(output, format=kind, dpi=150)
    return output.getvalue()
