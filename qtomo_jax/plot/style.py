"""The look that all figures share. It changes no global matplotlib setting."""

import functools
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from qtomo_jax.errors import InputError
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.states.convert import State, as_matrix, single

# Okabe and Ito's palette, which the common kinds of colour blindness leave distinct.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vPX*"
POSITIVE, NEGATIVE = COLOURS[:2]
GREY = "#666666"
COLOUR_MAP = "cividis"
SIGNED = LinearSegmentedColormap.from_list("signed", [NEGATIVE, "white", POSITIVE], 255)


def new_figure(width: float, height: float) -> Figure:
    """A figure that needs no screen, and that pyplot does not know of."""
    return Figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, projection: str | None = None) -> Axes:
    """The caller's axes, or new ones that pyplot will show."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=(5.5, 4), layout="constrained").add_subplot(
            projection=projection
        )
    if not isinstance(ax, Axes) or (ax.name == "3d") != (projection == "3d"):
        raise InputError(f"ax: expected matplotlib axes with projection={projection!r}, got {ax!r}")
    return ax


def one_state(rho: State) -> Numeric:
    return single(as_matrix(rho, "rho"), "rho")


def sparse_ticks(axis: Axis, labels: Sequence[str], most: int) -> None:
    """At most so many labels, evenly spaced. They end on the last label if that costs few."""
    least = -(-len(labels) // most)
    strides = (x for x in range(least, 2 * least) if (len(labels) - 1) % x == 0)
    places = range(0, len(labels), next(strides, least))
    axis.set_ticks(places, [literal(labels[place]) for place in places])


def signed_image(
    ax: Axes, values: np.ndarray, rows: Sequence[str], columns: Sequence[str], peak: float | None
) -> Axes:
    """A real matrix in colour, with white at zero. By default its largest entry sets the scale."""
    peak = peak or max(float(abs(values).max()), 1e-9)
    image = ax.imshow(values, cmap=SIGNED, vmin=-peak, vmax=peak, interpolation="nearest")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)))
    sparse_ticks(ax.xaxis, columns, 16)
    sparse_ticks(ax.yaxis, rows, 16)
    ax.tick_params(labelsize="x-small" if len(rows) > 4 else "small", length=0)
    ax.tick_params("x", rotation=90 * (len(columns) > 4))
    return ax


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
    with_fonts(figure).savefig(output, format=kind, dpi=150)
    return output.getvalue()


def with_fonts(figure: Figure) -> Figure:
    """Give each text the installed fonts that it needs. A sign that none has becomes "?"."""
    for text in figure.findobj(Text):
        content: str = text.get_text()
        if content.isascii():
            continue
        own = font_manager.findfont(text.get_fontproperties())
        lacking = {x: _family_with(x) for x in sorted(set(content) - {"\n"}) if not _has(own, x)}
        text.set_text("".join(x if lacking.get(x, True) else "?" for x in content))
        families = [*text.get_fontfamily(), *filter(None, lacking.values())]
        text.set_fontfamily(list(dict.fromkeys(families)))
    return figure


@functools.cache
def _family_with(character: str) -> str | None:
    """matplotlib's own list of fonts may be older than an installation, so the system is asked."""
    known = {entry.fname for entry in font_manager.fontManager.ttflist}
    for path in _system_fonts():
        if _has(path, character):
            if path not in known:
                font_manager.fontManager.addfont(path)
            return FT2Font(path).family_name
    return None


@functools.cache
def _system_fonts() -> list[str]:
    """Plain sans-serif faces first. A family's plainest face tends to have its shortest name."""
    return sorted(
        font_manager.findSystemFonts(),
        key=lambda path: ("Sans" not in path, "Regular" not in path, len(path), path),
    )


def _has(path: str, character: str) -> bool:
    return ord(character) in _characters(path)


@functools.lru_cache(256)
def _characters(path: str) -> frozenset[int]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # such as a font of coloured bitmaps
        return frozenset()
    is_placeholder = "lastresort" in font.family_name.lower().replace(" ", "")
    return frozenset(font.get_charmap() if font.scalable and not is_placeholder else ())
