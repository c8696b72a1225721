import itertools

import numpy as np
import pytest
from references import ZERO_PLUS_I, born, pauli_kets

import qtomo_jax as qtomo
from qtomo_jax import limits

SETTINGS = ["".join(letters) for letters in itertools.product("XYZ", repeat=2)]
BITS = ["00", "01", "10", "11"]
COUNTS = np.round(4000 * born(pauli_kets(2), ZERO_PLUS_I)).astype(int) + np.arange(36).reshape(9, 4)
LONG = "setting,outcome,counts\n" + "".join(
    f"{setting},{bits},{count}\n"
    for setting, row in zip(SETTINGS, COUNTS, strict=True)
    for bits, count in zip(BITS, row, strict=True)
)
WIDE = "setting,00,01,10,11\n" + "".join(
    f"{setting},{','.join(map(str, row))}\n" for setting, row in zip(SETTINGS, COUNTS, strict=True)
)


def reversed_rows(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


HABITS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("Messung für Zustände\n" + text).encode("cp1252"),
    "Windows lines": lambda text: text.replace("\n", "\r\n"),
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "aligned": lambda text: text.replace(",", "   "),
    "padded": lambda text: text.replace(",", " , "),
    "case": str.swapcase,
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "comments": lambda text: "# run 7; 20 °C\n" + text.replace("\n", "\n# fine\n"),
    "commented header": lambda text: "# " + text,
    "title": lambda text: "Bell test, Tuesday\n\n" + text,
    "fenced": lambda text: f"```csv\n{text}```",
    "no header": lambda text: text.split("\n", 1)[1],
    "synonyms": lambda text: text.replace("setting", "Basis").replace("counts", "N"),
    "stripped zeros": lambda text: text.replace(",00,", ",0,").replace(",01,", ",1,"),
    "any order": reversed_rows,
}


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("table", [LONG, WIDE], ids=["long", "wide"])
def test_a_file_as_people_save_it(read, table, habit):
    np.testing.assert_array_equal(read(HABITS[habit](table)).counts, COUNTS)


@pytest.mark.parametrize(("right", "letter"), [("-i", "L"), ("+i", "R")])
def test_projectors_give_the_state_in_either_handedness(read, right, letter):
    first = {"H": 2, "V": 0, "D": 1, letter: 1}
    second = {"H": 1, "V": 1, "D": 1, letter: 2}
    rows = [f"{a}{b},{100 * first[a] * second[b]}" for a in first for b in second]
    data = read("\n".join(["projector,counts", *rows]), right=right)
    np.testing.assert_allclose(
        qtomo.estimate(data, qtomo.LinearInversion()).rho, ZERO_PLUS_I, atol=1e-9
    )
    assert ("+i" in data.notes[0]) == (right == "+i")


def test_waveplate_angles_are_degrees(read):
    data = read("h1,q1,counts\n45,0,10\n0,0,20\n22.5,45,30\n22.5,0,40\n")
    expected = qtomo.measurements.polarisation(["H", "V", "D", "R"]).effects()
    np.testing.assert_allclose(data.measurement.effects(), expected, atol=1e-12)
    assert data.counts.ravel().tolist() == [10, 20, 30, 40]


def test_absent_outcomes_are_zero_and_repeats_add(read):
    data = read("setting,outcome,counts\nX,0,20\nX,1,50\nY,0,50\nY,1,50\nZ,0,100\nX,0,30")
    assert data.counts.tolist() == [[50, 50], [50, 50], [100, 0]]


def test_a_repeated_projector_has_twice_the_exposure(read):
    data = read("H,60\nV,40\nD,50\nR,50\nH,60")
    assert data.counts.ravel().tolist() == [120, 40, 50, 50]
    assert data.exposure.ravel().tolist() == [2, 1, 1, 1]


def test_eigenvalues_as_outcomes(read):
    assert read("axis,result,n\nZ,1,90\nZ,-1,10").counts[2].tolist() == [90, 10]
    assert read("axis,-1,+1\nZ,10,90").counts[2].tolist() == [90, 10]


def test_data_sets_with_time_and_background(read):
    data = read("dataset;projector;counts;time (s);background\nb;H;7;0,5;1\na;V;8;2;\nb;V;9;1;2,5")
    assert data.names == ("b", "a")
    assert data.counts[..., 0].tolist() == [[7, 9], [0, 8]]
    assert data.exposure[..., 0].tolist() == [[0.5, 1], [0, 2]]
    assert data.background[..., 0].tolist() == [[1, 2.5], [0, 0]]


def test_frequencies_with_shots_are_counts(read):
    assert read("setting,0,1,shots\nZ,0.25,0.75,200").counts[2].tolist() == [50, 150]


@pytest.mark.parametrize(
    "rows",
    [
        'H,"34,749"\nV,324',
        "H;34.749\nV;324",
        "H\t34 749\nV\t324",
        "H,34'749\nV,324",
        "H;3,4749E4\nV;324",
    ],
)
def test_thousands_separators(read, rows):
    assert read(rows).counts.ravel().tolist() == [34749, 324]


def test_an_ambiguous_number_takes_an_option(read):
    with pytest.raises(qtomo.InputError, match=r"line 2: '34,749' could be 34\.749 or 34749"):
        read("V;324\nH;34,749")
    assert read("V;324\nH;34,749", decimal=",").counts.ravel().tolist() == [324, 34.749]


def test_unused_columns_are_reported(read):
    assert "'singles'" in read("projector,singles,counts\nH,9,1").notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("projector,counts\nHH,1\nHQ,2", "line 3: unknown label 'HQ'"),
        ("HQ,1\nHH,2", "line 1: cannot read the row"),
        ("projector,counts\nHH,1\nH,2", "line 3: .* differ in length"),
        ("projector,counts\nH,nan", "line 2: expected a number under 'counts', got 'nan'"),
        ("projector,counts\nH,1e999", "line 2: expected a number"),
        ("projector,counts\nH,", "line 2: .* got nothing"),
        ("projector,counts\nH,34,749", "line 2: .* needs quotes"),
        ("projector,counts,time\nH,3,-1", "line 2: .* not negative"),
        ("projector,counts,time\nH,3,0", "line 2: .* time is 0"),
        ("projector,counts\n" + "H" * 40 + ",1", "40 qubits is beyond the limit of 11"),
        ("setting,outcome,counts\nXZ,012,1", "line 2: expected an outcome of 2 bits"),
        ("setting,0,1,2\nXZ,1,1,1", "'2' is not in bits"),
        ("setting,00,01,10,11\nXZ,1,1", "line 2: expected 5 cells"),
        ("setting,00,n/a,10,11\nXZ,1,1,1,1", "'n/a' is not in bits"),
        ("h1,q1,counts\n#DIV/0!,0,1\n0,0,1", "line 2: expected a number"),
        ("setting,counts\nXZ,1", "need an outcome column"),
        ("setting,counts,count\nH,1,2", "mean the same"),
        ("projector,counts\n", "no row of data"),
        ("apples,pears\n1,2", "found no header"),
        (" \n", "empty"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_bad_tables_name_the_file_and_the_cause(read, text, cause):
    with pytest.raises(qtomo.InputError, match=rf"counts\.csv.*{cause}"):
        read(text)


def test_missing_and_oversized_files(tmp_path):
    path = tmp_path / "counts.csv"
    with pytest.raises(qtomo.InputError, match="No such file"):
        qtomo.read(path)
    with path.open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(qtomo.InputError, match="limit of 256 MiB"):
        qtomo.read(path)


LETTERS = "HVDR"
CROSSED = np.arange(16).reshape(4, 4) ** 2 + 100


def _lines(rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


PAIRS = [a + b for a in LETTERS for b in LETTERS]
BY_HAND = {
    "grid": _lines([["", *LETTERS], *([x, *n] for x, n in zip(LETTERS, CROSSED, strict=True))]),
    "titles": _lines([PAIRS, CROSSED.ravel()]),
    "signs": _lines(zip(PAIRS, CROSSED.ravel(), strict=True)).replace("D", "+"),
}
BY_HAND["aligned grid"] = "Coincidences\n" + BY_HAND["grid"].replace(",", "  ")
BY_HAND["grid with a corner"] = "Alice\\Bob" + BY_HAND["grid"].replace("D", "+")
BY_HAND["grid with totals"] = _lines(
    [
        ["", *LETTERS, "Total"],
        *([x, *n, n.sum()] for x, n in zip(LETTERS, CROSSED, strict=True)),
        ["Total", *CROSSED.sum(0), CROSSED.sum()],
    ]
)
BY_HAND["titles with a remark"] = _lines([[*PAIRS, "Remarks"], [*CROSSED.ravel(), "checked"]])
SPLIT = [[*pair, count] for pair, count in zip(PAIRS, CROSSED.ravel(), strict=True)]
BY_HAND["split, with totals"] = _lines([["Alice", "Bob", "counts"], *SPLIT, ["Total", "", 9]])
BY_HAND["split, counts first"] = _lines([["n", "Alice", "Bob"], *([n, a, b] for a, b, n in SPLIT)])


@pytest.mark.parametrize("layout", BY_HAND)
def test_projectors_as_laid_out_by_hand(read, layout):
    data = read(BY_HAND[layout])
    np.testing.assert_array_equal(data.counts[:, 0], CROSSED.ravel())
    np.testing.assert_allclose(
        data.measurement.effects(), qtomo.measurements.polarisation(PAIRS).effects()
    )


def test_rows_below_projectors_are_data_sets_and_a_minus_is_antidiagonal(read):
    data = read("run,H,V,+,-,R\nfirst,1,2,3,4,5\nsecond,6,7,8,9,10")
    assert data.names == ("first", "second") and data.counts[1, :, 0].tolist() == [6, 7, 8, 9, 10]
    assert data.measurement.probabilities([0.5**0.5, -(0.5**0.5)])[3, 0] == pytest.approx(1)
    with pytest.raises(qtomo.InputError, match="line 3: expected 5 cells"):
        read(",H,V,D,R\nH,1,2,3,4\nV,5,6,7\nD,1,2,3,4")


def test_columns_beside_projectors_keep_their_meaning(read):
    data = read("H,V,D,R,time,dataset\n1,2,3,4,0.5,first\n5,6,7,1.200E+03,2,second")
    assert data.names == ("first", "second") and data.exposure[:, 0, 0].tolist() == [0.5, 2]
    assert data.counts[1, :, 0].tolist() == [5, 6, 7, 1200]
    data = read("run,H,V,D,R,note\n1,1,2,3,4\n2,5,6,7,8,again\nSum,6,8,10,12")
    assert data.counts[..., 0].tolist() == [[1, 2, 3, 4], [5, 6, 7, 8]]
    assert "The totals on line 4 were left out." in data.notes
    with pytest.raises(qtomo.InputError, match="no header"):
        read("H,V,D,A,R,K\n1,2,3,4,5,6")


@pytest.mark.parametrize(("right", "y"), [("-i", [30, 70]), ("+i", [70, 30])])
def test_outcomes_may_be_polarisations(read, right, y):
    text = "basis,outcome,counts\nH/V,V,1\nH/V,H,9\nDA,D,40\nDA,A,60\nY,R,70\nY,L,30"
    assert read(text, right=right).counts.tolist() == [[40, 60], y, [9, 1]]
    with pytest.raises(qtomo.InputError, match="line 4: H is no outcome of the basis 'DA'"):
        read(text.replace("DA,D", "DA,H"))


@pytest.mark.parametrize("right", ["-i", "+i"])
def test_projectors_may_be_kets(read, right):
    data = read("state,counts\n|0+i>,1\n|-i 1>,2\n|+->,3", right=right)
    kets = [[1, 1j, 0, 0], [0, 1, 0, -1j], [1, -1, 1, -1]]
    for index, ket in enumerate(kets):
        chances = data.measurement.probabilities(ket / np.linalg.norm(ket))
        assert float(chances[index, 0]) == pytest.approx(1)


def test_the_bar_of_a_ket_is_no_delimiter_and_an_axis_may_be_a_sigma(read):
    assert read("state,counts\n|H>,1\n|V>,2\n|D>,3\n|R>,4").counts[:, 0].tolist() == [1, 2, 3, 4]
    data = read("basis,0,1\nsigma_z,1,2\nσx,3,4\nSigma Y,5,6")
    assert data.counts.tolist() == [[3, 4], [5, 6], [1, 2]]
    with pytest.raises(qtomo.InputError, match="line 3: the label is empty"):
        read("basis,outcome,counts\nX,0,1\n,1,2")


@pytest.mark.parametrize("options", [{}, {"qubits": [0]}])
def test_a_scan_is_not_added_up_in_silence(read, options):
    scan = "angle,basis,0,1\n0,Z,95,5\n45,Z,5,95"
    assert read(scan, **options).coordinates["angle"].tolist() == [0, 45]
    assert any("added up" in x for x in read(scan.replace("angle", "run"), **options).notes)
    assert not any("added up" in x for x in read(scan.replace("angle", "dataset"), **options).notes)


def test_a_power_is_said_to_be_a_brightness(read):
    data = read("pump power,projector,counts\n5,H,1\n10,V,2")
    assert data.exposure.ravel().tolist() == [5, 10]
    assert any("'pump power' was read as the source's brightness" in x for x in data.notes)
