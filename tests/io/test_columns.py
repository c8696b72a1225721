"""Tables that need their columns named, or that are laid out in other ways."""

import itertools
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files import COUNTS, LABELS, QUBIT, STATE, assert_state, lines, passed
from hypothesis import given, settings
from hypothesis import strategies as st

import qtomo_jax as qtomo

PAIRS = ["".join(x) for x in itertools.product("HVDARL", repeat=2)]
LOG = lines(
    [
        ["stage", "Basis", "singles 1", "singles 2", "pairs 1-2"],
        *([12.5, x, 9e6 + i, 8e6 - 3 * (i % 5), passed(x, STATE)] for i, x in enumerate(PAIRS)),
    ]
)
LONG = [(x, i, n) for x, row in zip(LABELS, COUNTS, strict=True) for i, n in enumerate(row)]
GRID = [["", *"HVDARL"], *([a, *(passed(a + b, STATE) for b in "HVDARL")] for a in "HVDARL")]
ACROSS = [["outcome", *LABELS], *([f"{i:02b}", *COUNTS[:, i]] for i in range(4))]
BASES = {"X": "DA", "Y": "LR", "Z": "HV"}


def notes(data):
    return " ".join(data.notes)


def test_a_refusal_lists_the_columns_and_a_command_that_works(qtomo_command):
    Path("my log.csv").write_text(LOG)
    refusal = qtomo_command("read", "my log.csv")
    assert refusal.code == 2
    assert "no header for the counts" in refusal.err and "5 'pairs 1-2'" in refusal.err
    command = shlex.split(refusal.err[refusal.err.index("qtomo fit") :])
    assert command[2:] == ["my log.csv", "--column", "counts=pairs 1-2"]
    assert qtomo_command("read", *command[2:], "--out", "plain.csv").code == 0
    assert_state(qtomo.read("plain.csv"))


@pytest.mark.parametrize("column", ["pairs 1-2", "PAIRS  1-2", 5, "5"])
def test_a_column_by_title_or_number(read, column):
    assert_state(read(LOG, columns={"counts": column, "projector": "Basis"}))


def test_columns_of_a_table_with_no_header(read):
    assert_state(read(LOG.split("\n", 1)[1], columns={"counts": 5, "projector": 2}))


@pytest.mark.thorough
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from(["N", "T", "counts", "x", "0", "basis", "notes", "", "a b"]), max_size=30
    ),
    st.randoms(use_true_random=False),
)
def test_named_columns_are_found_among_any_others(tmp_path_factory, others, random):
    columns = [["mine", *PAIRS], ["C4", *(passed(x, STATE) for x in PAIRS)]]
    columns += [[title, *(random.randint(2, 99) for _ in PAIRS)] for title in others]
    random.shuffle(columns)
    (path := tmp_path_factory.mktemp("log") / "log.csv").write_text(
        lines(zip(*columns, strict=True))
    )
    data = qtomo.read(path, columns={"setting": "mine", "counts": "C4", "time": None})
    assert data.counts.ravel().tolist() == [passed(x, STATE) for x in PAIRS]


def test_a_column_for_each_qubit_or_outcome(read):
    split = [["a", "b", "o1", "o2", "hits!"], *([*x, i // 2, i % 2, n] for x, i, n in LONG)]
    chosen = {"setting": ["b", "a"], "outcome": ["o2", "o1"], "counts": "hits!"}
    swapped = STATE.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(4, 4)
    assert_state(read(lines(split), columns=chosen), swapped)
    wide = [
        ["basis", "RR", "RT", "TR", "TT"],
        *([x, *n[::-1]] for x, n in zip(LABELS, COUNTS, strict=True)),
    ]
    assert_state(read(lines(wide), columns={"counts": ["TT", "TR", "RT", "RR"]}))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"counts": "pears"}, "no column 'pears'. The columns are 1 'stage'"),
        ({"colour": 1}, "unknown role 'colour'"),
        ({"counts": 0}, "counted from 1"),
        ({"counts": 5, "time": 5}, "named twice"),
        ({"counts": [3, 4, 5]}, "got 3 for counts"),
    ],
)
def test_wrong_choices_are_refused(read, columns, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        read(LOG, columns=columns)


def test_rates_take_their_counting_time(read):
    rates = "projector,rate (kHz)\nH,0.8\nV,0.2"
    with pytest.raises(qtomo.InputError, match="--time"):
        read(rates)
    assert read(rates, time=5).counts.ravel().tolist() == [4000, 1000]
    assert read("projector,cps,time (ms)\nH,800,500\nV,200,500").counts.ravel().tolist() == [
        400,
        100,
    ]


@pytest.mark.parametrize("letters", ["HVDR", "HVDARL"])
def test_a_clock_is_not_an_exposure(read, letters):
    state = np.array([[0.8, 0.3], [0.3, 0.2]])
    rows = [(10 * i, x, passed(x, state)) for i, x in enumerate(letters, 1)]
    data = read(lines([["time (s)", "projector", "counts"], *rows]))
    assert_state(data, state)
    assert "'time (s)' was not used" in notes(data)


def test_rising_counting_times_stay_exposures(read):
    rows = [(i, x, i * passed(x, QUBIT)) for i, x in enumerate("HVDARL", 1)]
    assert_state(read(lines([["time", "projector", "counts"], *rows])), QUBIT)


def test_a_time_that_could_be_either_is_warned_of(read):
    data = read("t,projector,counts\n100,H,50\n101,V,52\n102,D,49\n103,R,51")
    with pytest.warns(qtomo.FitWarning, match="'t' only ever rises"):
        qtomo.estimate(data, qtomo.LinearInversion())


def once(rows):
    """With each label blank where it repeats the one above."""
    return [[x[0] * (not i or x[0] != rows[i - 1][0]), *x[1:]] for i, x in enumerate(rows)]


LAYOUTS = {
    "P and M": lines((x.replace("D", "P").replace("A", "M"), passed(x, STATE)) for x in PAIRS),
    "letter written once": "first,second,counts\n"
    + lines(once([[*x, passed(x, STATE)] for x in PAIRS])),
    "setting written once": "basis,outcome,counts\n"
    + lines(once([[x, f"{i:02b}", n] for x, i, n in LONG])),
    "integer outcomes": "setting,outcome,counts\n" + lines(LONG),
    "integer titles": lines(
        [["setting", 0, 1, 2, 3], *([x, *n] for x, n in zip(LABELS, COUNTS, strict=True))]
    ),
    "settings across": lines(ACROSS),
    "settings across, reversed": lines(row[::-1] for row in ACROSS),
    "grid, reversed": lines(row[::-1] for row in GRID),
    "grid with units": lines([GRID[0], ["", *["(counts)"] * 6], *GRID[1:]]),
    "pairs of letters": "basis,outcome,counts\n"
    + lines((f"{BASES[x[0]][::-1]} {BASES[x[1]]}", f"{i ^ 2:02b}", n) for x, i, n in LONG),
    "transmitted states": "basis,outcome,counts\n"
    + lines((BASES[x[0]][0] + BASES[x[1]][1], f"{i ^ 1:02b}", n) for x, i, n in LONG),
    "labels under any title": "counts,remark,when\n"
    + lines((passed(x, STATE), x, "noon") for x in PAIRS),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_its_state(read, layout):
    assert_state(read(LAYOUTS[layout]))


@pytest.mark.parametrize("header", ["basis,outcome,counts\n", ""])
def test_a_basis_named_by_its_two_states(read, header):
    rows = [(x, i, passed(x[i], QUBIT)) for x in ("HV", "DA", "RL") for i in (0, 1)]
    assert_state(read(header + lines(rows)), QUBIT)


def test_an_unlabelled_total_is_not_added_to_the_last_projector(read):
    with pytest.raises(qtomo.InputError, match="line 4: the label is empty"):
        read("projector,counts\nH,1\nV,2\n,3")


def test_one_shot_in_each_row(read):
    shots = [
        (x, y)
        for x, ups in zip("XYZ", (8, 5, 7), strict=True)
        for y in [0] * ups + [1] * (10 - ups)
    ]
    expected = [[8, 2], [5, 5], [7, 3]]
    assert read("basis,outcome\n" + lines(shots)).counts.tolist() == expected
    assert read("basis,outcome\n,-\n" + lines(once(shots))).counts.tolist() == expected
    numbered = "shot,basis,outcome\n" + lines((i, *x) for i, x in enumerate(shots))
    assert read(numbered).counts.tolist() == expected
    doubtful = "basis,outcome,mV\n" + lines((*x, i**2 % 7) for i, x in enumerate(shots))
    with pytest.raises(qtomo.InputError, match="counts=none"):
        read(doubtful)
    assert read(doubtful, columns={"counts": None}).counts.tolist() == expected


def test_a_space_that_cannot_be_seen_does_not_split_a_data_set(read):
    data = read("dataset,projector,counts\nrun 1,H,1\nrun\u00a01,V,2\nrun \u200b1,D,3")
    assert data.names == ("run 1",)


def test_records_and_data_frames():
    records = [{"basis": x, "outcome": f"{i:02b}", "counts": int(n)} for x, i, n in LONG]
    nested = [
        {"basis": x, "counts": dict(enumerate(n.tolist()))}
        for x, n in zip(LABELS, COUNTS, strict=True)
    ]
    wide = pd.DataFrame(COUNTS, LABELS, ["00", "01", "10", "11"])
    for source in (
        records,
        {"runs": nested},
        pd.DataFrame(records),
        wide,
        pd.DataFrame(records).to_dict("list"),
    ):
        np.testing.assert_array_equal(qtomo.read(source).counts, COUNTS)


def test_three_settings_of_eleven_qubits_take_no_memory(read, qtomo_command):
    table = lines([["setting", "outcome", "counts"], *([x * 11, "01" * 5 + "1", 9] for x in "XYZ")])
    for data in read(table), qtomo.read({x * 11: {"0" * 11: 9} for x in "XYZ"}):
        assert data.counts.shape == (3, 2048)
    Path("few.csv").write_text(table)
    run = qtomo_command("fit", "few.csv")
    assert run.code == 2 and "3 settings cannot determine the state" in run.err
    assert read(table, qubits=[1]).counts.tolist() == [[0, 9]] * 3


@pytest.mark.parametrize(
    ("titles", "rate", "time"),
    [
        ("counts/min,time (minutes)", 60, 0.5),
        ("rate_hz,duration (msec)", 1, 30_000),
        ("counts (s^-1),time (μs)", 1, 3e7),
        ("rate,duration", 1, "0:00:30"),
    ],
)
def test_units_of_rates_and_times(read, titles, rate, time):
    text = f"projector,{titles},background\nH,{10 * rate},{time},{rate}"
    data = read(text, columns={"counts": 2})
    assert (data.counts.item(), data.background.item()) == pytest.approx((300, 30))


def test_a_clock_in_any_order_is_not_an_exposure(read):
    rows = [
        (x, t, passed(x, QUBIT)) for x, t in zip("HVDARL", (50, 10, 60, 20, 40, 30), strict=True)
    ]
    assert_state(read(lines([["projector", "time", "counts"], *rows])), QUBIT)


def test_a_named_data_set_column_beside_projectors(read):
    data = read("run,angle,H,V,D,R\n1,0,1,2,3,4\n1,10,5,6,7,8", columns={"dataset": "angle"})
    assert data.names == ("0", "10")


def test_a_column_for_each_qubit_is_found_by_its_values(read):
    rows = [(x[0], i // 2, x[1], i % 2, n) for x, i, n in LONG]
    assert_state(data := read("Alice,a,Bob,b,counts\n" + lines(rows)))
    assert "outcomes are under 'a', 'b', in that order" in notes(data)


@pytest.mark.parametrize("layout", ["pairs of letters", "signs", "ports", "integer outcomes"])
def test_a_qubit_is_chosen_in_any_spelling(read, layout):
    wide = lines([x, *n] for x, n in zip(LABELS, COUNTS, strict=True))
    tables = LAYOUTS | {
        "signs": "basis,++,+-,-+,--\n" + wide,
        "ports": "basis,HH,HV,VH,VV\n" + wide,
    }
    assert_state(read(tables[layout], qubits=[1]), STATE.reshape(2, 2, 2, 2).trace(0, 0, 2))


def test_a_series_keeps_its_labels():
    assert_state(qtomo.read(pd.Series({x: passed(x, QUBIT) for x in "HVDARL"})), QUBIT)
    assert_state(qtomo.read(pd.Series({(x, f"{i:02b}"): n for x, i, n in LONG})))


@pytest.mark.parametrize("title", ["Dwell [s]", "acquisition time (ms)", "live_time"])
def test_other_titles_of_the_counting_time(tmp_path, title):
    (path := tmp_path / "t.csv").write_text(
        f"projector,{title},CC\nH,5,90\nV,10,20\nD,5,60\nR,20,99"
    )
    np.testing.assert_allclose(qtomo.read(path).exposure.ravel(), [5, 10, 5, 20])
