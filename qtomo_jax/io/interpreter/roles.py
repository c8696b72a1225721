"""The role of each variable: as the caller chose it, else by its title, else by its values."""

import collections
import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.interpreter import titles
from qtomo_jax.io.interpreter.choices import choose
from qtomo_jax.io.interpreter.fields import LABELS, STATES, TITLES, Field, Fields, distinct_rows
from qtomo_jax.io.interpreter.labels import CALIBRATION, compound_parts, kind_of, read_labels
from qtomo_jax.io.labelled import ROW, Places, cell_text, factorised, is_text
from qtomo_jax.measurements.inputs import Eigenstates

_OF_SCALARS = ("time", "background", "intensity", "shots", "window", "error", "singles", "dims")
_OF_ARRAYS = ("effects", "kets", "dims", "wires")
_SEVERAL = (None, "signal", "singles", "ignored", "counter", "qubit")
_KINDS = ("observables", "bases", *STATES)  # in the order of their claim to be the settings
_NOT_ALWAYS_COUNTS = ("n", "number", "freq", "frequency")
_VECTOR = re.compile(r"(?:bloch|probe|[rs])?[ _]?([xyz])", re.IGNORECASE)
_TOKEN = re.compile(r"(?<![a-z])(?:[ixyz]+|[hvdarlpm+−-]+)(?![a-z])|\d+", re.IGNORECASE)


def give_roles(fields: Fields[Field]) -> None:
    """To the labels, and to whatever else has a title that tells."""
    sizes = {x: n for y in fields.all for x, n in zip(y.axes, y.shape, strict=True)}
    labelled = {None, ROW, *(x.axes[0] for x in fields.all if x.is_coordinate and x.shape)}
    fields.all += [index_of(x, n, str(x)) for x, n in sizes.items() if x not in labelled]
    if not fields.all:
        raise fields.refusal("counts")
    closed = choose(fields)
    _by_titles(fields, closed)
    _stack_settings(fields)
    for field in fields.each(None, "setting"):
        if is_text(field.values) and field.cells and all(re.search("→|->", x) for x in field.cells):
            halves = [x.replace("->", "→").rpartition("→")[::2] for x in field.cells]
            _split(fields, field, halves, ("input", "setting"))
    if not fields.plates and not any(x.kind in _KINDS[:3] for x in fields.each(None, "setting")):
        for field in fields.each(None, "setting", "outcome"):
            _split_compound(fields, field)
    _labels_by_values(fields, closed)
    _stack_outcomes(fields)
    if not fields.each("outcome", "expectation", "signal") and "outcome" not in closed:
        _outcomes_by_values(fields)
    _name_rows(fields)
    _order_qubits(fields)
    for field in (
        fields.each("setting", "input", "probe", "dataset", None) if fields.is_table else ()
    ):
        _fill_blanks(fields, field)


def index_of(axis: str | None, size: int, title: str = "") -> Field:
    return Field(title, Places(size), (axis,), str(axis), is_coordinate=True, is_index=True)


def _by_titles(fields: Fields[Field], closed: set[str]) -> None:
    free = [x for x in fields.each(None) if x.title]
    keys = {x.kind for x in fields.all if x.is_coordinate and not x.title}
    shown = {"setting", "outcome" * ("bits" in keys)} if keys & set(_KINDS) else set()
    halves = {titles.signal_of(x.title) for x in free if x.shape and not x.is_coordinate}
    for field in free:
        role, half = _role_by_title(field, fields.is_table), titles.signal_of(field.title)
        if role in shown and field.kind not in _KINDS and not field.is_coordinate:
            role = None  # a title such as results, above keys that are the labels themselves
        if half and {("i", half[1]), ("q", half[1])} <= halves:
            role = "signal"
        elif field.title.startswith(titles.SWEPT):
            role, field.title, field.rank = "dataset", field.title.removeprefix(titles.SWEPT), 0
        if titles.is_plate(role) and ("angles" in closed or field.kind in _KINDS):
            role = None
        field.role = "ignored" if role in closed else role
    if all(titles.PROJECTOR.fullmatch(x.title) and not x.is_chosen for x in fields.plates):
        for field in fields.plates:
            field.role = None
    for field in free if len(counts := fields.each("counts")) == 1 and not fields.is_table else ():
        if ROW not in field.axes and not counts[0].name.startswith(field.name.rpartition("/")[0]):
            field.role = "ignored"  # other groups hold other runs
    for role in ("setting", "input", "counts", "expectation", "outcome", "dataset", "counter"):
        for field in [] if role in closed or (role in fields and role != "counter") else free:
            if (
                not field.role
                and role in titles.vague_roles(field.title)
                and _suits(fields, field, role)
            ):
                field.role = role
    for field in fields.each("counts"):
        labels = [x for x in fields.each(*LABELS, "dataset") if x.shape == field.shape]
        is_vague = titles.word_of(field.title) in _NOT_ALWAYS_COUNTS and not field.is_chosen
        if (
            is_vague
            and labels
            and len(field.cells) > 1
            and 2 * distinct_rows(labels) <= len(field.head)
        ):
            field.role = (
                field.role if not field.is_steady else "counter" if _counts_up(field) else None
            )
    vectors = {x: y[1].lower() for x in fields.each(None) if (y := _VECTOR.fullmatch(x.title))}
    has_probes = "counts" in fields if "outcome" in fields else "input" in fields
    has_probes = "probe" in fields or (has_probes and "setting" not in fields and not fields.plates)
    for field in vectors if has_probes and sorted(vectors.values()) == list("xyz") else ():
        field.role = vectors[field]
    _check_unique(fields)


def _role_by_title(field: Field, is_table: bool) -> str | None:
    """In a file of arrays, a title counts only if the array's shape and values suit it."""
    role = titles.role_of(field.title)
    if is_table:
        return None if role in (*_OF_ARRAYS, "qubit") else role
    if field.is_coordinate:
        return role if role in (*LABELS, "dataset", "qubit") or titles.is_plate(role) else None
    if (len(field.title) == 1 and ROW not in field.axes) or role == "qubit":
        return None  # a single letter, such as the N of a number of shots, says too little
    if not field.shape:
        return role if role in _OF_SCALARS and (field.numbers > 0).any() else None
    if role in ("setting", "effects") and field.kind not in _KINDS and ROW not in field.axes:
        is_codes = field.kind in ("codes", "bits") and len(field.shape) < 3
        is_matrices = len(field.shape) > 2 and len(field.numbers)
        return (
            "effects"
            if is_matrices
            else "setting"
            if is_codes and not is_text(field.values)
            else None
        )
    return "setting" if role == "effects" else role


def _suits(fields: Fields[Field], field: Field, role: str) -> bool:
    """Whether the values and the other variables bear out a vague title."""
    are_codes = field.kind in ("codes", "bits")
    if role == "setting":
        is_axis = field.kind == "codes" and "state" not in field.title
        is_axis = is_axis and (field.is_coordinate or bool(fields.options.settings))
        return not fields.plates and (field.kind in _KINDS or is_axis)
    if role == "input":
        are_states = field.kind in (*STATES, "bits") or (are_codes and field.is_coordinate)
        return are_states and (not fields.plates or _is_crossed(fields, field))
    if role == "outcome":
        has_own = any(titles.outcome_of(x.title) for x in fields.all)
        are_states = field.kind == "states" and "setting" not in fields
        return (are_codes or are_states) and fields.kind in (None, "bases") and not has_own
    if role == "dataset":
        return fields.is_table and bool(fields.each("setting", "input") or field.kind is None)
    if role == "counter":
        word = titles.word_of(field.title)
        return _counts_up(field) if word == "n" else word != "index" or field.kind != "bits"
    return not (field.is_coordinate or fields.each("counts", "expectation"))


def _counts_up(field: Field) -> bool:
    return titles.is_counter(field.title) and bool((np.diff(np.unique(field.numbers)) == 1).all())


def _check_unique(fields: Fields[Field]) -> None:
    whole = [x for x in fields.each("outcome") if not (x.is_chosen or titles.marked(x.title)[1])]
    if len(whole) == 1 and len(fields.each("outcome")) > 2:
        whole[0].role = "ignored"  # those of each qubit also say which is first
    for role in dict.fromkeys(x.role for x in fields.all if x.role not in _SEVERAL):
        first, *others = found = fields.each(role)
        by_qubit = role in LABELS and all(
            x.width == 1 or ("_" in x.title and x.kind == "codes") or titles.marked(x.title)[1]
            for x in found
        )
        if not others or first.is_chosen or by_qubit:
            continue
        exact = [x for x in found if x.title in (role, "exposure") and not fields.is_table]
        if len(exact) != 1:
            choice = {str(role): first.title if fields.is_table else first.name}
            raise InputError(
                f"{first.shown!r} and {others[0].shown!r} mean the same. Choose one, as in: "
                f"{fields.options.command(fields.source.name or 'FILE', **choice)}"
            )
        for field in set(found) - set(exact):
            field.role = "ignored"


def _stack_settings(fields: Fields[Field]) -> None:
    """Variables whose titles are projectors, settings or observables, perhaps with an affix."""
    chosen = fields.each("counts", "expectation")
    if len(chosen) == 1 or "signal" in fields:
        return
    alike = collections.defaultdict(list)
    for field in chosen or [x for x in fields.each(None) if x.shape and not x.is_coordinate]:
        alike[_TOKEN.sub(lambda x: "*" * len(x[0]), field.title), field.axes].append(field)
    rest = [
        x
        for x in fields.each(None)
        if read_labels([x.title], are_prepared=True).states[0] or "90" in x.title
    ]
    if fields.is_table and kind_of([x.title for x in rest], 1) in ("states", "bases"):
        alike = {("", ()): rest}  # kets and pulses, which have no common form
    found = []
    for (form, _), group in alike.items():
        names = [x.title for x in group]
        kinds = {kind_of(names, 1), *(kind for kind, _ in compound_parts(names))} & set(_KINDS)
        least = 2 if not fields.is_table else 4 if "polarisations" in kinds else 3
        if kinds and len(group) >= least and not ("bases" in kinds and fields.kind):
            found.append((form.strip("*"), group))
    if found := [x for x in found if not x[0]] or found:
        (affix, group), length = found[0], len(found[0][1][0].title)
        if len(found) > 1:
            raise fields.refusal("counts", _TOKEN.sub("*", group[0].title))
        for other in (
            fields.each(None) if fields.is_table and not affix and group is not rest else ()
        ):
            if other not in group and len(other.title) == length:  # its counts must not be lost
                raise InputError(f"found no header: {other.title!r} is unlike the labels beside it")
        group = group + [x for x in fields.each(None) if CALIBRATION.fullmatch(x.title)]
        whole = fields.stack(group, [x.title for x in group], None)
        whole.title, whole.name = "".join(re.findall(r"\(.*\)", whole.title)), "values"


def _stack_outcomes(fields: Fields[Field]) -> None:
    """Variables whose titles are outcomes, or that the caller listed as the outcomes' counts."""
    if len(group := sorted(fields.each("counts"), key=lambda x: x.rank or 0)) > 1:
        if len(group).bit_count() != 1:
            raise InputError(f"columns: got {len(group)} for counts, and there are 2ⁿ outcomes")
        fields.stack(group, [hex(x) for x in range(len(group))], "outcome")
    is_detector = bool(fields.each("probe", "x"))
    is_detector |= "input" in fields and "setting" not in fields and not fields.plates
    free = [x for x in fields.each(None) if x.shape and not x.is_coordinate]
    found = {x: titles.outcome_of(x.title, is_detector) for x in free}
    for letters in "ge", "TR":  # a qubit's levels, and a beam splitter's ports
        words = {x: x.title for x in free if x.title and not x.title.strip(letters)}
        if len(words) == 2 ** len(next(iter(words.values()), "")) > 1:
            found |= {x: y.translate(str.maketrans(letters, "01")) for x, y in words.items()}
            fields.notes.append(f"In the titles, {letters[0]} is bit 0 and {letters[1]} is bit 1.")
    numbered = {x: x.title for x in free if x.title.isdecimal()}
    if len(numbered) > 2 and set(numbered.values()) == set(map(str, range(len(numbered)))):
        found |= numbered if len(numbered).bit_count() == 1 else {}
    found |= {x: x.role[1:] for x in fields.all if x.role and x.role[0] == "="}
    is_long = "counts" in fields and (fields.kind != "bases" or fields["counts"].is_chosen)
    if "outcome" in fields or is_long or not any(found.values()):
        return
    found |= {
        x: "lost"
        for x in free
        if "input" in fields and titles.LOST.fullmatch(x.title) and not found[x]
    }
    for field in fields.each("counts", "expectation"):
        field.role = "ignored"
    group = [x for x in fields.all if found.get(x)]
    fields.stack(group, [str(found[x]) for x in group], "outcome")


def _labels_by_values(fields: Fields[Field], closed: set[str]) -> None:
    """Settings, of which each qubit may have its own, and then inputs or polarised outcomes."""
    found = [x for x in fields.each(None) if is_text(x.values) and x.kind in _KINDS]
    found = [x for x in found if len(x.cells) > 1 or x.is_coordinate or not x.title]
    known, kinds = fields.each("setting"), {x.kind for x in found}
    kind = fields.kind if known else next((x for x in _KINDS if x in kinds), None)
    same = [x for x in found if x.kind == kind or {x.kind, kind} == set(_KINDS[:2])]
    has_bits = "outcome" in fields or any(titles.outcome_of(x.title) for x in fields.all)
    has_bits |= any(x.kind == "bits" and x.is_coordinate for x in fields.each(None))
    are_probes = "probe" in fields or (kind == "states" and has_bits and "input" not in fields)
    if not all(x.width == 1 for x in known + same) and not any(x.name == TITLES for x in same):
        same = [] if known else same[-1:]
    for field in [] if "setting" in closed or fields.plates or are_probes else same:
        field.role = "setting"
    titled = fields.each("input", "probe")
    for field in (x for x in found if not x.role):
        are_ports = (field.kind, fields.kind) == ("polarisations", "bases") and not has_bits
        if are_ports and (field.name == TITLES or _per_setting(fields, field) <= 2**fields.qubits):
            field.role, has_bits = "outcome", True
        elif not titled and "input" not in closed and _span(field) and _is_crossed(fields, field):
            field.role = "input"
    for field in (x for x in found if x.role and x.title):
        taken = f"The labels under {shortened(field.title)} were taken for the {field.role}s"
        fields.notes.append(f"{taken} (see --column).")


def _outcomes_by_values(fields: Fields[Field]) -> None:
    """Bits, or numbers below 2ⁿ, that change while the setting stays."""
    qubits, free = fields.qubits, [x for x in fields.each(None) if not x.is_index]
    found = [x for x in free if x.kind == "bits"]
    if "counts" in fields or any(x.is_coordinate for x in free):
        codes = [x for x in free if x.kind == "codes" and x.numbers.max() < 2 ** min(qubits, 60)]
        found += codes
    if keys := [x for x in fields.all if x.is_coordinate and ROW in x.axes]:
        last = [x for x in keys[-1:] if x in free and x.kind]
        found = last or [x for x in found if x not in keys or fields.kind == "bases"]
    elif fields.plates or not (fields.each(*LABELS) or fields.options.settings):
        return
    elif fields.is_table:
        has_bases = fields.kind == "bases" or "setting" not in fields
        is_long = len(free) == 2 and qubits > 1
        found = [x for x in found if is_long or _is_crossed(fields, x)]
        found *= has_bases or (qubits > 1 and "counts" not in fields and len(free) == 2)
    found = [x for x in found if x.is_coordinate] or found
    single = [x for x in found if x.width == 1]
    richest = [x for x in found if len(x.cells) == max(len(y.cells) for y in found)]
    chosen = single if len(single) == qubits > 1 else richest * (len(richest) == 1)
    if fields.kind == "observables" or (
        sum(not x.title for x in free) > len(chosen) + 1 and not keys
    ):
        return  # with no header, several numbers are the outcomes' counts
    for field in chosen:
        field.role = "outcome"
        taken = f"{shortened(field.title)} was taken for the outcomes (see --column)."
        fields.notes += [taken] * bool(field.title)


def _name_rows(fields: Fields[Field]) -> None:
    """A dictionary's other keys name data sets, and so do the rows below a title of projectors."""
    for key in fields.each(None) if "setting" in fields and fields.kind else ():
        if key.is_coordinate and key.axes == (ROW,) and not key.title and not key.is_index:
            key.role = "dataset"
    labels, first, lines = fields.each(*LABELS, "dataset"), fields.all[0], fields.source.lines
    is_across = [x.name for x in labels] == [TITLES] and fields.kind in STATES
    if not (lines and is_across) or fields.options.pool or first.role in ("time", "ignored"):
        return
    if first not in labels:
        first.role = "dataset"
    elif len(lines) > 1:
        names = np.array([f"line {x}" for x in lines], object)
        fields.all.append(Field("", names, (ROW,), "line", is_coordinate=True, role="dataset"))


def _order_qubits(fields: Fields[Field]) -> None:
    """As the caller listed them, else as settings with the same endings, else by their marks."""
    endings: list[str] = []
    for role in ("setting", "input", "probe", "outcome", "signal"):
        group = fields.each(role)
        marks = {x: titles.marked(x.title)[1] or (0, "") for x in group}
        # A table's settings stay in the order of its outcomes' bits, unless those are apart too.
        if fields.is_table and role == "setting" and len(fields.each("outcome", "signal")) < 2:
            marks = {x: y if y[1] in ("control", "target") else (0, "") for x, y in marks.items()}
        own = {x: re.split("[ _-]", titles.without_unit(x.title))[-1] for x in group}
        if set(own.values()) == set(endings) and len(set(endings)) == len(endings):
            marks = {x: (endings.index(y), "") for x, y in own.items()}
        halves = {x: (titles.signal_of(x.title) or ("", x.name))[::-1] for x in group}
        ranks = {x: min(y.rank or 0 for y in group if halves[y][0] == halves[x][0]) for x in group}
        pairs = {x: halves[x] * (role == "signal" and not x.is_chosen) for x in group}
        group.sort(key=lambda x: (ranks[x], x.rank or 0, x.name == TITLES, marks[x], pairs[x]))
        endings = endings or [own[x] for x in group]
        for place, field in enumerate(group):
            field.order = place


def _fill_blanks(fields: Fields[Field], field: Field) -> None:
    """A label or a name may be written once for its rows. A sum has none either."""
    if field.axes != (ROW,) or (fields.plates and field.role == "setting"):
        return
    is_blank = field.values == ""
    if is_blank[0] or is_blank[1:].all() or not is_blank.any():
        return
    if others := [x for x in fields.each("setting", "outcome") if x is not field and field.role]:
        is_blank &= functools.reduce(
            np.logical_or, (x.name == TITLES or x.values != "" for x in others)
        )
    elif len(set(np.diff(np.flatnonzero(~is_blank), append=len(is_blank)))) > 1:
        return  # each would have as many rows
    above = np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(is_blank))))
    fields.replace([field], [dataclasses.replace(field, values=field.values[above])])
    fields.notes.append("A blank label repeats the one above.")


def _split_compound(fields: Fields[Field], field: Field) -> None:
    """Labels within names, and outcomes such as X+ that name their own settings."""
    if field.role == "outcome":
        if field.kind == "states" and "setting" not in fields and "probe" not in fields:
            states = [x or "??" for x in read_labels(field.cells).states]
            _split(fields, field, [(x[::2], x[1::2]) for x in states], ("setting", "outcome"))
    elif field.kind is None and is_text(field.values) and (parts := compound_parts(field.cells)):
        first = next(i for i, (kind, _) in enumerate(parts) if kind in _KINDS)
        labels = [words for kind, words in parts[first:] if kind]
        rest = [words for _, words in parts if words not in labels]
        names = [list(map(", ".join, zip(*rest, strict=True)))] * bool(rest)
        roles = ["dataset" if first else None] * bool(rest) + [None] * len(labels)
        _split(fields, field, list(zip(*names, *labels, strict=True)), roles)


def _split(fields: Fields[Field], field: Field, parts: Sequence, roles: Sequence) -> None:
    """Into a variable for each role, from the parts of each of its cells."""
    cells, codes = factorised(np.asarray(field.values))
    known = dict(zip(field.cells, parts, strict=True))
    table = np.array([known.get(x, [x] * len(roles)) for x in map(cell_text, cells)], object)
    is_label = field.role != "outcome"
    new = [
        dataclasses.replace(field, values=x[codes], role=role, is_coordinate=is_label)
        for x, role in zip(table.T, roles, strict=True)
    ]
    fields.replace([field], new)


def _span(field: Field) -> bool:
    """Whether its cells name states that are enough for the inputs of a gate."""
    states = sorted(set(map(str, read_labels(field.cells, are_prepared=True).states)))
    are_known = all(
        re.fullmatch("([XYZ][+-]){1,4}", x) and len(x) == len(states[0]) for x in states
    )
    return are_known and Eigenstates(states).is_known_complete()


def _per_setting(fields: Fields[Field], field: Field) -> float:
    """How many of its values come with one setting, on average."""
    beside = [*fields.each("setting", "input", "probe"), *fields.plates]
    beside = [x for x in beside if x.axes == field.axes != (None,) and x.shape == field.shape]
    return distinct_rows([*beside, field]) / distinct_rows(beside)


def _is_crossed(fields: Fields[Field], field: Field) -> bool:
    return _per_setting(fields, field) > 1
