import io
import itertools
import json
import pickle
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import ZERO_PLUS_I, born, pauli_counts, pauli_kets, random_state

import qtomo_jax as qtomo
from qtomo_jax.io.kwiat.assignments import parse_assignments
from qtomo_jax.io.numbers import parse_complex, parse_number
from qtomo_jax.io.registers import register_bits

quickly = settings(max_examples=60, derandomize=True, deadline=None, database=None)
LABELS = ["".join(letters) for letters in itertools.product("XYZ", repeat=2)]
COUNTS = np.round(400 * born(pauli_kets(2), ZERO_PLUS_I)).astype(int)
ENTRIES = [
    (x, f"{i:02b}", int(n))
    for x, row in zip(LABELS, COUNTS, strict=True)
    for i, n in enumerate(row)
    if n
]
KETS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
PORTS = {"X": "DA", "Y": "RL", "Z": "HV"}


def dictionary(order=1):
    return {label: {bits[::order]: n for x, bits, n in ENTRIES if x == label} for label in LABELS}


def circuits():
    """Our second qubit is Qiskit's qubit 0, here measured into bit 4, beside an idle bit."""
    return [
        {
            "counts": {
                hex(int(bits[0]) * 2 + int(bits[1]) * 16 + 4): n for bits, n in counts.items()
            },
            "metadata": {"m_idx": ["ZXY".index(x) for x in label[::-1]], "clbits": [4, 1]},
        }
        for label, counts in dictionary().items()
    ]


def kwiat_rows(detectors):
    if detectors == 2:
        return [
            [1, 0, 0, 0, 0, *row, *KETS[PORTS[a][0]], *KETS[PORTS[b][0]]]
            for (a, b), row in zip(LABELS, COUNTS.tolist(), strict=True)
        ]
    return [
        [1, 0, 0, int(COUNTS[i, 2 * x + y]), *KETS[PORTS[a][x]], *KETS[PORTS[b][y]]]
        for i, (a, b) in enumerate(LABELS)
        for x, y in np.ndindex(2, 2)
    ]


def kwiat_json(detectors):
    data = [
        {
            "basis": [PORTS[a][x], PORTS[b][y]],
            "counts": [0, 0, int(COUNTS[i, 2 * x + y])],
            "detectors_used": [2 * x, 1 + 2 * y],
        }
        for i, (a, b) in enumerate(LABELS)
        for x, y in np.ndindex(2, 2)
    ]
    states = {name: list(map(str, ket)) for name, ket in KETS.items()}
    return {
        "n_qubits": 2,
        "n_detectors_per_qubit": detectors,
        "measurement_states": states,
        "data": data[::-1],
    }


def shadow():
    shots = [
        (list(map(int, bits)), ["XYZ".index(x) for x in label])
        for label, bits, n in ENTRIES
        for _ in range(n)
    ]
    return dict(zip(("bits", "recipes"), map(np.array, zip(*shots, strict=True)), strict=True))


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def workbook(rows, **cells):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"] = "Notes on the run"
    sheet = book.create_sheet("counts")
    for row in rows:
        sheet.append(row)
    for place, value in cells.items():
        sheet[place] = value
    return saved(book.save)


def long_rows():
    return [("setting", "outcome", "counts"), *((x, int(bits), n) for x, bits, n in ENTRIES)]


def expectations(line):
    strings = ["".join(x) for x in itertools.product("IXYZ", repeat=2)]
    return "\n".join(line(x, int(x in ("II", "ZI", "IY", "ZY"))) for x in strings)


FILES = {
    "dictionary": lambda: "// a run\n" + json.dumps(dictionary(), indent=1),
    "qiskit": lambda: json.dumps(circuits()),
    "kwiat, one detector": lambda: (
        f"conf[ 'nqubits' ] = 2;\ntomo_input = np.array({kwiat_rows(1)})".replace("],", "],\n")
    ),
    "kwiat, two detectors": lambda: f"tomo_input={kwiat_rows(2)} # a run",
    "kwiat table": lambda: "\n".join(
        ",".join(map(str, row)).replace("j", "i") for row in kwiat_rows(1)
    ),
    "kwiat json, one detector": lambda: json.dumps(kwiat_json(1)),
    "kwiat json, two detectors": lambda: json.dumps(kwiat_json(2)),
    "expectations": lambda: (
        "observable,expectation,error\n" + expectations(lambda x, e: f"{x},{e},0.01")
    ),
    "expectations with shots": lambda: (
        "Pauli;mean;shots\n" + expectations(lambda x, e: f"{x[0]}3 {x[1]}7;{e},0;100")
    ),
    "npy": lambda: saved(np.save, COUNTS),
    "npz": lambda: saved(np.savez, counts=COUNTS, kets=pauli_kets(2)),
    "shadow": lambda: saved(np.savez_compressed, **shadow()),
    "xlsx": lambda: workbook([(), *((None, *row) for row in long_rows())]),
}


def inverted(data):
    """Least squares in NumPy, which spares each kind of measurement a compilation."""
    effects = np.asarray(data.measurement.effects()).conj().reshape(data.counts.size, -1)
    matrix = np.linalg.lstsq(effects, data.counts.ravel())[0].reshape(4, 4)
    return matrix / np.trace(matrix)


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_state_and_not_its_swap_or_conjugate(read, kind):
    content = FILES[kind]()
    np.testing.assert_allclose(inverted(read(content)), ZERO_PLUS_I, atol=1e-9)
    if isinstance(content, str):
        habit = content.replace("\n", "\r\n").encode("utf-16")
        np.testing.assert_array_equal(read(habit).counts, read(content).counts)


def test_bit_order_and_objects():
    np.testing.assert_array_equal(qtomo.read(dictionary(-1), bit_order="little").counts, COUNTS)
    np.testing.assert_array_equal(qtomo.read(np.array(list(shadow().values()))).counts, COUNTS)
    assert qtomo.read({"a": dictionary(), "b": dictionary()}).names == ("a", "b")


def test_one_qubit_of_a_wide_register_with_post_selection():
    def key(bit, flag):
        return f"{flag}{'01' * 8}{bit}101"

    counts = {
        x: {key(0, 0): 30, key(1, 0): n, key(1, 1): 500}
        for x, n in zip("XYZ", (1, 2, 3), strict=True)
    }
    data = qtomo.read(counts, qubits=[17], postselect={0: 0})
    assert data.counts.tolist() == [[30, 1], [30, 2], [30, 3]] and "96 of 1,596" in data.notes[0]
    wide = [
        {"counts": x, "metadata": {"m_idx": [i], "clbits": [3]}}
        for i, x in zip((1, 2, 0), counts.values(), strict=True)
    ]
    np.testing.assert_array_equal(qtomo.read(wide, postselect={20: 0}).counts, data.counts)


def test_chosen_qubits_are_the_marginals(read):
    counts = pauli_counts(0, random_state(0, 8), 50)
    cube = counts.reshape(3, 3, 3, 2, 2, 2)
    expected = cube.sum((1, 4)).transpose(1, 0, 3, 2).reshape(9, 4)
    np.testing.assert_array_equal(qtomo.read(counts, qubits=[2, 0]).counts, expected)
    labels = map("".join, itertools.product("XYZ", repeat=3))
    table = "\n".join(
        f"{x},{i:03b},{n}" for x, row in zip(labels, counts, strict=True) for i, n in enumerate(row)
    )
    np.testing.assert_array_equal(
        read(table, postselect={1: 1}).counts, cube[:, 2, :, :, 1].reshape(9, 4)
    )


def test_kwiat_settings_enter_the_model_or_are_reported(read):
    rows = np.array(kwiat_rows(2))
    rows[:, 0], rows[:, 1:5] = 2, [1e5, 2e5, 3e5, 5e5]
    text = f"tomo_input={rows.tolist()}\nintensity={[1] * 8 + [2]}\nconf['Window']=[1,2,3,4]\n"
    text += "conf['DoAccidentalCorrection']='yes'\n"
    data = read(text + "conf['Efficiency']=[1,.9,.8,.7]\nconf['Beta']=0.5")
    np.testing.assert_allclose(data.background[0], np.array([2, 10, 18, 60]) * 10 / 2)
    np.testing.assert_allclose(data.exposure[-1], [2, 1.8, 1.6, 1.4])
    assert data.notes[-1] == "Settings not used: beta."


def bomb():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(
            "counts.npy",
            saved(np.save, np.zeros(2)).replace(b"(2,), }        ", b"(999999999,), }"),
        )
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: "[" * 100_000, "nested too deeply"),
        (lambda: "tomo_input=" + "[" * 100_000, "expected a number"),
        (lambda: "tomo_input=__import__('os').getcwd()", "nothing is executed"),
        (lambda: "tomo_input=[[1,0,5,1,0],[1,0,,0,1]]", "no entry missing"),
        (lambda: "conf['NQubits']=1\ntomo_input=[[1,0,0,5,1,0,1,0]]", "need this to be 2"),
        (lambda: json.dumps({"X" * 40: {"0" * 40: 1}}), "limit of 16"),
        (lambda: '{"X": {"0": 1}, "X": {"0": 2}}', "appears twice"),
        (lambda: '{"X": {"0": 1\n"1": 2}}', "line 2"),
        (lambda: '{"X": {"0": true}}', "expected a count"),
        (lambda: '{"X": {"010": 3}}', "--qubits"),
        (lambda: pickle.dumps(dictionary()), "never loaded"),
        (lambda: saved(np.save, np.array([{}])), "never loaded"),
        (bomb, "cut short"),
        (lambda: workbook(long_rows(), C3="#DIV/0!"), "cell C3"),
        (lambda: workbook(long_rows(), C3="=1+1"), "cell C3"),
        (lambda: workbook(long_rows(), XFD1000000=1), "limit"),
        (lambda: "n/a" + FILES["kwiat table"]()[1:], "line 1: expected 8 numbers"),
        (lambda: "observable,expectation,error\nX,45,0.1", "line 2"),
    ],
)
def test_bad_files_name_their_fault(read, content, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        read(content())


@pytest.mark.parametrize("kind", FILES)
def test_a_damaged_file_is_read_or_refused_with_no_other_error(read, kind):
    content, rng, refused = FILES[kind](), np.random.default_rng(0), 0
    content = content if isinstance(content, bytes) else content.encode()
    for _ in range(80):
        place, filler = (
            rng.integers(len(content)),
            rng.choice(["", "-", '"', "[]", "{}", "9e999", "\n", "null", ",", "0"]),
        )
        try:
            read(content[:place] + filler.encode() + content[place + rng.integers(4) :])
        except qtomo.InputError:
            refused += 1
    assert refused


finite = st.complex_numbers(max_magnitude=1e12, allow_nan=False, allow_infinity=False)


@quickly
@given(
    st.lists(st.lists(finite, min_size=1, max_size=3), min_size=1, max_size=3),
    st.sampled_from(["{}", "np.array({});"]),
)
def test_assignments_read_back_what_python_writes(rows, form):
    assert parse_assignments(f"conf['Key'] = {form.format(rows)}", "f") == {"key": rows}
    assert parse_complex(str(rows[0][0]).replace("j", "i")) == rows[0][0]


@quickly
@given(st.integers(0, 2**70), st.integers(71, 90))
def test_register_keys_agree_in_every_base(value, width):
    keys = value, hex(value), bin(value), f"{value:_b}".replace("_", " ")
    assert {register_bits(key, width) for key in keys} == {f"{value:0{width}b}"}


@quickly
@given(st.integers(-(10**12), 10**12))
def test_numbers_read_back_under_either_decimal_mark(cents):
    text = f"{cents / 100:,.2f}"
    assert (
        parse_number(text, ".")
        == parse_number(text.translate(str.maketrans(",.", ".,")), ",")
        == cents / 100
    )


def test_post_selecting_a_qiskit_qubit_keeps_only_its_z_settings():
    expected = qtomo.read(dictionary(), postselect={0: 0}).counts
    assert expected.tolist() == [[200, 200], [400, 0], [200, 200]]
    np.testing.assert_array_equal(qtomo.read(circuits(), postselect={1: 0}).counts, expected)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (circuits(), {"qubits": [0]}),
        (dictionary(), {"qubits": [1]}),
        (dictionary(), {"postselect": {0: 0}}),
        (dictionary(-1), {"qubits": [0], "bit_order": "little"}),
    ],
)
def test_a_calibration_counts_its_qubits_as_the_data_do(source, options):
    noisy_on_the_right = {"00": {"00": 80, "01": 20}, "11": {"11": 90, "10": 10}}
    data = qtomo.read(source, readout=noisy_on_the_right, **options)
    assert data.measurement.calibration.tolist() == [[80, 10], [20, 90]]
    data = qtomo.read(source, readout=[np.eye(2), [[0.8, 0.1], [0.2, 0.9]]], **options)
    assert data.measurement.confusion.tolist() == [[[0.8, 0.1], [0.2, 0.9]]]


def test_units_in_a_header_are_honoured(read):
    data = read("projector,counts/s,time (s),dark (kHz)\nH,500,10,0.02\nV,500,20,0.02")
    assert data.counts.ravel().tolist() == [5000, 10_000]
    assert data.background.ravel().tolist() == [200, 400]
    with pytest.raises(qtomo.InputError, match="holds rates"):
        read("projector,counts (Hz)\nH,500")
    percent = read("observable,expectation,error (%)\nX,0.5,1\nY,0.1,1\nZ,0.8,1")
    np.testing.assert_allclose(percent.counts, read("X,0.5,0.01\nY,0.1,0.01\nZ,0.8,0.01").counts)


@pytest.mark.parametrize(
    "header", ["Alice,Bob,Coincidences\n", "basis,basis B,counts\n", "A,B,N\n", ""]
)
def test_a_column_for_each_photon(read, header):
    data = read(header + "H,V,3\nD,H,5")
    assert [data.measurement.setting_label(i) for i in range(2)] == ["HV", "DH"]


@pytest.mark.parametrize(
    ("table", "note"),
    [
        ("setting,0,1\nX,50,\nZ,9,1", "blank cell"),
        ("setting,outcome,counts,shots\nX,0,50,100", "outcome missing"),
        ("h1,q1,counts\n0,0,10\n0.785,0,90", "For radians"),
    ],
)
def test_likely_slips_are_noted(read, table, note):
    assert note in " ".join(read(table).notes)


@pytest.mark.parametrize(("qubits", "order", "outcome"), [([0, 1], "1, 0", 1), ([1, 0], "0, 1", 2)])
def test_the_order_of_chosen_qiskit_qubits_is_stated(qubits, order, outcome):
    data = qtomo.read([{"counts": {"01": 5}, "metadata": {"m_idx": [0, 0]}}], qubits=qubits)
    assert data.counts[-1, outcome] == 5 and f"qubits {order} from the left" in data.notes[0]
