"""A summary's figures in words, for the terminal and the report alike."""

from collections.abc import Iterator, Sequence
from typing import Any

from qtomo_jax.analysis.merit import TITLES
from qtomo_jax.analysis.summary import Summary
from qtomo_jax.numerics.formatting import with_error

_HEADLINES = ("fidelity", "purity", "entropy", "concurrence", "negativity")


def figure_rows(summary: Summary) -> list[list[str]]:
    """A header, and one row for each figure of merit."""
    extras = [x for x in summary.metrics["purity"] if x == "bias" or x.startswith("error_from")]
    rows = [["figure", "value", *(x.removeprefix("error_").replace("_", " ") for x in extras)]]
    for name, figure in summary.metrics.items():
        cells = ["" if figure[x] is None else f"{figure[x]:z.4f}" for x in extras]
        rows.append([TITLES[name], _figure(figure), *cells])
    return rows


def overview_rows(summaries: Sequence[Summary]) -> list[list[str]]:
    """A header, and one row for each data set."""
    names = [name for name in _HEADLINES if any(name in x.metrics for x in summaries)]
    bounded = any(x.unbiased_fidelity for x in summaries)
    rows = [["data set", "status", *(TITLES[name] for name in names), "largest eigenvalue"]]
    rows[0] += ["unbiased fidelity", "guaranteed"] * bounded
    for summary in summaries:
        figures = [_figure(summary.metrics[x]) if x in summary.metrics else "" for x in names]
        rows.append([summary.name, summary.status, *figures, f"{summary.eigenvalues[0]:.4f}"])
        linear = summary.unbiased_fidelity or {"value": None}
        if linear["value"] is None:
            rows[-1] += ["", ""] * bounded
        else:
            rows[-1] += [_figure(linear), f"≥ {linear['lower_bound']:.4f}"]
    return rows


def remarks(summary: Summary) -> Iterator[tuple[str, str]]:
    """A heading and a sentence on the errors, the guaranteed fidelity and the fit's quality."""
    if summary.error_method:
        yield "Errors", summary.error_method
    if (linear := summary.unbiased_fidelity) and linear["value"] is not None:
        bound = (
            f"at least {linear['lower_bound']:.4f} with {100 * summary.confidence:g}% confidence"
        )
        yield "Unbiased fidelity", f"{_figure(linear)}; guaranteed to be {bound}"
    if (quality := summary.goodness) and quality["p_value"] is not None:
        sizes = f"χ² {quality['chi_squared']:,.1f}, deviance {quality['deviance']:,.1f}"
        chance = f"p {'=' if quality['reliable'] else '≈'} {quality['p_value']:.2g}"
        freedom = f"{quality['degrees_of_freedom']:,} degrees of freedom at rank {quality['rank']}"
        yield "Goodness of fit", f"{sizes}, {freedom}, {chance}"


def _figure(figure: dict[str, Any]) -> str:
    if figure["value"] is None:
        return "undefined"
    value, error = figure["value"], figure["error"]
    return f"{value:z.5f}" if error is None else with_error(value, error)
