"""Dictionaries and lists as Python prints them: parsed, and never executed."""

import re
from typing import Any, NoReturn

from qtomo_jax.errors import InputError, shortened

_DEEPEST = 32
_TOKEN = re.compile(
    r"""(?:\s|\#[^\n]*)*+(?:(?P<text>'[^'\n]*+'|"[^"\n]*+")"""
    r"""|(?P<number>[-+]?(?:0x[\da-f]++|(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?j?))"""
    r"""|(?P<kind><class\ '[\w.]++'>|dtype=[\w.]++)|(?P<word>[a-z_][\w.]*+)|(?P<sign>\S)|\Z)""",
    re.IGNORECASE,
)
_WORDS = {"None": None, "null": None, "True": True, "true": True, "False": False, "false": False}
_WRAPPER = re.compile(
    r"(\w+\.)?(Counter|Counts|OrderedDict|defaultdict|dict|array|str_|u?int\d*|float\d*|tensor)"
)
_CLOSING = {"{": "}", "[": "]", "(": ")"}
# A dictionary, perhaps in a list or a wrapper, and perhaps after its name.
_START = re.compile(
    r"""\s*+(?:\#.*+\s*+)*+(?:['"]?[\w ]{1,60}?['"]?\s*+[:=]?\s*+)?\[?\s*+"""
    r"""(?:\w++\((?:<class '\w+'>, )?)?\{\s*+(?:['"(\d]|np\.)"""
)


def is_printed(text: str) -> bool:
    return _START.match(text[:4096]) is not None


def parse_printed(text: str, name: str) -> Any:
    """One value. Several make a list, or a dictionary if each follows its name."""
    parser, named, listed = _Parser(text, name), {}, []
    while parser.kind is not None:
        if (label := parser.label()) is None:
            listed.append(parser.value(0))
        elif label in named:
            parser.fail(f"the name {shortened(label)} appears twice")
        else:
            named[label] = parser.value(0)
        parser.skip(",")
    if named and listed:
        raise InputError(f"{name}: some of the dictionaries have a name, and some have none")
    if len(named) == 1 and not re.fullmatch("[XYZ]+", next(iter(named)), re.IGNORECASE):
        return next(iter(named.values()))  # counts = {…}
    return named or (listed[0] if len(listed) == 1 else listed)


class _Parser:
    def __init__(self, text: str, name: str) -> None:
        self._text, self._name, self._end = text, name, 0
        self._advance()

    def _advance(self) -> None:
        match = _TOKEN.match(self._text, self._end)
        assert match is not None
        self.kind, self._end = match.lastgroup, match.end()
        self.token = match[self.kind] if self.kind else ""

    def fail(self, cause: str) -> NoReturn:
        line = self._text.count("\n", 0, self._end) + 1
        raise InputError(f"{self._name}, line {line}: {cause}")

    def skip(self, signs: str) -> bool:
        if found := self.kind == "sign" and self.token in signs:
            self._advance()
        return found

    def label(self) -> str | None:
        words = []
        while self.kind in ("word", "text", "number") and not self._text.startswith("(", self._end):
            words.append(self.token.strip("'\""))
            self._advance()
        self.skip(":=")
        return " ".join(words) or None

    def value(self, depth: int) -> Any:
        if depth > _DEEPEST:
            self.fail("the values are nested too deeply")
        kind, token = self.kind, self.token
        if kind == "sign" and token in _CLOSING:
            self._advance()
            return self._members(token, depth + 1)
        if kind == "word" and _WRAPPER.fullmatch(token):
            self._advance()
            if self.token == "(" and len(inner := self.value(depth + 1)) == 1:
                return inner[0]
        elif kind in ("text", "number") or token in _WORDS:
            value = token[1:-1] if kind == "text" else _WORDS.get(token)
            value = self._number(token) if kind == "number" else value
            self._advance()
            return value
        found = shortened(token) if token else "the end"
        self.fail(f"expected a number, a text or a bracket, got {found}; nothing is executed")

    def _number(self, token: str) -> Any:
        try:
            if re.fullmatch(r"[-+]?0\d+", token):
                return token  # bits
            if "x" in token.lower() or token.lstrip("+-").isdigit():
                return int(token, 0)
            return complex(token) if token[-1] in "jJ" else float(token)
        except ValueError:
            self.fail("a number is too long")

    def _members(self, opening: str, depth: int) -> Any:
        pairs, items = {}, []
        while not self.skip(_CLOSING[opening]):
            if self.kind == "kind":
                self._advance()
            elif opening != "{":
                items.append(self.value(depth))
            else:
                key = self.value(depth)
                if isinstance(key, tuple):
                    key = "".join(map(str, key))
                if isinstance(key, list | dict) or not self.skip(":"):
                    self.fail("expected a key and a colon")
                if key in pairs:
                    self.fail(f"the key {shortened(str(key))} appears twice in one dictionary")
                pairs[key] = self.value(depth)
            if not self.skip(",") and self.token != _CLOSING[opening]:
                self.fail(f"expected a comma or {_CLOSING[opening]}")
        return pairs if opening == "{" else items if opening == "[" else tuple(items)
