"""The spellings of labels. Those of settings, projectors and inputs all name Pauli eigenstates."""

import collections
import functools
import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from qtomo_jax.io.registers import are_decimal
from qtomo_jax.limits import MAX_QUBITS
from qtomo_jax.states.named import HANDEDNESS

_SEPARATORS = re.compile(r"[\s|<>⟨⟩⊗_,;'\"()\[\]Σ]+|SIGMA|(?<=[HVDARL])/")
_LONGEST, _MOST_JUDGED = 200_000, 300
OBSERVABLE = re.compile(r"(?:\(.*\)\*|[-+.0-9]+\*|[-+])?(?:[IXYZ]+|(?:[IXYZ]_?[0-9]{1,6}\*?)+)")
CALIBRATION = re.compile(r"cal(?:ib(?:ration)?)?[\s_:|-]*([01ge]+)[>⟩]?", re.IGNORECASE)
_WORDS = {"PLUS": "+", "MINUS": "-", "UP": "+", "DOWN": "-", "FALSE": "0", "TRUE": "1"}
_LIKE_A_LABEL = re.compile(
    r"(?<![A-Za-z])(?:[XYZI]+[pm]?|[HVDARL]+|[xyz]+|[hvdarl]{1,2})(?![A-Za-z])|^[-+−\s|>⟩,._\dgei]+$|^0[xb]"
)


class Labels(NamedTuple):
    """Each of `states` is such as X+Z-, or None. For a basis it is the state that gives bit 0."""

    kind: str  # "bases", "polarisations" or "states"
    states: list[str | None]
    notes: list[str]


class _Spelling(NamedTuple):
    kind: str
    names: dict[str, str]
    needs: tuple[str, ...] = ()  # patterns that some cell must show
    note: str = ""


def polarisations(right: str) -> dict[str, str]:
    letters = "HVDA" + ("RL" if right == "+i" else "LR")
    return dict(zip(letters, ("Z+", "Z-", "X+", "X-", "Y+", "Y-"), strict=True))


def _pulses(are_prepared: bool) -> dict[str, str]:
    """What each pulse makes of |0⟩, or the state that it turns into |0⟩."""
    names: dict[str, str] = dict.fromkeys(("I", "ID", "IDLE"), "Z+")
    for axis, made, lost in ("X", "Y-", "Y+"), ("Y", "X+", "X-"):
        forms = {
            made if are_prepared else lost: "@90 @+90 +@90 @/2 @2P @90P @PI/2 @PI2",
            lost if are_prepared else made: "-@90 @-90 M@90 @M90 @90M -@/2 @2M @270 @-PI/2",
            "Z-": "@180 @PI @",
        }
        for state, listed in forms.items():
            for form, name in itertools.product(listed.split(), (axis, f"R{axis}")):
                names[form.replace("@", name)] = state
    return names


@functools.cache
def _spellings(right: str, are_prepared: bool) -> list[_Spelling]:
    letters, signs = polarisations(right), dict(zip("+-PM", "+-+-", strict=True))
    others = {x: y for x, y in letters.items() if x not in "DA"}
    kets = {"0": "Z+", "1": "Z-", "G": "Z+", "E": "Z-", "+": "X+", "-": "X-"}
    after = {x + y: x + z for x in "XYZ" for y, z in signs.items()}
    before = {y + x: x + z for x in "XYZ" for y, z in signs.items()}
    plain, needs_i = {x: f"{x}+" for x in "XYZ"}, () if are_prepared else ("I",)
    by_number = {f"{x}{i}": x + y for x in "XYZ" for i, y in enumerate("+-")}
    pulses = (
        "The labels were read as pulses, such as X90 = exp(−iπX/4), "
        f"{'that act on |0⟩' if are_prepared else 'before a measurement along Z'}."
    )
    found = [
        _Spelling("polarisations", letters),
        *(
            _Spelling(
                "polarisations",
                others | {x: "X+", y: "X-"},
                ("H", "V", re.escape(x)),
                f"The labels {words} were read as D and A.",
            )
            for x, y, words in (("+", "-", "+ and −"), ("P", "M", "P and M"))
        ),
        _Spelling("states", after),
        _Spelling("states", before),
        _Spelling("states", kets | {"+I": "Y+", "-I": "Y-", "I": "Y+"}, needs_i),
        _Spelling("states", kets | {"I+": "Y+", "I-": "Y-"}, needs_i),
        _Spelling("bases", _pulses(are_prepared), ("90|2",), pulses),
    ]
    if are_prepared:  # as pyQuil names them
        return [*found, _Spelling("states", by_number | {f"SIC{i}": f"S{i}" for i in range(4)})]
    return [_Spelling("bases", plain), *found, _Spelling("bases", plain | before)]


def read_labels(cells: Sequence[str], right: str = "-i", *, are_prepared: bool = False) -> Labels:
    """In the spelling that explains most of these distinct cells."""
    texts = [x[:_LONGEST].upper().replace("−", "-") for x in cells]
    whole = "\n".join(texts)
    is_inner = "+" not in whole and not re.search(r"(?m)(^|[^A-Z\d])-|-([^A-Z\d]|$)", whole)
    if is_inner and (not re.search(r"\d", whole) or len({x.count("-") for x in texts}) == 1):
        texts = [x.replace("-", " ") for x in texts]
    spellings = [
        x for x in _spellings(right, are_prepared) if all(re.search(y, whole) for y in x.needs)
    ]
    judged = texts[:: -(-len(texts) // _MOST_JUDGED) or 1]

    def explained(spelling: _Spelling) -> int:
        lengths = collections.Counter(len(x) for x in _parsed(judged, spelling) if x)
        return max(lengths.values(), default=0)

    states = _parsed(texts, best := max(spellings, key=explained))
    for other in spellings if are_prepared and None in states else ():  # inputs may mix them
        states = [x or y for x, y in zip(states, _parsed(texts, other), strict=True)]
    circular = handedness_notes(texts, right) if best.kind == "polarisations" else []
    return Labels(best.kind, states, [best.note] * bool(best.note) + circular)


def _parsed(texts: Sequence[str], spelling: _Spelling) -> list[str | None]:
    names = spelling.names
    pattern = re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))

    @functools.cache
    def state(piece: str) -> str | None:
        words = pattern.findall(piece)
        return "".join(map(names.__getitem__, words)) if "".join(words) == piece else None

    def whole(text: str) -> str | None:
        states = list(map(state, pieces := _SEPARATORS.split(text)))
        return (state("".join(pieces)) if None in states else "".join(filter(None, states))) or None

    return list(map(whole, texts))


def bare(cell: str) -> str:
    return _SEPARATORS.sub("", cell.upper().replace("−", "-"))


def outcome_bits(cells: Sequence[str]) -> list[str | None]:
    """Bits, with + or +1 as bit 0. An outcome that is a number is given in hexadecimal."""
    texts = [re.sub(r"^=|^0B|\.0$", "", bare(x[:_LONGEST])) for x in cells]
    texts = [re.sub("|".join(_WORDS), lambda x: _WORDS[x[0]], x) for x in texts]
    if are_decimal(x.strip() for x in cells if x.strip()):
        return [hex(int(x)) if x else None for x in texts]
    are_eigenvalues = any("-1" in x for x in texts)  # of which a spreadsheet drops the plus

    def bits(text: str) -> str | None:
        if re.fullmatch("0X[0-9A-F]+", text):
            return text.lower()
        if are_eigenvalues or "-" in text or "+" in text:
            signs = re.findall(r"[-+]1?|1", text)
            text = "".join("01"[x[0] == "-"] for x in signs) if "".join(signs) == text else ""
        text = text.translate(str.maketrans("GE", "01"))
        return text if text and not text.strip("01") else None

    return list(map(bits, texts))


def kind_of(cells: Sequence[str], share: float = 0.7) -> str | None:
    """What most of these distinct cells are: "bits", "observables", a kind of `Labels`, or None."""
    cells = _judged(cells)
    if not cells:
        return None
    labels = read_labels(cells)
    found = {
        labels.kind: sum(map(bool, labels.states)),
        "bits": 0 if are_decimal(cells) else sum(map(bool, outcome_bits(cells))),
        "observables": sum(
            bool(OBSERVABLE.fullmatch(re.sub(r"[\s<>⟨⟩⊗]", "", x[:200].upper()))) for x in cells
        ),
    }
    prepared = read_labels(cells, are_prepared=True).states
    if found[best := max(found, key=found.__getitem__)] < sum(map(bool, prepared)):
        return "states" if sum(map(bool, prepared)) >= share * len(cells) else None
    return best if found[best] >= share * len(cells) else None


def _judged(cells: Sequence[str]) -> list[str]:
    return [
        x for x in cells[:: -(-len(cells) // _MOST_JUDGED) or 1] if not CALIBRATION.fullmatch(x)
    ]


def width_of(cells: Sequence[str]) -> int:
    """The number of qubits that these labels or outcomes are of, or 0."""
    if kind_of(cells := _judged(cells)) == "bits":
        return max(len(x or "") for x in outcome_bits(cells))
    return max(
        (
            len(x or "") // 2
            for x in read_labels(cells, are_prepared=True).states + read_labels(cells).states
        ),
        default=0,
    )


def is_like_a_label(title: str) -> bool:
    return _LIKE_A_LABEL.search(title[:200]) is not None


def compound_parts(cells: Sequence[str]) -> list[tuple[str | None, list[str]]]:
    """The parts that vary in such as HV.csv or [0, 1, "X", "Z"], if some are labels, with kinds."""
    for separators in (r"[^\w+−-]+|_", r"[^\w+]+|_") if all(map(is_like_a_label, cells)) else ():
        words = [re.split(separators, x[:200]) for x in cells]
        columns = zip(*words, strict=True) if len(set(map(len, words))) == 1 else ()
        parts = [(kind_of(sorted(set(x)), 1), list(x)) for x in columns if len(set(x)) > 1]
        if any(kind not in (None, "bits") for kind, _ in parts):
            return parts
    return []


def expanded(labels: Sequence[str], count: int) -> list[str] | None:
    """One label for each of `count` places, from a list of all or from those of one qubit."""
    if len(labels) == count:
        return list(labels)
    each = list(labels[0]) if len(labels) == 1 else labels
    for length in range(1, MAX_QUBITS + 1):
        if len(set(each)) == len(each) > 1 and len(each) ** length == count:
            return list(map(" ".join, itertools.product(each, repeat=length)))
    return None


def handedness_notes(labels: Collection[str], right: str) -> list[str]:
    circular = any("R" in label or "L" in label for label in labels)
    return [f"Circular polarisation: {HANDEDNESS[right]} (see --right)."] if circular else []
