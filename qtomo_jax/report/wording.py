"""Summaries in words, one by one or as a long batch, for the terminal and the report alike."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.summary import Summary, figure_of
from qtomo_jax.noise.choice import MODELS
from qtomo_jax.numerics.formatting import (
    degrees_text,
    interval_text,
    percent,
    to_match,
    with_error,
)
from qtomo_jax.report.error_bars import INVERSION, UNCONSTRAINED

_MOST_EIGENVALUES = 8
MOST_LISTED = 20
MOST_OUTLIERS = 10
# The probability that a batch of like data sets has an outlier in one figure.
_FALSE_ALARM = 0.002
_DEVIATION_PER_MEDIAN_DISTANCE = 1.4826
_LEAST_SCATTER = 1e-6


def experiment(summary: Summary) -> str:
    counts = MODELS[summary.likelihood].describe(summary.counts, summary.rate)
    return f"{KINDS[summary.kind].describe(summary.dims, summary.input_dims)}, {counts}"


def are_unlike(summaries: Sequence[Summary]) -> bool:
    """Whether a table of them would leave out what matters, so that each is shown in full."""
    return any(KINDS[x.kind].is_one_of_unlike for x in summaries)


def comparison(summaries: Sequence[Summary]) -> str:
    targets = dict.fromkeys(x.target for x in summaries if x.target is not None)
    names = [x if len(x) <= 200 else f"{x[:30]} … {x[-30:]}" for x in targets]  # many amplitudes
    return f"Target: {', '.join(names)}" if names else ""


def error_methods(summary: Summary) -> str | None:
    if summary.interval_method is None:
        return summary.error_method
    return f"{percent(summary.confidence)} intervals from {summary.interval_method}"


def eigenvalues(summary: Summary) -> str:
    shown = "  ".join(f"{value:z.4f}" for value in summary.eigenvalues[:_MOST_EIGENVALUES])
    size = max(math.prod(summary.dims), len(summary.eigenvalues))
    more = "  …" * (size > min(len(summary.eigenvalues), _MOST_EIGENVALUES))
    noise = "" if summary.noise is None else f"  (white noise {summary.noise:.4f})"
    return f"{KINDS[summary.kind].spectrum}  {shown}{more}{noise}"


def notes(summaries: Sequence[Summary]) -> list[str]:
    """Each note once, with its data sets' names unless it belongs to all."""
    owners: dict[str, list[str]] = {}
    for summary in summaries:
        for note in dict.fromkeys(summary.notes):
            owners.setdefault(note, []).append(summary.name)
    return [
        note
        if len(names) == len(summaries)
        else f"{', '.join(names[:3])}{', …' * (len(names) > 3)}: {note}"
        for note, names in owners.items()
    ]


def named_warnings(summaries: Sequence[Summary]) -> list[str]:
    """Each warning once, after the names of all its data sets."""
    owners: dict[str, list[str]] = {}
    for summary in summaries:
        for text in [summary.message] * (summary.status != "converged") + summary.warnings:
            owners.setdefault(text, []).append(summary.name)
    return [f"{', '.join(names)}: {text}" for text, names in owners.items()]


def figure_rows(summary: Summary) -> list[list[str]]:
    """A header, and one row for each figure of merit."""
    ranged = summary.interval_method is not None
    kinds = next(iter(summary.metrics.values()))
    extras = [x for x in kinds if x == "bias" or x.startswith("error_from")]
    # Beside an interval, the bootstrap's bias would be mistaken for a correction still to be made.
    extras = [x for x in extras if not (ranged and x == "bias")]
    rows = [["figure", "value", *[f"{percent(summary.confidence)} interval"] * ranged]]
    rows[0] += [x.removeprefix("error_").replace("_", " ") for x in extras]
    for name, figure in summary.metrics.items():
        cells = ["" if figure[x] is None else f"{figure[x]:z.4f}" for x in extras]
        rows.append([figure_of(summary, name).title, *_cells(summary, name), *cells])
    return rows


def overview_rows(summaries: Sequence[Summary]) -> list[list[str]]:
    """A header, and one row for each data set."""
    names = headlines(summaries)
    bounded = any(x.unbiased_fidelity for x in summaries)
    rows = [["data set", "status", *names.values(), "largest eigenvalue"]]
    rows[0] += ["unbiased fidelity", "guaranteed"] * bounded
    for summary in summaries:
        figures = [in_one_cell(summary, x) if x in summary.metrics else "" for x in names]
        rows.append([summary.name, summary.status, *figures, f"{summary.eigenvalues[0]:.4f}"])
        linear = summary.unbiased_fidelity or {"value": None}
        if linear["value"] is None:
            rows[-1] += ["", ""] * bounded
        else:
            bound = linear["lower_bound"]
            rows[-1] += [_figure(linear), "withheld" if bound is None else f"≥ {bound:.4f}"]
    return rows


def remarks(summary: Summary) -> Iterator[tuple[str, str]]:
    """A heading and a sentence on the errors, the guaranteed fidelity and the fit's quality."""
    if methods := error_methods(summary):
        if (summary.interval_method or "").startswith((INVERSION, UNCONSTRAINED)) and any(
            map(_lies_outside, summary.metrics.values())
        ):
            methods += ". They allow for the fit's bias, so a value may lie outside its interval"
        yield "Errors", methods
    if bounds := summary.diamond_distance:
        ends = " to ".join(dict.fromkeys(f"{bounds[x]:.4f}" for x in ("lower", "upper")))
        yield (
            "Diamond distance",
            f"{ends} from the fit to the target. It has no error bar, and is biased upwards",
        )
    if (linear := summary.unbiased_fidelity) and linear["value"] is not None:
        bound = "no bound is given, since shot noise cannot explain the counts"
        if linear["lower_bound"] is not None:
            level = f"{percent(summary.confidence)} confidence"
            bound = f"guaranteed to be at least {linear['lower_bound']:.4f} with {level}"
        alone = " from shot noise alone" * bool(summary.goodness and summary.goodness["suspect"])
        yield "Unbiased fidelity", f"{_figure(linear)}{alone}; {bound}"
    if (quality := summary.goodness) and quality["p_value"] is not None:
        sizes = f"deviance {quality['deviance']:,.1f}"
        if "chi_squared" in quality:
            sizes = f"χ² {quality['chi_squared']:,.1f}, {sizes}"
        relation = "<" if quality.get("p_is_limit") else "=" if quality["reliable"] else "≈"
        p_value = f"p {relation} {quality['p_value']:.2g}"
        p_value += " (rough, as the χ² law does not hold here)" * (relation == "≈")
        if quality["degrees_of_freedom"] == 0 and quality["p_value"] == 1:
            p_value = "so nothing is tested"
        freedom = degrees_text(quality["degrees_of_freedom"])
        freedom += f" at rank {quality['rank']}" if "rank" in quality else ""
        yield "Goodness of fit", f"{sizes}, {freedom}, {p_value}"


def headlines(summaries: Sequence[Summary]) -> dict[str, str]:
    """The title of each figure that the table of a batch shows, by its name."""
    figures = (figure_of(summary, name) for summary in summaries for name in summary.metrics)
    return {x.name: x.title for x in figures if x.is_headline}


def _cells(summary: Summary, name: str) -> list[str]:
    """The value with its error, or the value and its interval."""
    figure = summary.metrics[name]
    if summary.interval_method is None:
        return [_figure(figure)]
    if figure["value"] is not None and figure["interval"][1] is None and figure["interval"][0]:
        return [f"{figure['value']:.5g}", f"above {figure['interval'][0]:.3g}"]
    if figure["value"] is None or None in (ends := figure["interval"]):
        return [_figure(figure | {"error": None}), "undefined"]
    return [
        to_match(figure["value"], ends),
        interval_text(ends, figure_of(summary, name).limits(summary.dims)),
    ]


def in_one_cell(summary: Summary, name: str) -> str:
    value, *ends = _cells(summary, name)
    return f"{value} ({ends[0]})" if ends and ends[0] not in (value, "undefined") else value


def _lies_outside(figure: dict[str, Any]) -> bool:
    value, (low, high) = figure["value"], figure["interval"]
    return None not in (value, low, high) and abs(2 * value - low - high) > 1.01 * (high - low)


def _figure(figure: dict[str, Any]) -> str:
    if figure["value"] is None:
        return "undefined"
    value, error = figure["value"], figure["error"]
    return f"{value:z.5f}" if error is None else with_error(value, error)


def spread_rows(summaries: Sequence[Summary]) -> list[list[str]]:
    """A header, and one row for each headline figure."""
    rows = [["figure", "least", "median", "greatest", "standard deviation"]]
    for name, title in headlines(summaries).items():
        values = _column(summaries, name, "value")
        if len(known := values[np.isfinite(values)]):
            numbers = (*np.quantile(known, [0, 0.5, 1]), known.std())
            rows.append([title, *(f"{x:z.4f}" for x in numbers)])
    return rows


def tally(summaries: Sequence[Summary]) -> str:
    statuses = ", ".join(f"{n:,} {x}" for x, n in Counter(x.status for x in summaries).items())
    suspect = sum(map(_is_suspect, summaries))
    return f"{statuses}." + f" Shot noise cannot explain {suspect:,} of them." * bool(suspect)


def outliers(summaries: Sequence[Summary]) -> list[Summary]:
    """Failed fits, then figures far from the median, the furthest first, and then poor fits."""
    distance = np.zeros(len(summaries))
    for name in headlines(summaries):
        values, errors = (_column(summaries, name, kind) for kind in ("value", "error"))
        if (known := np.isfinite(values)).any() and not _is_smooth(values[known]):
            offsets = abs(values - np.median(values[known]))
            scatter = _DEVIATION_PER_MEDIAN_DISTANCE * np.median(offsets[known])
            # Where most values sit at an edge their spread is nil, and their own errors serve.
            distance = np.fmax(distance, offsets / np.fmax(errors, max(scatter, _LEAST_SCATTER)))
    distance *= distance > -ndtri(_FALSE_ALARM / len(summaries) / 2)
    ranks = [
        (x.status != "converged", far, _is_suspect(x))
        for x, far in zip(summaries, distance, strict=True)
    ]
    order = sorted(range(len(summaries)), key=ranks.__getitem__, reverse=True)
    return [summaries[index] for index in order if any(ranks[index])]


def _is_smooth(values: np.ndarray) -> bool:
    """Whether neighbours are alike, as along a scan, whose ends are meant to lie far out."""
    return bool((np.diff(values) ** 2).sum() < 0.8 * ((values - values.mean()) ** 2).sum())


def outliers_title(count: int) -> str:
    if not count:
        return "No data set stands out."
    shown = f", of which the first {MOST_OUTLIERS} follow" * (count > MOST_OUTLIERS)
    return f"Data sets that failed, lie far from the rest or fit poorly: {count:,}{shown}."


def common_warnings(summaries: Sequence[Summary], shown: Sequence[Summary]) -> list[str]:
    """The commonest warnings of the data sets that are not shown. A misfit is in the tally."""
    listed = set(map(id, shown))
    others = (x for x in summaries if id(x) not in listed)
    texts = Counter(text for x in others for text in x.warnings[: -1 if _is_suspect(x) else None])
    return [f"{count:,} of the data sets: {text}" for text, count in texts.most_common(3)]


def _is_suspect(summary: Summary) -> bool:
    return bool(summary.goodness and summary.goodness["suspect"])


def _column(summaries: Sequence[Summary], name: str, kind: str) -> np.ndarray:
    return np.array([x.metrics.get(name, {}).get(kind) for x in summaries], float)
