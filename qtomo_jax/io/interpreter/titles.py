"""What a title says: a role, the qubit that it belongs to, and a unit."""

import functools
import re
import unicodedata


def _by_word(words: dict[str, str]) -> dict[str, str]:
    return {word: role for role, listed in words.items() for word in listed.split()}


_ROLES = _by_word(
    {
        "setting": "setting settings basis bases projector projectors projection measurement "
        "measurements measurementbasis measurementsetting meas pauli paulis paulistring axis axes "
        "polarisation polarization analyser analyzer observable observables operator recipes",
        "outcome": "outcome outcomes result results bitstring bitstrings bits bit observed",
        "counts": "counts count n coincidences coincidence coincidencecounts coinc cc clicks "
        "events "
        "hits occurrences number frequency frequencies freq probability probabilities prob",
        "dataset": "dataset datasets datasetname batch sample experiment",
        "time": "time times t exposure exposuretime duration integrationtime countingtime seconds "
        "dwell dwelltime acquisitiontime acqtime inttime livetime measurementtime counttime",
        "background": "background backgrounds bg accidentals accidental dark darkcounts",
        "intensity": "intensity relativeintensity pumppower power",
        "expectation": "expectation expectations expectationvalue expval value mean",
        "error": "error errors err stderr standarderror std stddev sigma uncertainty",
        "input": "input inputs inputstate in datain preparation prep",
        "probe": "probe probes probestate",
        "shots": "shots nshots numshots repetitions",
        "effects": "effects povm povms operators",
        "kets": "kets",
        "dims": "dims",
        "wires": "wiremap",
        "qubit": "qubit qubits wire wires controltarget",
        "window": "window coincidencewindow",
    }
)
# These count only where no plainer title has the role, and the values suit it.
_VAGUE = _by_word(
    {
        "input": "initial initialstate initialstates init initstate inputstates preparations "
        "prepared preparedstate preparedstates prepstate prepstates sent",
        "setting": "index label labels tomoaxis tomobasis tomo measaxis measbasis measurementaxis "
        "prerotation prerotations rotation rotations output",
        "outcome": "state states samples memory singleshots readout dataout",
        "counts": "rate rates countrate countrates countsrate coincidencerate coincrate cps kcps "
        "mcps probs population populations",
        "expectation": "expectationvalues expvals means",
    }
)
_COUNTER = re.compile(
    r"(n|num)?(runs?|repeats?|reps?|repetitions?|shots?|rows?|trials?|avgs?|averages?|iterations?|"
    r"samples)(n[or]|number|index|idx|id)?|n|index|idx|unnamed0"
)
_UNITS = re.compile(r"\(.*\)|\[.*\]|(?<=\w)[ _/]+(s|[mn]s|sec|deg|degrees|rad|radians)$|°")
UNIT = re.compile(
    r"[(\[]?(|-|°|%|[mnuµμ]?s|sec|deg(rees)?|rad(ians)?|counts?(/s)?|cts|1/s|k?Hz|cps|a\.?u\.?)[)\]]?"
)
_PLATE = re.compile(r"([hq])(?:wp)?(\d*|[a-d])")
_PLATE_AFTER_ARM = re.compile(r"([a-d])([hq]wp)")
_OUTCOME = re.compile(
    r"(?:counts?|outcome|prob|pop|[ncp])?[ _]?[|']?"
    r"((?:[01][ _]?)+|(?:[+-][ _]?)+|[+-]1|(?:[ge][ _]?){2,})(?:\.0+|[>⟩])?"
)
_SIGN_WORDS = {"plus": "+", "minus": "-", "up": "+", "down": "-", "p_g": "0", "pg": "0"}
_SIGN_WORDS |= dict.fromkeys(("p_e", "pe", "p_excited", "excited"), "1")
_PORT = re.compile(
    r"(?:counts?|outcome|detector|port|[ncd])?[ _]?\d+|transmitted|reflected|(no[ _-]?)?clicks?|"
    "lost|bright|dark"
)
NAMES = ("name", "state", "channel", "gate", "process")  # of data sets
_MARK = re.compile(r"(.+?)(?:[ _-]?(?:q|qb|qubit)?[ _]?(\d+)|[ _-](control|target|[a-dt]))")
_MARK_FIRST = re.compile(r"(?:(?:q|qb|qubit)[ _]?(\d+)|(control|target))[ _-](.+)")
_SIGNAL = re.compile(r"([iq])(?:[ _]?(?:q|qb|qubit)?\d+|[ _]\w+|[ct])?")
_RATE = re.compile(
    r"\b(?P<prefix>[km]?)(?:hz|cps)\b|(?:/ ?|\bper )(?:(?P<minute>min(?:ute)?)|s(?:ec|econd)?)\b"
    r"|\bs ?(?:\^ ?-1|-1|⁻¹)|(?:\b|count|coincidence)rates?\b"
)
_SECONDS = {
    1e-12: "ps|picoseconds?",
    1e-9: "ns|nanoseconds?",
    1e-6: "[uµμ]s(?:ec)?|microseconds?",
    1e-3: "ms(?:ec)?|milliseconds?",
    1: "s|secs?|seconds?",
    60: "mins?|minutes?",
    3600: "h|hrs?|hours?",
}

SWEPT = "dataset: "  # before the title of a coordinate, in the tables that we write
PROJECTOR = re.compile("[HVDARL]+", re.IGNORECASE)
PAULI = re.compile("[XYZ]+", re.IGNORECASE)
LOST = re.compile("lost|loss|no[ _-]?click", re.IGNORECASE)


def without_unit(title: str) -> str:
    return _UNITS.sub("", unicodedata.normalize("NFKC", title[:200]).lower()).strip()


def word_of(title: str) -> str:
    return re.sub(r"[\W_]", "", without_unit(title))


@functools.lru_cache(4096)
def role_of(title: str) -> str | None:
    """A key of `_ROLES`, a waveplate such as "h1", or None."""
    text = title[:200].lower().replace("−", "-")
    if outcome_of(title):
        return None
    word = word_of(re.sub(r"^(input)\W+output$", r"\1", text))  # the corner of a grid
    if arm := _PLATE_AFTER_ARM.fullmatch(word):
        word = arm[2] + arm[1]
    if plate := _PLATE.fullmatch(word):
        photon = plate[2] or "1"
        return f"{plate[1]}{photon if photon.isdigit() else 'abcd'.index(photon) + 1}"
    return "singles" if word.startswith("single") and "shot" not in word else _ROLES.get(word)


def outcome_of(title: str, is_of_detector: bool = False) -> str | None:
    """The outcome whose counts a title such as n01 stands for."""
    text = title[:200].lower().replace("−", "-")
    match = _OUTCOME.fullmatch(_SIGN_WORDS.get(text, text))
    return title if is_of_detector and (match or _PORT.fullmatch(text)) else match and match[1]


def vague_roles(title: str) -> set[str | None]:
    """What it may mean. Also the role of one qubit's labels, as in basis_1 or state_control."""
    word, stem = word_of(title), word_of(marked(title)[0])
    of_qubit = {_VAGUE.get(stem), _ROLES.get(stem)} & {"setting", "outcome", "input"}
    found = {_VAGUE.get(word), "dataset" * (word in NAMES), "counter" * is_counter(title)}
    return (
        found | of_qubit | {"setting" * (word == "state"), "outcome" * title.startswith("state_")}
    ) - {None, ""}


def marked(title: str) -> tuple[str, tuple[int, str] | None]:
    """A title without the mark of its qubit, and that mark in a form that sorts."""
    text = without_unit(title)
    if match := _MARK_FIRST.fullmatch(text):
        return match[3], (int(match[1] or 0), match[2] or "")
    if match := _MARK.fullmatch(text):
        return match[1], (int(match[2] or 0), match[3] or "")
    return text, None


def signal_of(title: str) -> tuple[str, str] | None:
    """Whether it is an I or a Q, and what follows that letter."""
    match = _SIGNAL.fullmatch(text := without_unit(title))
    return match and (match[1], text[1:])


def is_plate(role: str | None) -> bool:
    return role is not None and _PLATE.fullmatch(role) is not None


def is_counter(title: str) -> bool:
    return _COUNTER.fullmatch(word_of(title)) is not None


def rate_unit(title: str) -> float | None:
    """Its size in counts a second, or None if the title is not of a rate."""
    factors = [
        1 / 60 if match["minute"] else {"k": 1e3, "m": 1e6}.get(match["prefix"], 1)
        for match in _RATE.finditer(title.lower().replace("_", " "))
    ]
    return next((factor for factor in factors if factor != 1), 1) if factors else None


def time_unit(title: str, default: float | None = 1) -> float | None:
    """Its size in seconds: the default if no unit is stated, and None if it is not known."""
    text = title.lower().replace("_", " ")
    known = (size for size, words in _SECONDS.items() if re.search(rf"\b({words})\b", text))
    return next(known, None if re.search(r"[(\[/]", text) else default)
