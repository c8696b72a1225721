"""The picture of a fit, laid out from its kind's panels."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qtomo_jax.kinds.base import KINDS, Panel
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.plot.style import literal, new_figure
from qtomo_jax.plot.values import draw_clouds, draw_residuals
from qtomo_jax.report.scans import scan_picture, swept
from qtomo_jax.report.terminal import printable
from qtomo_jax.report.wording import are_unlike

MOST_PICTURED = 12
_ROW_HEIGHT = 3.7


def picture(summaries: Sequence[Summary]) -> Figure:
    """One data set with its checks, a scan's figures, or the matrices of the first few."""
    if (title := swept(summaries)) and not are_unlike(summaries):
        return scan_picture(summaries, title)
    if len(summaries) > 1:
        return _several(summaries[:MOST_PICTURED])
    (summary,) = summaries
    panels = KINDS[summary.kind].panels(summary)
    if residuals := (summary.details or {}).get("residuals"):
        panels.append(Panel(functools.partial(draw_residuals, **residuals)))
    figure = new_figure(10, _ROW_HEIGHT * -(-len(panels) // 2))
    _draw(figure, summary, panels)
    return figure


def clouds_picture(clouds: Sequence[dict[str, Any]]) -> Figure:
    """The calibration's single shots, and the threshold between them."""
    figure = new_figure(min(10, 5 * len(clouds)), _ROW_HEIGHT * -(-len(clouds) // 2))
    for place, cloud in enumerate(clouds, 1):
        ax = figure.add_subplot(-(-len(clouds) // 2), min(2, len(clouds)), place)
        draw_clouds(ax, cloud["shots"], cloud["threshold"])
        ax.set_title(literal(printable(f"Calibration shots {cloud['title']}".strip())))
    return figure


def _several(summaries: Sequence[Summary]) -> Figure:
    columns = 2 if len(summaries) > 3 else 1
    rows = -(-len(summaries) // columns)
    figure, alike = new_figure(7.5 * columns, 3.2 * rows), []
    grid = figure.add_gridspec(rows, columns)
    for index, summary in enumerate(summaries):
        panels = KINDS[summary.kind].panels(summary)[:2]
        drawn = zip(panels, _draw(figure.add_subfigure(grid[index]), summary, panels), strict=True)
        alike += [ax for panel, ax in drawn if panel.shares_height]
    limits = [ax.get_zlim() for ax in alike]
    for ax in alike:
        ax.set_zlim(np.min(limits), np.max(limits))
    return figure


def _draw(figure: Any, summary: Summary, panels: Sequence[Panel]) -> list[Any]:
    """In two columns. Returns the axes."""
    axes = []
    for place, panel in enumerate(panels, 1):
        axes.append(figure.add_subplot(-(-len(panels) // 2), 2, place, projection=panel.projection))
        panel.draw(axes[-1])
    figure.suptitle(literal(f"{printable(summary.name)[-70:]} ({summary.method})"))
    return axes
