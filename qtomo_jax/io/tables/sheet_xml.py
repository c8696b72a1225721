"""What the library that reads workbooks does not tell: errors, percentages and a sheet's extent."""

import dataclasses
import posixpath
import re
import zipfile
from collections.abc import Callable
from xml.parsers import expat

from qtomo_jax.errors import InputError
from qtomo_jax.storage.archives import read_member

_PERCENT_FORMATS: tuple[str, ...] = ("9", "10")
_PLACE = re.compile("([A-Z]{1,3})([0-9]{1,9})")
_DEEPEST = 64
_Attributes = dict[str, str]


@dataclasses.dataclass
class SheetFacts:
    """Places are (row, column), from 0. The library shows a broken cell as blank, like a zero."""

    rows: int = 0
    columns: int = 0
    broken: dict[tuple[int, int], str] = dataclasses.field(default_factory=dict)
    percent: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    has_hidden_rows: bool = False


def sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """For each sheet's title, its file in the archive."""
    targets, titles = {}, {}

    def relation(tag: str, attributes: _Attributes) -> None:
        target = posixpath.join("/xl", attributes.get("Target", ""))
        targets[attributes.get("Id")] = posixpath.normpath(target).lstrip("/")

    def sheet(tag: str, attributes: _Attributes) -> None:
        if tag == "sheet":
            ids = [value for name, value in attributes.items() if name.endswith(":id")]
            titles[attributes["name"]] = targets[ids[0]]

    _walk(archive, "xl/_rels/workbook.xml.rels", relation)
    _walk(archive, "xl/workbook.xml", sheet)
    return titles


def percent_styles(archive: zipfile.ZipFile) -> set[str]:
    formats, styles, inside = set(_PERCENT_FORMATS), [], []

    def start(tag: str, attributes: _Attributes) -> None:
        if tag == "numFmt" and "%" in re.sub(r'"[^"]*"|\\.', "", attributes.get("formatCode", "")):
            formats.add(attributes.get("numFmtId", ""))
        if tag in ("cellXfs", "cellStyleXfs"):
            inside[:] = [tag]
        if tag == "xf" and inside == ["cellXfs"]:
            styles.append(attributes.get("numFmtId"))

    if "xl/styles.xml" in archive.namelist():
        _walk(archive, "xl/styles.xml", start)
    return {str(place) for place, style in enumerate(styles) if style in formats}


def sheet_facts(archive: zipfile.ZipFile, member: str, percent: set[str], most: int) -> SheetFacts:
    """It stops as soon as the sheet spans more than `most` cells."""
    reader = _SheetReader(percent, most)
    _walk(archive, member, reader.start, reader.end, reader.text.append)
    return reader.facts


class _SheetReader:
    def __init__(self, percent: set[str], most: int) -> None:
        self.facts, self.text, self._percent, self._most = SheetFacts(), [], percent, most
        self._row = self._column = -1
        self._cell: _Attributes = {}
        self._parts: dict[str, str] = {}

    def start(self, tag: str, attributes: _Attributes) -> None:
        self.text.clear()
        if tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
            self.facts.has_hidden_rows |= attributes.get("hidden") in ("1", "true")
        elif tag == "c":
            self._cell, self._parts, self._column = attributes, {}, self._column + 1
            if place := _PLACE.fullmatch(attributes.get("r", "").upper()):
                digits = enumerate(place[1][::-1])
                self._column = sum(26**i * (ord(letter) - 64) for i, letter in digits) - 1
                self._row = int(place[2]) - 1
            elif "r" in attributes:
                raise ValueError(f"a cell has the place {attributes['r'][:20]!r}")

    def end(self, tag: str) -> None:
        if tag in ("f", "v", "is"):
            self._parts[tag] = "".join(self.text)
        if tag != "c" or not self._parts:
            return
        facts, place, kind = self.facts, (self._row, self._column), self._cell.get("t")
        facts.rows, facts.columns = max(facts.rows, place[0] + 1), max(facts.columns, place[1] + 1)
        if facts.rows * facts.columns > self._most:
            raise InputError(f"a sheet spans more than the limit of {self._most:,} cells")
        name = f"cell {self._cell.get('r') or f'{place[1] + 1} of row {place[0] + 1}'}"
        is_empty_text = kind in ("str", "inlineStr") and len(self._parts) > 1
        if kind == "e":
            facts.broken[place] = f"{self._parts.get('v', 'an error')[:20]} in {name}"
        elif "f" in self._parts and not self._parts.get("v") and not is_empty_text:
            facts.broken[place] = f"a formula with no stored value in {name}"
        elif self._cell.get("s") in self._percent:
            facts.percent.add(place)


def _walk(
    archive: zipfile.ZipFile,
    member: str,
    start: Callable[[str, _Attributes], None],
    end: Callable[[str], None] = lambda _: None,
    text: Callable[[str], None] | None = None,
) -> None:
    """Tags come without their prefixes, which differ between the programs that write workbooks."""
    parser, depth = expat.ParserCreate(), [0]

    def opened(tag: str, attributes: _Attributes) -> None:
        depth[0] += 1
        if depth[0] > _DEEPEST:
            raise InputError("the workbook's XML is nested too deeply")
        start(tag.rpartition(":")[2], attributes)

    def closed(tag: str) -> None:
        depth[0] -= 1
        end(tag.rpartition(":")[2])

    def refuse(*_: object) -> None:
        raise InputError("the workbook's XML defines entities, which no spreadsheet writes")

    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.CharacterDataHandler, parser.EntityDeclHandler = text, refuse
    parser.Parse(read_member(archive, member), True)
