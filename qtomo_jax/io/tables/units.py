"""Rates and times, as a title or a cell states their units."""

import re

_RATE = re.compile(
    r"\b(?P<prefix>[km]?)(?:hz|cps)\b|(?:/ ?|\bper )(?:(?P<minute>min(?:ute)?)|s(?:ec|econd)?)\b"
    r"|\bs ?(?:\^ ?-1|-1|⁻¹)|(?:\b|count|coincidence)rates?\b"
)
_SECONDS = {
    1e-9: "ns|nanoseconds?",
    1e-6: "[uµμ]s(?:ec)?|microseconds?",
    1e-3: "ms(?:ec)?|milliseconds?",
    1: "s|secs?|seconds?",
    60: "mins?|minutes?",
    3600: "h|hrs?|hours?",
}
_DURATION = re.compile(r"(\d{1,3}):(\d\d):(\d\d(?:\.\d+)?)")


def rate_unit(title: str) -> float | None:
    """Its size in counts a second, or None if the title is not of a rate."""
    factors = [
        1 / 60 if match["minute"] else {"k": 1e3, "m": 1e6}.get(match["prefix"], 1)
        for match in _RATE.finditer(title.lower().replace("_", " "))
    ]
    return next((factor for factor in factors if factor != 1), 1) if factors else None


def time_unit(title: str) -> float | None:
    """Its size in seconds: one if no unit is stated, and None if it is not known."""
    text = title.lower().replace("_", " ")
    known = (size for size, words in _SECONDS.items() if re.search(rf"\b({words})\b", text))
    return next(known, None if re.search(r"[(\[/]", text) else 1)


def in_seconds(cells: list[str]) -> list[str] | None:
    """Times written as h:mm:ss, if all of them are."""
    matches = [match for cell in cells if (match := _DURATION.fullmatch(cell))]
    if len(matches) < len(cells):
        return None
    # In a form that reads alike under either decimal mark.
    return [f"{round(1e3 * (3600 * int(x[1]) + 60 * int(x[2]) + float(x[3])))}e-3" for x in matches]
