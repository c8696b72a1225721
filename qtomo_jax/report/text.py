"""Fits and tables as text."""

from collections.abc import Sequence
from typing import Any

from qtomo_jax.io.sheets import Sheet
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.numerics.formatting import with_error
from qtomo_jax.report import wording
from qtomo_jax.report.scans import scan_rows, swept
from qtomo_jax.report.terminal import paragraph, table

_MOST_POINTS = 120


def render(summaries: Sequence[Summary]) -> str:
    """One data set in full, several as a table, or many as a summary and the outliers."""
    if len(summaries) == 1 or wording.are_unlike(summaries):
        parts = [part for summary in summaries for part in _single(summary)]
    else:
        parts = _several(summaries)
    parts.append("\n".join(paragraph("Note: ", note) for note in wording.notes(summaries)))
    return "\n\n".join(filter(None, parts))


def render_sheet(sheet: Sheet) -> str:
    def text(cell: Any, error: float | None) -> str:
        if error is not None:
            return with_error(float(cell), float(error))
        if cell is None or isinstance(cell, str | int):
            return "" if cell is None else str(cell)
        size = abs(float(cell))
        return f"{float(cell):z.4f}" if size < 1e-8 or 0.01 <= size < 100 else f"{float(cell):.4g}"

    errors = sheet.errors or [[None] * len(row) for row in sheet.rows]
    rows = [sheet.columns, *(list(map(text, *x)) for x in zip(sheet.rows, errors, strict=True))]
    return f"{paragraph('', sheet.title)}\n\n{table(rows)}"


def opening(summary: Summary) -> str:
    """How the text of one data set begins, as far as no error bar changes it."""
    parts = _heading(summary) + _matrix(summary) * (not KINDS[summary.kind].tables_have_errors)
    return "".join(f"{part}\n\n" for part in parts if part)


def values_so_far(summaries: Sequence[Summary]) -> str:
    if len(summaries) > wording.MOST_LISTED:
        rows = wording.spread_rows(summaries)
    elif len(summaries) > 1:
        rows = wording.overview_rows(summaries)
    else:
        (summary,) = summaries
        values = ", ".join(map(" ".join, wording.figure_rows(summary)[1:]))
        return paragraph("", f"{summary.name}, before the error bars: {values}.") + "\n"
    return f"Before the error bars:\n{table(rows)}\n"


def _heading(summary: Summary) -> list[str]:
    return [
        paragraph("", f"{summary.name}: {wording.experiment(summary)}")
        + "\n"
        + paragraph(f"{summary.method}: ", summary.message),
        paragraph("", wording.comparison([summary])),
    ]


def _matrix(summary: Summary) -> list[str]:
    tables = list(map(table, KINDS[summary.kind].tables(summary))) or [_too_large(summary)]
    return [*tables, paragraph("", wording.eigenvalues(summary))]


def _single(summary: Summary) -> list[str]:
    return [
        *_heading(summary),
        *_matrix(summary),
        table(wording.figure_rows(summary)),
        *map(table, KINDS[summary.kind].further_tables(summary)),
        "\n".join(paragraph(f"{title}: ", text) for title, text in wording.remarks(summary)),
        *(paragraph("Warning: ", warning) for warning in summary.warnings),
    ]


def _too_large(summary: Summary) -> str:
    name, field = KINDS[summary.kind].matrix
    return paragraph(name, f" is too large to show; see --json, or results[0].{field} in Python.")


def _several(summaries: Sequence[Summary]) -> list[str]:
    is_long = len(summaries) > wording.MOST_LISTED
    rest = "--out saves each one's figures" if is_long else "--json prints each matrix"
    lines = [paragraph("", f"{summaries[0].method} of {len(summaries):,} data sets; {rest}.")]
    lines.append(paragraph("", wording.comparison(summaries)))
    if methods := dict.fromkeys(filter(None, map(wording.error_methods, summaries))):
        lines.append(paragraph("Errors: ", "; ".join(methods)))
    parts, shown, common = ["\n".join(filter(None, lines))], summaries, []
    if swept(summaries):
        step = -(-len(summaries) // _MOST_POINTS)
        shown, common = summaries[::step], wording.common_warnings(summaries, summaries[::step])
        thinned = f"One point in {step} is shown. {wording.tally(summaries)}" * (step > 1)
        parts += [table(scan_rows(shown)), paragraph("", thinned)]
        warnings = (paragraph("Warning: ", x) for x in wording.named_warnings(shown) + common)
        return [*parts, "\n".join(warnings)]
    if is_long:
        odd = wording.outliers(summaries)
        counted = wording.tally(summaries), wording.outliers_title(len(odd))
        parts += [table(wording.spread_rows(summaries))]
        parts += ["\n".join(paragraph("", x) for x in counted)]
        shown = odd[: wording.MOST_OUTLIERS]
        common = wording.common_warnings(summaries, shown)
    warnings = (paragraph("Warning: ", text) for text in wording.named_warnings(shown) + common)
    return [*parts, table(wording.overview_rows(shown)) if shown else "", "\n".join(warnings)]
