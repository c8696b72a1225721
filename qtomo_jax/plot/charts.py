"""The chart of a study's table."""

import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qtomo_jax.io.sheets import Chart, Sheet
from qtomo_jax.plot.style import COLOUR_MAP, COLOURS, MARKERS, finish, literal, new_figure


def draw_sheet(sheet: Sheet) -> Figure:
    chart = sheet.chart or Chart(sheet.columns[0], sheet.columns[1:])
    table = {name: [row[i] for row in sheet.rows] for i, name in enumerate(sheet.columns)}
    if chart.kind == "map":
        figure = new_figure(4.2 * len(chart.y), 3.9)
        for ax, name in zip(
            figure.subplots(1, len(chart.y), squeeze=False)[0], chart.y, strict=True
        ):
            _map(ax, chart, table, name)
    else:
        figure = new_figure(8, 5)
        _series(figure.subplots(), chart, table)
        figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.suptitle(literal(textwrap.fill(sheet.title, 90)), fontsize="medium")
    return figure


def _series(ax: Axes, chart: Chart, table: dict[str, list[Any]]) -> None:
    groups = np.array(table[chart.by] if chart.by else [""] * len(table[chart.x]))
    named = isinstance(table[chart.x][0], str)
    places = np.array([literal(x) if named else x for x in table[chart.x]])
    series = itertools.product(dict.fromkeys(groups), chart.y)
    for index, (group, name) in enumerate(series):
        x, y = places[groups == group], np.array(table[name], float)[groups == group]
        ax.plot(
            *((y, x) if named else (x, y)),
            color=COLOURS[index % len(COLOURS)],
            marker=MARKERS[index % len(MARKERS)],
            markersize=4.5,
            markevery=max(1, len(x) // 25),
            linestyle="none" if chart.kind == "points" else "-",
            label=literal(", ".join(filter(None, (str(group), name * (len(chart.y) > 1)))) or name),
        )
    labels = literal(chart.x), literal(chart.label or chart.y[0])
    ax.set(xlabel=labels[named], ylabel="" if named else labels[1])
    ax.set(**{f"{axis}scale": "log" for axis in chart.log})
    if named:
        ax.invert_yaxis()
    finish(ax)


def _map(ax: Axes, chart: Chart, table: dict[str, list[Any]], name: str) -> None:
    xs, columns = np.unique(table[chart.x], return_inverse=True)
    ys, rows = np.unique(table[chart.by or ""], return_inverse=True)
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[rows, columns] = table[name]
    ax.figure.colorbar(ax.pcolormesh(xs, ys, grid, cmap=COLOUR_MAP), label=chart.label)
    ax.set(xlabel=chart.x, ylabel=chart.by, title=literal(name))
