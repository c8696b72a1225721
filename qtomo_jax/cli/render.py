"""A fit as text."""

from collections.abc import Sequence
from typing import Any

from qtomo_jax.analysis.summary import Summary
from qtomo_jax.analysis.wording import figure_rows, overview_rows, remarks
from qtomo_jax.cli.terminal import paragraph, printable, table
from qtomo_jax.io.sheets import Sheet
from qtomo_jax.numerics.formatting import basis_labels, format_complex

_LARGEST_MATRIX = 8
_MOST_EIGENVALUES = 8


def render(summaries: Sequence[Summary]) -> str:
    """One data set in full, or several as a table."""
    parts = _single(summaries[0]) if len(summaries) == 1 else _several(summaries)
    notes = dict.fromkeys(note for summary in summaries for note in summary.notes)
    if notes:
        parts.append("\n".join(paragraph("Note: ", note) for note in notes))
    return "\n\n".join(parts)


def render_sheet(sheet: Sheet) -> str:
    def text(cell: Any) -> str:
        if cell is None or isinstance(cell, str | int):
            return "" if cell is None else str(cell)
        size = abs(float(cell))
        return f"{float(cell):z.4f}" if size < 1e-8 or 0.01 <= size < 100 else f"{float(cell):.4g}"

    rows = [sheet.columns, *([text(cell) for cell in row] for row in sheet.rows)]
    return f"{paragraph('', sheet.title)}\n\n{table(rows)}"


def _single(summary: Summary) -> list[str]:
    qubits = len(summary.dims)
    system = f"{qubits} qubit{'s' * (qubits > 1)}" if set(summary.dims) == {2} else summary.dims
    model = "multinomial" if summary.likelihood == "multinomial" else "Poisson"
    rate = "" if summary.rate is None else f" at the fitted rate {summary.rate:,.6g}"
    shown = "  ".join(f"{value:z.4f}" for value in summary.eigenvalues[:_MOST_EIGENVALUES])
    return [
        f"{printable(summary.name)}: {system}, {summary.counts:,.10g} counts, {model}{rate}\n"
        + paragraph(f"{summary.method}: ", summary.message),
        _matrix("ρ", summary.rho, summary.dims),
        *(
            _matrix("ρ as measured", x, summary.dims)
            for x in [summary.as_measured]
            if x is not None
        ),
        f"eigenvalues  {shown}{'  …' * (len(summary.eigenvalues) > _MOST_EIGENVALUES)}",
        table(figure_rows(summary)),
        *filter(None, ["\n".join(paragraph(f"{a}: ", b) for a, b in remarks(summary))]),
        *(paragraph("Warning: ", warning) for warning in summary.warnings),
    ]


def _matrix(title: str, rho: Any, dims: Sequence[int]) -> str:
    if len(rho) > _LARGEST_MATRIX:
        return f"{title} has dimension {len(rho)}; --json prints it."
    labels = basis_labels(dims)
    rows = [
        [f"⟨{label}|", *map(format_complex, row)] for label, row in zip(labels, rho, strict=True)
    ]
    return table([[title, *(f"|{label}⟩" for label in labels)], *rows])


def _several(summaries: Sequence[Summary]) -> list[str]:
    warnings = [
        paragraph("Warning: ", f"{summary.name}: {text}")
        for summary in summaries
        for text in [summary.message] * (summary.status != "converged") + summary.warnings
    ]
    rows = overview_rows(summaries)
    heading = f"{summaries[0].method} of {len(summaries):,} data sets; --json prints each ρ."
    if method := summaries[0].error_method:
        heading += f"\nErrors: {method}"
    return [heading, table(rows), *(["\n".join(warnings)] if warnings else [])]
