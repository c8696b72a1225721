"""A report as one self-contained page. Every piece of text is escaped as it goes in."""

import base64
import html
from collections.abc import Iterable, Iterator, Mapping, Sequence

from matplotlib.figure import Figure

from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.plot.style import image
from qtomo_jax.report import wording
from qtomo_jax.report.figure import MOST_PICTURED, clouds_picture, picture
from qtomo_jax.report.scans import scan_rows, swept
from qtomo_jax.report.terminal import printable
from qtomo_jax.report.text import render

_OF_QUBITS = (
    "A label's first letter is the first tensor factor and the most significant bit.",
    "Bit 0 is the eigenvalue +1, which for Y is (1, +i)/√2. H = (1, 0) and V = (0, 1).",
    "Fidelity is squared, entropy is in bits, and the trace distance includes the ½.",
    "Negativity sums the negative eigenvalues across the cut after the first half.",
)
_OF_ERRORS = "Each ± is one standard deviation. An interval is for the figure of the true state."
_STYLE = """
.qtomo { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: auto; padding: 0 1rem }
.qtomo h2 { border-top: 1px solid #bbb; padding-top: 1rem; font-size: 1.2rem }
.qtomo h2, .qtomo p, .qtomo li { overflow-wrap: anywhere }
.qtomo img { max-width: 100% }
.qtomo .table { overflow-x: auto; margin: 1rem 0 }
.qtomo table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.9em }
.qtomo td, .qtomo th { padding: 0.15rem 0.55rem; text-align: right; white-space: nowrap }
.qtomo tr > :first-child { text-align: left }
.qtomo th { border-bottom: 1px solid #888 }
.qtomo .warning { border-left: 4px solid #D55E00; padding: 0.4rem 0.8rem; background: #D55E0014 }
"""
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Tomography report</title></head><body>
"""


def page(
    summaries: Sequence[Summary], inputs: Mapping[str, str], versions: Mapping[str, str]
) -> str:
    closing = [
        _tag("h2", "Conventions"),
        _list(
            [
                *_OF_QUBITS * any(KINDS[x.kind].has_qubits for x in summaries),
                _OF_ERRORS,
                *dict.fromkeys(x for y in summaries for x in KINDS[y.kind].conventions),
            ]
        ),
        _tag("h2", "Provenance"),
        _list(f"{name}: SHA-256 {checksum}" for name, checksum in inputs.items()),
        _tag("p", ", ".join(f"{name} {version}" for name, version in versions.items())),
    ]
    body = [_tag("h1", "Tomography report"), *_results(summaries, MOST_PICTURED), *closing]
    return f"{_HEAD}{_wrapped(body)}</body></html>\n"


def fragment(summaries: Sequence[Summary]) -> str:
    """For a notebook."""
    if len(summaries) > wording.MOST_LISTED and not swept(summaries):
        lines = (_tag("span", line) for line in render(summaries).splitlines())
        return _wrapped(["<pre>", *lines, "</pre>"])
    return _wrapped(_results(summaries, int(len(summaries) == 1)))


def _wrapped(parts: Iterable[str]) -> str:
    return "\n".join([f'<style>{_STYLE}</style><div class="qtomo">', *parts, "</div>"])


def _results(summaries: Sequence[Summary], detailed: int) -> Iterator[str]:
    if target := wording.comparison(summaries):
        yield _tag("p", target)
    if is_each_shown := wording.are_unlike(summaries):
        detailed = len(summaries)
    elif swept(summaries):
        yield _image(picture(summaries), "The figures of merit along the scan")
        detailed = min(detailed, 1)
    elif len(summaries) > wording.MOST_LISTED:
        yield _table(wording.spread_rows(summaries))
        yield _tag("p", wording.tally(summaries))
    if len(summaries) > 1 and not is_each_shown:
        methods = dict.fromkeys(filter(None, map(wording.error_methods, summaries)))
        yield from (_tag("p", f"Errors: {x}") for x in methods)
        yield _table((scan_rows if swept(summaries) else wording.overview_rows)(summaries))
    for summary in summaries[:detailed]:
        yield _tag("h2", summary.name)
        opening = f"{wording.experiment(summary)}. {summary.method}: {summary.message}."
        yield _tag("p", opening[0].upper() + opening[1:])
        yield from map(_warning, summary.warnings)
        yield _table(wording.figure_rows(summary))
        yield from map(_table, KINDS[summary.kind].further_tables(summary))
        yield _list(f"{title}: {text}" for title, text in wording.remarks(summary))
        yield _image(picture([summary]), f"The {KINDS[summary.kind].name} and its fit")
        yield from map(_table, KINDS[summary.kind].tables(summary))
        yield _tag("p", wording.eigenvalues(summary))
    yield from map(_warning, wording.named_warnings(summaries[detailed:]))
    clouds = [y for x in summaries for y in (x.details or {}).get("clouds", ())]
    if clouds := list({repr(x): x for x in clouds}.values())[:MOST_PICTURED]:
        yield _tag("h2", "Single shots") + _image(
            clouds_picture(clouds), "The clouds of the readout"
        )
    if notes := wording.notes(summaries):
        yield _tag("h2", "Notes") + _list(notes)
    if paragraphs := list(dict.fromkeys(x.methods for x in summaries if x.methods)):
        yield _tag("h2", "Methods") + "".join(_tag("p", x) for x in paragraphs[:MOST_PICTURED])


def _image(figure: Figure, subject: str) -> str:
    encoded = base64.b64encode(image(figure, "png")).decode()
    return f'<img alt="{subject}" src="data:image/png;base64,{encoded}">'


def _tag(name: str, text: str, attributes: str = "") -> str:
    # A notebook would read text between dollar signs as mathematics.
    escaped = html.escape(printable(text)).replace("$", "<span>$</span>")
    return f"<{name}{attributes}>{escaped}</{name}>"


def _warning(text: str) -> str:
    return _tag("p", text, ' class="warning"')


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _table(rows: Sequence[Sequence[str]]) -> str:
    cells = ("".join(_tag("td" if i else "th", x) for x in row) for i, row in enumerate(rows))
    return f'<div class="table"><table><tr>{"</tr><tr>".join(cells)}</tr></table></div>'
