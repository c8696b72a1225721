"""Numbers as people write them: with decimal commas and thousands separators."""

import cmath
import math
import re
from collections.abc import Iterable

_BLANKS = "'’ \u00a0\u202f\u2009_"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    # The Indian style groups by twos before the last three.
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}{_BLANKS}]\d{{2,3}})*[{grouping}{_BLANKS}]\d{{3}}"
    fraction = rf"(?:[{decimal}]\d*)?"
    scientific = rf"(?:\d+{fraction}|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{grouped}{fraction}|{scientific})")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TRANSLATIONS = {
    ".": str.maketrans("", "", "," + _BLANKS),
    ",": str.maketrans(",", ".", "." + _BLANKS),
}
_LONGEST = 400


def parse_number(cell: str, decimal: str) -> float | None:
    """The finite number in a cell, if it holds one under this decimal mark."""
    text = cell.replace("−", "-").removeprefix("'").removesuffix("°").rstrip()
    if is_share := text.endswith("%"):
        text = text[:-1].rstrip()
    if len(text) > _LONGEST or not _PATTERNS[decimal].fullmatch(text):
        return None
    plain = text.translate(_TRANSLATIONS[decimal])
    value = float(plain)
    if is_share:  # by its exponent, so that 7% is exactly the number that 0.07 is
        value = value / 100 if "e" in plain.lower() else float(f"{plain}e-2")
    return value if math.isfinite(value) else None


def parse_complex(cell: str) -> complex | None:
    """The finite number in a cell, with i or j for its imaginary unit."""
    text = re.sub(r"\s*([-+])\s*", r"\1", cell[:_LONGEST].strip().lower().replace("−", "-"))
    text = re.sub(r"[ij]\*?([\d.]+(?:e[-+]?\d+)?)", r"\1j", text).replace("*i", "i")  # i0.707
    try:
        value = complex(text.replace("i", "j").replace("+-", "-"))
    except ValueError:
        return None
    return value if cmath.isfinite(value) and len(cell) <= _LONGEST else None


def decimal_mark(
    counts: Iterable[str], others: Iterable[str], delimiter: str | None
) -> tuple[str | None, str | None]:
    """The decimal mark of a table, or None if it could be either; and a cell that it decides.

    A cell such as 0,5 or 1,234.5 settles it. Failing that, the mark is the one that is customary
    with the delimiter, provided that it leaves the counts whole.
    """
    counts, unclear = set(counts), []
    votes = {".": 0, ",": 0}
    for cell in sorted(counts.union(others)):
        if "." in cell or "," in cell:
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                votes["," if point is None else "."] += 1
            elif point != comma:
                unclear.append(cell)
    if any(votes.values()) or not unclear or delimiter is None:
        return ("," if votes[","] > votes["."] else "."), None
    customary = "," if delimiter == ";" else "."
    fractional = [cell for cell in unclear if cell in counts and customary in cell]
    # Three decimals on every count are a format; on only some, they look like thousands.
    uniform = all(customary in cell or not cell.strip("0") for cell in counts)
    if fractional and not (uniform and delimiter == ","):
        return None, fractional[0]
    grouped = [cell for cell in unclear if customary not in cell]
    if grouped and delimiter != "," and not counts.intersection(grouped):
        return None, grouped[0]
    return customary, grouped[0] if grouped else None
