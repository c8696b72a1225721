"""The Python-like assignments of the Kwiat library's text files: parsed, and never executed."""

import re
from typing import Any

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.numbers import parse_complex

_ASSIGNMENT = re.compile(
    r"""(?:^|(?<=;))[ \t]*(?:(?:self\.)?conf[ \t]*\[[ \t]*['"‘’“”](\w+)['"‘’“”][ \t]*\]"""
    r"""|(?:self\.)?(?:conf\.)?([a-z_]\w*))[ \t]*=""",
    re.MULTILINE | re.IGNORECASE,
)
_KNOWN = re.compile(
    r"^[ \t]*(tomo_input[ \t]*=|conf[ \t]*\[|conf\.\w+[ \t]*=)", re.MULTILINE | re.IGNORECASE
)
_IGNORED = re.compile(
    r"#.*|^[ \t]*%.*|^[ \t]*(?:import .*|from \w+ import .*|```\w*)$", re.MULTILINE
)
_WRAPPER = re.compile(
    r"(?:np\.|numpy\.)?(?:array|asarray)\((.*?)(?:,\s*dtype\s*=[\w.'\" ]+)?\)", re.DOTALL
)
_DEEPEST = 3


def has_assignments(text: str) -> bool:
    return _KNOWN.search(text) is not None


def is_for_the_website(text: str) -> bool:
    return re.search(r"^[ \t]*conf\.\w+[ \t]*=", text, re.MULTILINE) is not None


def parse_assignments(text: str, name: str) -> dict[str, Any]:
    """Values by their key: numbers, words, None, or nested lists of numbers."""
    text = _IGNORED.sub("", text.replace("\r\n", "\n").replace("\r", "\n"))
    found = [match for match in _ASSIGNMENT.finditer(text) if match[2] != "dtype"]
    values, line, place = {}, 1, 0
    for match, end in zip(
        found, [*(match.start() for match in found[1:]), len(text)], strict=False
    ):
        key, line, place = (
            match[1] or match[2],
            line + text.count("\n", place, match.start()),
            match.start(),
        )
        try:
            value = _value(text[match.end() : end].strip().rstrip(";").strip())
            if values.setdefault(key.lower(), value) != value:
                raise InputError("it is set twice, to different values")
        except InputError as error:
            raise InputError(f"{name}, line {line}: {key}: {error}") from None
    return values


def _value(text: str) -> Any:
    if wrapped := _WRAPPER.fullmatch(text):
        text = wrapped[1].strip()
    if word := re.fullmatch(r"""['"‘’“”]?([A-Za-z]\w*)['"‘’“”]?""", text):
        return None if word[1] == "None" else word[1]
    # NumPy prints arrays with spaces for commas.
    cells = r"[^][,]+" if "," in text or "[" not in text else r"[^][\s]+(?:\s*[-+][\d.e+-]+j)?"
    stack: list[list[Any]] = [[]]
    for match in re.finditer(rf"[][]|{cells}", text):
        token = match[0].strip().strip("\\").strip()
        if token == "[" and len(stack) <= _DEEPEST:
            stack[-1].append([])
            stack.append(stack[-1][-1])
        elif token == "]" and len(stack) > 1:
            stack.pop()
        elif token:
            if (number := parse_complex(token)) is None:
                raise InputError(f"expected a number, got {shortened(token)}; nothing is executed")
            stack[-1].append(number)
    if len(stack) > 1 or len(stack[0]) != 1 or re.search(r"[,\[]\s*,", text):
        raise InputError("expected one value, with its brackets closed and no entry missing")
    return stack[0][0]
