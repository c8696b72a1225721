"""Fits and tables as text."""

from collections.abc import Sequence
from typing import Any

from qtomo_jax.analysis.summary import Summary
from qtomo_jax.io.output.sheets import Sheet
from qtomo_jax.report import wording
from qtomo_jax.report.terminal import paragraph, printable, table


def render(summaries: Sequence[Summary]) -> str:
    """One data set in full, or several as a table."""
    parts = _single(summaries[0]) if len(summaries) == 1 else _several(summaries)
    parts.append("\n".join(paragraph("Note: ", note) for note in wording.notes(summaries)))
    return "\n\n".join(filter(None, parts))


def render_sheet(sheet: Sheet) -> str:
    def text(cell: Any) -> str:
        if cell is None or isinstance(cell, str | int):
            return "" if cell is None else str(cell)
        size = abs(float(cell))
        return f"{float(cell):z.4f}" if size < 1e-8 or 0.01 <= size < 100 else f"{float(cell):.4g}"

    rows = [sheet.columns, *([text(cell) for cell in row] for row in sheet.rows)]
    return f"{paragraph('', sheet.title)}\n\n{table(rows)}"


def _single(summary: Summary) -> list[str]:
    return [
        f"{printable(summary.name)}: {wording.experiment(summary)}\n"
        + paragraph(f"{summary.method}: ", summary.message),
        *(map(table, wording.matrices(summary) or [[["ρ is too large to show; see --json."]]])),
        wording.eigenvalues(summary),
        table(wording.figure_rows(summary)),
        "\n".join(paragraph(f"{title}: ", text) for title, text in wording.remarks(summary)),
        *(paragraph("Warning: ", warning) for warning in summary.warnings),
    ]


def _several(summaries: Sequence[Summary]) -> list[str]:
    heading = f"{summaries[0].method} of {len(summaries):,} data sets; --json prints each ρ."
    if methods := dict.fromkeys(x.error_method for x in summaries if x.error_method):
        heading += f"\nErrors: {'; '.join(methods)}"
    warnings = (paragraph("Warning: ", text) for text in wording.named_warnings(summaries))
    return [heading, table(wording.overview_rows(summaries)), "\n".join(warnings)]
