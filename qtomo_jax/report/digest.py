"""A long batch in brief: the spread of each figure, and the data sets that stand out."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from qtomo_jax.kinds.summary import Summary
from qtomo_jax.report.wording import headlines

MOST_LISTED = 20
MOST_OUTLIERS = 10
# The probability that a batch of like data sets has an outlier in one figure.
_FALSE_ALARM = 0.002
_DEVIATION_PER_MEDIAN_DISTANCE = 1.4826
_LEAST_SCATTER = 1e-6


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
        if (known := np.isfinite(values)).any():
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
