"""Data sets along a numeric coordinate: their table, their picture, and their xarray."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.summary import Summary, figure_of
from qtomo_jax.report.terminal import printable
from qtomo_jax.report.wording import in_one_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

_MOST_COLUMNS, _MOST_PANELS, _MOST_SERIES = 3, 6, 8
_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")


def swept(summaries: Sequence[Summary]) -> str | None:
    """The title of the numeric coordinate that they all have, and that has the most values."""
    each = [x.coordinates or {} for x in summaries]
    sizes = {
        title: len({x[title] for x in each})
        for title in each[0]
        if all(x.keys() == each[0].keys() and not isinstance(x[title], str) for x in each)
    }
    return max((x for x in sizes if sizes[x] > 1), key=sizes.__getitem__, default=None)


def _figures(summaries: Sequence[Summary]) -> dict[str, str]:
    """The titles of those that a scan shows, the most telling first."""
    records = (figure_of(x, name) for x in summaries for name in x.metrics)
    shown = {x.name: x for x in records if x.is_headline or x.is_component}
    order = sorted(
        shown.values(), key=lambda x: (bool(x.kinds), not x.needs_target, not x.is_component)
    )
    return {x.name: x.title for x in order}


def scan_rows(summaries: Sequence[Summary]) -> list[list[str]]:
    """A header, and a narrow row for each data set."""
    figures = list(_figures(summaries).items())
    if any(figure_of(summaries[0], x).needs_target for x, _ in figures):
        figures = [x for x in figures if not figure_of(summaries[0], x[0]).is_component]
    figures = figures[:_MOST_COLUMNS]
    has_failed = any(x.status != "converged" for x in summaries)
    rows = [[*(summaries[0].coordinates or ()), *(x for _, x in figures), *["status"] * has_failed]]
    for summary in summaries:
        places = [
            x if isinstance(x, str) else f"{x:z.8g}" for x in (summary.coordinates or {}).values()
        ]
        cells = [in_one_cell(summary, x) if x in summary.metrics else "" for x, _ in figures]
        rows.append([*places, *cells, *[summary.status] * has_failed])
    return rows


def scan_picture(summaries: Sequence[Summary], title: str) -> "Figure":
    """Each figure against the coordinate, with a series for each value of the others."""
    from qtomo_jax.plot.style import finish, literal, new_figure, series_style

    series: dict[str, list[Summary]] = {}
    for summary in sorted(summaries, key=lambda x: (x.coordinates or {})[title]):
        others = (f"{x} {y}" for x, y in (summary.coordinates or {}).items() if x != title)
        series.setdefault(", ".join(others), []).append(summary)
    figures = list(_figures(summaries).items())[:_MOST_PANELS]
    figure = new_figure(10, 0.6 + 2.7 * (rows := -(-len(figures) // 2)))
    for place, (name, label) in enumerate(figures, 1):
        ax = figure.add_subplot(rows, min(2, len(figures)), place)
        for index, (legend, members) in enumerate(list(series.items())[:_MOST_SERIES]):
            x = [(y.coordinates or {})[title] for y in members]
            found = [y.metrics.get(name, {}) for y in members]
            values = np.array([y.get("value") for y in found], float)
            ends = np.array([y.get("interval") or (None, None) for y in found], float).T
            style: Any = series_style(index) | ({"marker": ""} if len(x) > 60 else {})
            ax.plot(x, values, linewidth=1, label=literal(printable(legend)), **style)
            ax.fill_between(x, *ends, color=style["color"], alpha=0.25, linewidth=0)
        finish(ax).set(xlabel=literal(printable(title)), ylabel=literal(printable(label)))
        ax.ticklabel_format(axis="y", useOffset=False)
    if len(series) > 1:
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=4,
            frameon=False,
        )
    first = summaries[0]
    bands = f", with {100 * first.confidence:.10g}% intervals" * (first.error_method is not None)
    cut = f"; the first {_MOST_SERIES} of {len(series)} series" * (len(series) > _MOST_SERIES)
    figure.suptitle(f"{first.method} of {len(summaries):,} data sets{bands}{cut}")
    return figure


def as_dataset(summaries: Sequence[Summary], table: Any) -> "Dataset":
    """From the table of figures. Coordinates that form a grid become its dimensions."""
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs xarray; install it with: pip install xarray") from None
    titles = [
        x
        for x in summaries[0].coordinates or ()
        if all(x in (y.coordinates or ()) for y in summaries)
    ]
    places = {x: np.array([(y.coordinates or {})[x] for y in summaries]) for x in titles}
    found = {x: ("dataset", np.array(table[x].tolist())) for x in table.columns}
    for title in titles:
        del found[f"{title} (swept)" if f"{title} (swept)" in found else title]
    field = KINDS[summaries[0].kind].matrix[1]
    matrices = [getattr(x, field) for x in summaries]
    if all(x is not None and x.shape == matrices[0].shape for x in matrices):
        axes = ("dataset", *("outcome", "row", "column")[-matrices[0].ndim :])
        found |= {
            f"{field}_real": (axes, np.real(matrices)),
            f"{field}_imag": (axes, np.imag(matrices)),
        }
    split = {x: y.groups() if (y := _UNIT.fullmatch(x)) else (x, "") for x in titles}
    split = {
        x: (y + "_swept" * (y in found or y == "dataset"), unit) for x, (y, unit) in split.items()
    }
    whole = xarray.Dataset(found, {split[x][0]: ("dataset", y) for x, y in places.items()})
    names, sizes = [x for x, _ in split.values()], [len(set(x.tolist())) for x in places.values()]
    if titles and np.prod(sizes) == len(summaries) == len(set(zip(*places.values(), strict=True))):
        if len(names) > 1:
            whole = whole.set_index(dataset=names).unstack().transpose(*names, ...)
        else:
            whole = whole.swap_dims(dataset=names[0])
    for name, unit in split.values():
        whole[name].attrs |= {"units": unit} if unit else {}
    return whole.assign_attrs(method=summaries[0].method, confidence=summaries[0].confidence)
