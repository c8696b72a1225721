"""The chart of a study's table."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator, NullLocator

from qtomo_jax.io.sheets import Chart, Mark, Sheet
from qtomo_jax.plot.style import (
    COLOUR_MAP,
    COLOURS,
    GREY,
    finish,
    literal,
    new_figure,
    series_style,
)

Table: TypeAlias = dict[str, np.ndarray]

_PANELS_IN_A_ROW = 3


def draw_sheet(sheet: Sheet, figure: Figure | None = None) -> Figure:
    chart = sheet.chart or Chart(sheet.columns[0], sheet.columns[1:])
    table = {name: np.array([row[i] for row in sheet.rows]) for i, name in enumerate(sheet.columns)}
    panels = list(dict.fromkeys(table[chart.panel])) if chart.panel else [None]
    columns = 2 if len(panels) == 4 else min(len(panels), _PANELS_IN_A_ROW)
    rows = math.ceil(len(panels) / columns)
    size = (8.5, 5.5) if len(panels) == 1 else (2 + 4 * columns, 0.6 + 3.3 * rows)
    figure = figure or new_figure(*size)
    figure.set_size_inches(size)
    groups = list(dict.fromkeys(table[chart.by])) if chart.by else [""]
    for index, panel in enumerate(panels):
        ax = figure.add_subplot(rows, columns, index + 1)
        part = (
            {k: v[table[chart.panel] == panel] for k, v in table.items()} if chart.panel else table
        )
        if chart.kind in ("map", "contours"):
            _plane(ax, chart, part)
        else:
            (_histogram if chart.kind == "histogram" else _series)(ax, chart, part, groups)
            finish(ax)
        if chart.panel:
            ax.set_title(literal(panel), fontsize="medium")
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        place = "outside right center"
        figure.legend(entries.values(), entries, loc=place, frameon=False, fontsize="small")
    figure.suptitle(literal(textwrap.fill(sheet.title, 90)), fontsize="medium")
    return figure


def _members(chart: Chart, table: Table, group: object) -> Table:
    return {k: v[table[chart.by] == group] for k, v in table.items()} if chart.by else table


def _series(ax: Axes, chart: Chart, table: Table, groups: Sequence[object]) -> None:
    named = table[chart.x].dtype.kind == "U"
    for index, (group, name) in enumerate(itertools.product(groups, chart.y)):
        part = _members(chart, table, group)
        x, y = [literal(x) if named else x for x in part[chart.x]], part[name].astype(float)
        style: dict[str, Any] = series_style(index) | {
            "linestyle": "none" if chart.kind == "points" else "-"
        }
        style |= {"marker": ""} if len(x) > 40 and chart.kind == "lines" else {}
        label = ", ".join(filter(None, (str(group), name * (len(chart.y) > 1)))) or name
        ax.plot(*((y, x) if named else (x, y)), label=literal(label), **style)
        if chart.error and name == chart.y[0]:
            error = part[chart.error].astype(float)
            if named:
                ax.hlines(x, y - error, y + error, color=style["color"], linewidth=1)
            else:
                ax.fill_between(x, y - error, y + error, color=style["color"], alpha=0.2, lw=0)
    for name, dashes in zip(chart.guides, itertools.cycle(("--", ":", "-."))):
        firsts = np.unique(table[chart.x], return_index=True)[1]
        x = table[chart.x][firsts]
        y = table[name][firsts].astype(float)
        ax.plot(*((y, x) if named else (x, y)), dashes, color=GREY, label=literal(name))
    labels = literal(chart.x), literal(chart.label or chart.y[0])
    ax.set(xlabel=labels[named], ylabel="" if named else labels[1])
    has_positive = any((table[name].astype(float) > 0).any() for name in chart.y)
    ax.set(**{f"{axis}scale": "log" for axis in chart.log if axis == "x" or has_positive})
    left, right = ax.get_xlim()
    if "x" in chart.log and right < 10 * left:
        # Within one decade, matplotlib labels every minor tick, and they collide.
        ax.xaxis.set(major_locator=MaxNLocator(4), minor_locator=NullLocator())
        ax.xaxis.set_major_formatter("{x:.3g}")
    if named:
        ax.invert_yaxis()
    elif table[chart.x].dtype.kind == "i" and "x" not in chart.log:
        ax.locator_params("x", integer=True)


def _histogram(ax: Axes, chart: Chart, table: Table, groups: Sequence[object]) -> None:
    values = table[chart.x].astype(float)
    edges = np.histogram_bin_edges(values[np.isfinite(values)], 60).tolist()
    for index, group in enumerate(groups):
        sample = _members(chart, table, group)[chart.x].astype(float)
        style = {"color": series_style(index)["color"], "hatch": "///" * (index // len(COLOURS))}
        ax.hist(sample, edges, alpha=0.6, label=literal(group), **style)
    for name in chart.guides:
        ax.axvline(float(table[name][0]), linestyle="--", color=GREY, label=literal(name))
    ax.set(xlabel=literal(chart.label or chart.x), ylabel="runs")


def _plane(ax: Axes, chart: Chart, table: Table) -> None:
    xs, columns = np.unique(table[chart.x], return_inverse=True)
    ys, rows = np.unique(table[chart.by or ""], return_inverse=True)
    for name, dashes in zip(chart.y, itertools.cycle(("solid", "dotted"))):
        grid = np.full((len(ys), len(xs)), np.nan)
        grid[rows, columns] = table[name]
        if chart.kind == "map":
            ax.figure.colorbar(ax.pcolormesh(xs, ys, grid, cmap=COLOUR_MAP), label=literal(name))
        else:
            levels = 10 ** (np.arange(-1, 12) / 4)
            ax.contour(xs, ys, grid, levels, colors="#bbbbbb", linewidths=0.8, linestyles=dashes)
            ax.plot([], [], color="#bbbbbb", linestyle=dashes, label=literal(name))
    ax.set(xlabel=literal(chart.x), ylabel=literal(chart.by), aspect="equal")
    if chart.marks:
        ax.set(xlim=(xs[0], xs[-1]), ylim=(ys[0], ys[-1]))
        ax.add_patch(Circle((0, 0), 1, fill=False, color=GREY))
        for index, mark in enumerate(chart.marks):
            _mark(ax, mark, index + (chart.kind == "map"))


def _mark(ax: Axes, mark: Mark, index: int) -> None:
    style: dict[str, Any] = series_style(index) | {"markersize": 6}
    ax.plot(mark.x, mark.y, linestyle="none", label=literal(mark.label), **style)
    if mark.covariance is not None:
        values, vectors = np.linalg.eigh(mark.covariance)
        turn = np.linspace(0, 2 * np.pi, 100)
        x, y = vectors * np.sqrt(values.clip(0)) @ [np.cos(turn), np.sin(turn)]
        ax.plot(mark.x + x, mark.y + y, color=style["color"], linewidth=0.8)
