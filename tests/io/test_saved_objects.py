"""Dictionaries, arrays and shadows, as Python, MATLAB and HDF5 save them."""

import bz2
import collections
import io
import json
import lzma
import pickle
import pprint
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from files import COUNTS, LABELS, STATE, assert_state, passed, saved
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from references import pauli_kets

import qtomo_jax as qtomo
from qtomo_jax.io.printed import parse_printed
from qtomo_jax.storage.hdf5 import Hdf5File
from qtomo_jax.storage.matlab import read_matlab

quickly = settings(max_examples=50, derandomize=True, deadline=None, database=None)
TREE = {
    x: {f"{i:02b}": int(n) for i, n in enumerate(row)}
    for x, row in zip(LABELS, COUNTS, strict=True)
}
KETS = pauli_kets(2).reshape(36, 4)
EFFECTS = np.einsum("ki,kj->kij", KETS, KETS.conj())
UNEVEN = (COUNTS * np.arange(1, 10)[:, None]).ravel()


def hdf5(members, matlab=False):
    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512 * matlab) as file:
        for name, value in members.items():
            if matlab:
                value = np.atleast_2d(value).T
            if matlab and value.dtype.kind == "c":
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file[name] = value
    return b"MATLAB 7.3 MAT-file" + stream.getvalue()[19:] if matlab else stream.getvalue()


def by_setting():
    kind = [("frequencies", int), ("simulation_probabilities", float)]
    return {
        json.dumps([0, 1, *x]): np.array([(n, 0.25) for n in row], kind)
        for x, row in zip(LABELS, COUNTS, strict=True)
    }


FILES = {
    "printed": lambda: str(TREE),
    "pretty-printed, with a name": lambda: "counts = " + pprint.pformat(TREE, width=20),
    "printed with NumPy's numbers": lambda: str(
        {
            tuple(x): collections.Counter(dict(enumerate(n)))
            for x, n in zip(LABELS, COUNTS, strict=True)
        }
    ),
    "printed line by line": lambda: "\n".join(f"{x} {n}" for x, n in TREE.items()),
    "decimal keys": lambda: json.dumps({x: dict(enumerate(n.values())) for x, n in TREE.items()}),
    "a list for each setting": lambda: json.dumps({x: list(n.values()) for x, n in TREE.items()}),
    "flat effects": lambda: saved(np.savez, effects=EFFECTS, counts=UNEVEN),
    "flat kets, shuffled": lambda: saved(
        np.savez, kets=np.roll(KETS, 1, 0), counts=np.roll(COUNTS.ravel(), 1)
    ),
    "a key for each setting": lambda: saved(np.savez, **by_setting()),
    "labels beside counts": lambda: saved(np.savez, settings=LABELS[::-1], counts=COUNTS[::-1]),
    "MATLAB": lambda: saved(scipy.io.savemat, {"effects": EFFECTS, "counts": UNEVEN}),
    "MATLAB, effects last": lambda: saved(
        scipy.io.savemat,
        {"run": {"povm": np.moveaxis(EFFECTS, 0, -1), "counts": UNEVEN}},
        do_compression=True,
    ),
    "MATLAB, a cell of labels": lambda: saved(
        scipy.io.savemat, {"labels": np.array(LABELS[::-1], object), "counts": COUNTS[::-1], "N": 5}
    ),
    "MATLAB, bare counts": lambda: saved(scipy.io.savemat, {"counts": COUNTS.ravel(), "Q": 2}),
    "MATLAB 7.3": lambda: hdf5({"effects": np.moveaxis(EFFECTS, 0, -1), "counts": UNEVEN}, True),
    "HDF5": lambda: hdf5({"run/counts": COUNTS[::-1], "run/bases": LABELS[::-1], "run/gain": 3}),
    "HDF5, a table": lambda: hdf5(
        {
            "log": np.array(
                [(a + b, passed(a + b, STATE)) for a in "HVDR" for b in "HVDR"],
                [("projector", "S2"), ("counts", int)],
            )
        }
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_gives_the_state(read, kind):
    assert_state(read(FILES[kind]()))


@pytest.mark.parametrize("kind", FILES)
def test_a_damaged_file_is_read_or_refused_with_no_other_error(read, kind):
    content, rng, refused = FILES[kind](), np.random.default_rng(0), 0
    content = content if isinstance(content, bytes) else content.encode()
    for trial in range(60):
        place = rng.integers(min(len(content), 400) if trial % 2 else len(content))
        filler = [b"", b"'", b"{", b"(", b"\xff", b"\0", b"\x0e", b"9", b"\n"][rng.integers(9)]
        try:
            read(content[:place] + filler + content[place + 1 :])
        except qtomo.InputError:
            refused += 1
    assert refused


def test_arrays_are_picked_by_name(read):
    for content in (
        saved(scipy.io.savemat, {"M": EFFECTS, "cc12": UNEVEN}),
        hdf5({"a/M": EFFECTS, "a/cc12": UNEVEN}),
    ):
        with pytest.raises(qtomo.InputError, match=r"M' \(36, 4, 4\).*--column counts="):
            read(content)
        assert_state(read(content, columns={"counts": "cc12", "effects": "M"}))


def test_an_assumed_order_is_stated_and_can_be_changed(read):
    content = saved(np.save, np.array([[600, 400], [500, 500], [200, 800]]))
    assert "order X, Y, Z" in read(content).notes[0] and "--settings" in read(content).notes[0]
    assert read(content, settings="ZXY").counts.tolist() == [[600, 400], [500, 500], [200, 800]]
    assert read(content, settings="ZXY").measurement.setting_label(0) == "Z"
    grid = np.array([[passed(a + b, STATE) for b in "HVDARL"] for a in "HVDARL"])
    assert_state(qtomo.read(grid, settings="HVDARL"))
    with pytest.warns(qtomo.FitWarning, match="order may be another"):
        qtomo.estimate(qtomo.read(grid.ravel()), qtomo.LinearInversion())


def test_lists_of_counts_take_their_names(read):
    listed = list(TREE.values())
    with pytest.raises(qtomo.InputError, match=r"names are missing.*--settings"):
        qtomo.read(listed)
    assert_state(read(json.dumps(listed), settings="XYZ"))
    assert_state(
        read("\n".join(str(collections.Counter(x)) for x in listed[::-1]), settings=LABELS[::-1])
    )
    calibration = [{"11": 90, "10": 10}, {"00": 80, "01": 20}]
    with pytest.raises(qtomo.InputError, match=r"names are missing.*--prepared"):
        qtomo.read(TREE, readout=calibration)
    data = qtomo.read(TREE, readout=calibration, prepared="11,00")
    assert data.measurement.calibration.tolist() == [[[100, 0], [0, 100]], [[80, 10], [20, 90]]]


@quickly
@given(st.integers(0, 2**32), st.integers(2, 4), st.booleans(), st.sampled_from([" ", ",", "\t"]))
def test_shadows_as_text_or_signs_are_the_same_shots(tmp_path_factory, seed, width, counted, space):
    bits, recipes = np.random.default_rng(seed).integers(0, [[[2]], [[3]]], (2, 20, width))
    expected = np.zeros((3**width, 2**width))
    np.add.at(
        expected, (recipes @ 3 ** np.arange(width)[::-1], bits @ 2 ** np.arange(width)[::-1]), 1
    )
    shots = [
        space.join(f"{'XYZ'[axis]}{space}{1 - 2 * bit}" for axis, bit in zip(*pair, strict=True))
        for pair in zip(recipes, bits, strict=True)
    ]
    (path := tmp_path_factory.mktemp("shadow") / "shots").write_text(
        "\n".join([str(width)] * counted + shots)
    )
    for source in path, np.array([1 - 2 * bits, recipes]), {"bits": bits, "recipes": recipes}:
        np.testing.assert_array_equal(qtomo.read(source).counts, expected)


def test_a_short_shot_is_named(read):
    with pytest.raises(qtomo.InputError, match="line 7: expected an axis and an outcome"):
        read("2\n" + "Z 1 X -1\n" * 5 + "Z 1\n")


words = st.text("XYZ01 _", max_size=4)
values = st.recursive(
    st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | words
    | st.none()
    | st.booleans(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(words | st.integers(), inner, max_size=3)
    ),
)


@quickly
@given(
    st.dictionaries(words, values, max_size=3), st.sampled_from([repr, pprint.pformat, json.dumps])
)
def test_printed_values_read_back(value, show):
    expected = json.loads(json.dumps(value)) if show is json.dumps else value
    assert parse_printed(show(expected), "file") == expected


matrices = arrays.arrays(
    st.sampled_from([np.int8, np.uint16, np.int64, np.float32, np.float64, np.complex128]),
    arrays.array_shapes(min_dims=2, max_dims=4, max_side=3),
    elements={"allow_nan": False, "allow_infinity": False},
)


@quickly
@given(matrices, st.booleans())
def test_matlab_and_hdf5_arrays_read_back(array, compressed):
    content = saved(
        scipy.io.savemat, {"a": array, "s": {"t": {"b": array}}}, do_compression=compressed
    )
    found = read_matlab(content, "file")
    stored = np.asarray(Hdf5File(hdf5({"a": array}, True), "file", True).arrays["a"])
    for back in found["a"], found["s.t.b"], stored:
        np.testing.assert_array_equal(back, array)


def test_hdf5_never_reads_another_file(read, tmp_path):
    (other := tmp_path / "other.h5").write_bytes(hdf5({"counts": COUNTS}))
    (raw := tmp_path / "raw").write_bytes(COUNTS.tobytes())
    link = h5py.ExternalLink(str(other), "/counts")
    with pytest.raises(qtomo.InputError, match="never followed"):
        read(hdf5({"outside": link, "counts": h5py.SoftLink("/outside")}))
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    layout[:] = h5py.VirtualSource(str(other), "counts", COUNTS.shape)
    for create in (
        lambda file: file.create_virtual_dataset("counts", layout),
        lambda file: file.create_dataset("counts", COUNTS.shape, int, external=[(raw, 0, 288)]),
    ):
        with h5py.File(path := tmp_path / "indirect.h5", "w") as file:
            create(file)
        with pytest.raises(qtomo.InputError, match="stored in another file"):
            qtomo.read(path)


def zipped(name, content=b"", method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (pickle.dumps(TREE, 2), "pickle"),
        (bz2.compress(b"H,1"), "bzip2"),
        (lzma.compress(b"H,1"), "xz"),
        (b"PAR1\x15\x04\0", "Parquet"),
        (b"%PDF-1.7\n", "PDF"),
        (saved(scipy.io.savemat, {"counts": COUNTS * 1.0}, format="4"), "MATLAB's format 4"),
        (zipped("content.xml"), "OpenDocument"),
        (zipped("archive/data.pkl"), "pickles"),
        (zipped("counts.npy", b"x", zipfile.ZIP_BZIP2), "unusual way"),
        ("{'X': __import__('os').getcwd()}", "nothing is executed"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_is_not_read_is_named(read, content, name):
    with pytest.raises(qtomo.InputError, match=name):
        read(content)


def oversized_files():
    header = saved(scipy.io.savemat, {})
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(10**6))
    nested = np.ones((1, 1))
    for _ in range(40):
        nested = {"a": nested}
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        file.create_dataset("counts", (10**6, 10**6), float, compression="gzip")
    array = zipped("counts.npy", bytes(100))
    claimed = struct.pack("<I", 100), struct.pack("<I", 2**31)
    return {
        "packed.mat": header + struct.pack("<II", 15, len(packed)) + packed,
        "nested.mat": saved(scipy.io.savemat, nested),
        "sparse.h5": stream.getvalue(),
        "nested.h5": hdf5({"a/" * 500 + "counts": COUNTS}),
        "large.npz": array.replace(*claimed),
        "nested.txt": b"{'a': " * 10**6,
        "nested.json": b'{"a": ' * 10**6,
        "wide.txt": b"Z 1 X -1 " * 10**4,
    }


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory is Linux's")
def test_oversized_and_deeply_nested_files_are_refused_under_a_memory_cap(
    tmp_path, child_environment
):
    for name, content in oversized_files().items():
        (tmp_path / name).write_bytes(content)
    script = """
import resource, sys
import h5py, qtomo_jax as qtomo
read = qtomo.read
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
for path in sys.argv[1:]:
    try:
        read(path)
    except qtomo.InputError as error:
        print(error)
"""
    paths = sorted(map(str, Path(tmp_path).iterdir()))
    run = subprocess.run(
        [sys.executable, "-c", script, *paths],
        capture_output=True,
        text=True,
        env=child_environment,
        check=True,
    )
    messages = run.stdout.splitlines()
    assert len(messages) == len(paths)
    assert all("limit" in x or "too deeply" in x for x in messages), messages


def test_times_beside_arrays_are_exposures_and_never_counts(read):
    times, kets = np.arange(36) % 5 + 1.0, KETS[:, None]
    assert_state(read(saved(np.savez, kets=kets, counts=COUNTS.ravel() * times, duration=times)))
    assert_state(read(saved(np.savez, kets=kets, rates=COUNTS.ravel(), exposure=times)))
    assert read(saved(np.savez, kets=kets, rates=np.ones(36)), time=5).counts.sum() == 180
    data = read(saved(np.savez, labels=list("HVDR"), pairs=[9, 8, 7, 6], exposure=[1, 2, 3, 4]))
    assert (data.counts[:, 0].tolist(), data.exposure[:, 0].tolist()) == (
        [9, 8, 7, 6],
        [1, 2, 3, 4],
    )
    content = saved(np.savez, counts=COUNTS[:, ::-1], order=[3, 2, 1, 0])
    assert_state(read(content, columns={"outcome": "order"}))


def test_another_groups_arrays_are_not_taken(read):
    content = hdf5({"a/counts": COUNTS, "a/exposure": COUNTS, "b/counts": COUNTS})
    assert read(content, columns={"counts": "b/counts"}).exposure is None


@pytest.mark.parametrize(
    "other",
    ["pauli", list("XYZ"), [list(x) for x in LABELS], np.ones((9, 2)), ["00", "01", "10", "11"]],
    ids=str,
)
def test_whatever_is_saved_as_the_labels_the_counts_are_read(read, other):
    np.testing.assert_array_equal(read(saved(np.savez, counts=COUNTS, labels=other)).counts, COUNTS)
