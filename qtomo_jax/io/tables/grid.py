"""Delimited text as rows of cells."""

import collections
import csv
import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from qtomo_jax.errors import InputError
from qtomo_jax.io.labelled import cell_text

MOST_CELLS = 20_000_000
FORMATS = {"plan": 1, "table": 2}  # the newest of those that we write
_STAMP = re.compile(r'"?# qtomo (plan|table) format (\d{1,9})')
_COMMENT_STARTS = ("#", "//", "%")
_DELIMITERS = ("\t", ";", "|", ",")
_SAMPLE_LINES = 400
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_RULE = re.compile(r"[\s|:+]*[-=]{3}[-=\s|:+]*|```\w*")
# A data set named #1, or a spreadsheet's #DIV/0!: to skip the row would lose counts.
_CELL_WITH_HASH = re.compile(r"#(\d+|N/A|[A-Z/0]+[!?]|#+)\s*[,;\t]")
_QUOTED = re.compile(r'"[^"]*"')
_KET_BAR = re.compile(r"\|(?=[^|;\t]{1,40}[>⟩])")
_INLINE_COMMENT = re.compile(r"(?<=[0-9])\s+#\s[^\"]*$")


@dataclasses.dataclass
class Grid:
    """The rows of a table that hold anything, with the line that each came from."""

    name: str
    rows: list[tuple[str, ...]]
    lines: list[int]
    delimiter: str | None = None  # None for a workbook
    comments: list[tuple[str, ...]] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)  # the comments above the table

    def fail(self, row: int, cause: str) -> NoReturn:
        raise InputError(f"{self.name}, line {self.lines[row]}: {cause}")


def check_format(text: str, name: str) -> None:
    if (stamp := _STAMP.match(text)) and int(stamp[2]) not in range(1, FORMATS[stamp[1]] + 1):
        raise InputError(f"{name}: {stamp[1]} format {stamp[2]} needs a newer version of qtomo_jax")


def split_text(text: str, name: str) -> Grid:
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    hint = _SEPARATOR_HINT.fullmatch(lines[0].strip(" "))
    if hint:
        lines[0] = ""
    comments: list[str] = []
    begun = False
    for index, line in enumerate(lines):
        if _is_comment(line):
            comments += [] if begun else [line.lstrip("#/% \t")]
            lines[index] = ""
        elif _RULE.fullmatch(line):
            lines[index] = ""
        elif line:
            begun = True
            if "#" in line:
                lines[index] = _INLINE_COMMENT.sub("", line)
    delimiter = hint[1] if hint else _delimiter(lines)
    rows, numbers = _cells(lines, delimiter, name)
    if not rows:
        raise InputError(f"{name}: the file holds no table")
    last_comment = _cells([line.replace('"', "") for line in comments[-1:]], delimiter, name)[0]
    return Grid(name, rows, numbers, delimiter, last_comment, comments)


def _is_comment(line: str) -> bool:
    stripped = line.lstrip()
    return stripped.startswith(_COMMENT_STARTS) and not _CELL_WITH_HASH.match(stripped)


def _delimiter(lines: list[str]) -> str:
    """The first candidate that most lines hold; a comma may be a decimal mark, so it is last."""
    sample = [_QUOTED.sub("", x) for x in itertools.islice(filter(str.strip, lines), _SAMPLE_LINES)]
    sample = [_KET_BAR.sub("", line) for line in sample]
    usage = collections.Counter(
        delimiter for line in sample for delimiter in _DELIMITERS if delimiter in line.strip()
    )
    first_cells = [line.split(",")[0].split() for line in sample]
    if sum(len(cell) > 1 and cell[-1].isdigit() and cell[0].isupper() for cell in first_cells) > (
        len(sample) / 2
    ) and not all("," in line for line in sample):
        usage[","] = 0  # "HV 1,234"
    for delimiter in _DELIMITERS:
        if usage[delimiter] and usage[delimiter] >= 0.7 * max(usage.values()) > 0.2 * len(sample):
            return delimiter
    return " "


def _cells(lines: list[str], delimiter: str, name: str) -> tuple[list[tuple[str, ...]], list[int]]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, numbers, start = [], [], 1
    try:
        for row in reader:
            cells = tuple(map(str.strip, row))
            if any(cells):
                rows.append(cells)
                numbers.append(start)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {start}: {error}") from None
    return rows, numbers


def grid_of_rows(rows: Iterable[Sequence[Any]], size: int, name: str) -> Grid:
    """Of a table that is not text, and has `size` cells."""
    if size > MOST_CELLS:
        raise InputError(f"{name}: the table has more than the limit of {MOST_CELLS:,} cells")
    texts = [tuple(map(cell_text, row)) for row in rows]
    if not (kept := [place for place, row in enumerate(texts) if any(row)]):
        raise InputError(f"{name}: there is no table")
    return Grid(name, [texts[place] for place in kept], [place + 1 for place in kept])
