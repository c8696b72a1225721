"""One known state, gate and detector, written into every container in shuffled ways."""

import itertools
import json

import h5py
import numpy as np
import openpyxl
import pandas as pd
import scipy.io
import xarray as xr
from random_channels import kraus
from references import born, pauli_kets, random_state

SHOTS = 10**6
KETS = pauli_kets(1).reshape(6, 2)  # X+, X-, Y+, Y-, Z+, Z-
STATES = {
    "signed": "X+ X- Y+ Y- Z+ Z-",
    "signs first": "+x -x +y -y +z -z",
    "kets": "+ - +i -i 0 1",
    "dirac": "|+> |-> |i+> |i-> |0> |1>",
    "polarisations": "D A L R H V",
}
BASES = ["X Y Z", "x y z", "sigma_x sigma_y sigma_z", "Y-90 X90 I"]
BITS = ["0 1", "+ -", "g e"]
TITLES = {
    "input": ["input", "Initial state", "prep", "sent", "alpha"],
    "probe": ["probe", "Probe state", "input", "prepared", "alpha"],
    "setting": ["setting", "Basis", "axis", "tomo_axis", "beta"],
    "outcome": ["outcome", "Result", "bits", "state", "gamma"],
    "counts": ["counts", "Counts", "hits", "occurrences", "delta"],
}
STATE, GATE = random_state(3, 4, 2), kraus(1, 2)
EFFECT = 0.9 * random_state(5, 2)


def truth(kind):
    """As the measurement's `probabilities` takes it."""
    if kind == "gate":
        return sum(np.outer(x.T.ravel(), x.T.ravel().conj()) for x in GATE)
    return STATE if kind == "state" else np.array([EFFECT, np.eye(2) - EFFECT])


def experiment(kind, rng):
    """Its exact counts, with shuffled and respelled axes, labels and titles."""

    def pick(choices):
        return list(choices)[rng.integers(len(choices))]

    def words(letters, qubits):
        gap = " " if max(map(len, letters)) > 1 else pick(["", "", " ", "_"])
        return [gap.join(x) for x in itertools.product(letters, repeat=qubits)]

    states = np.einsum("ki,kj->kij", KETS, KETS.conj())
    sent = pick(STATES.values()).split()
    bases, bits = (words(pick(x).split(), 1 + (kind == "state")) for x in (BASES, BITS))
    if kind == "state":
        table, labels = born(pauli_kets(2), STATE), {"setting": bases, "outcome": bits}
    elif kind == "gate":
        outputs = np.einsum("aij,kjl,aml->kim", GATE, states, np.conj(GATE))
        table = np.array([born(pauli_kets(1), x) for x in outputs])
        labels = {"input": sent, "setting": bases, "outcome": bits}
    else:
        table = np.einsum("oij,kji->ko", truth(kind), states).real
        labels = {"probe": sent, "outcome": bits}
    labels = {pick(TITLES[role]): x for role, x in labels.items()}
    array = xr.DataArray(np.round(SHOTS * table), labels, list(labels), pick(TITLES["counts"]))
    array = array.isel({x: rng.permutation(n) for x, n in array.sizes.items()})
    return array.transpose(*rng.permutation(array.dims))


def long_table(array, rng):
    frame = array.astype(int).to_dataframe().reset_index()
    return frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]


def nested(array):
    if not array.ndim:
        return int(array)
    return {str(x[array.dims[0]].item()): nested(x) for x in array}


def named_arrays(array):
    return {str(x).replace(" ", "_"): y.values for x, y in array.to_dataset().variables.items()}


def workbook(frame, path):
    book = openpyxl.Workbook()
    for row in [list(frame.columns), *frame.values.tolist()]:
        book.active.append(row)
    book.save(path)


def hdf5(arrays, path):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[f"run/{name}"] = values.astype("S") if values.dtype.kind == "U" else values


def matlab(arrays, path):
    cells = {x: y.astype(object) if y.dtype.kind == "U" else y for x, y in arrays.items()}
    scipy.io.savemat(path, cells, appendmat=False)


def npz(arrays, path):
    with path.open("wb") as file:
        np.savez(file, **arrays)


def wide_table(array, path):
    last = array.dims[-1]
    array.astype(int).to_series().unstack(last, sort=False).to_csv(path)


WRITERS = {
    "csv": lambda x, path, rng: long_table(x, rng).to_csv(path, index=False),
    "wide csv": lambda x, path, rng: wide_table(x, path),
    "xlsx": lambda x, path, rng: workbook(long_table(x, rng), path),
    "json records": lambda x, path, rng: long_table(x, rng).to_json(path, orient="records"),
    "json nested": lambda x, path, rng: path.write_text(json.dumps(nested(x))) and None,
    "npz": lambda x, path, rng: npz(named_arrays(x), path),
    "matlab": lambda x, path, rng: matlab(named_arrays(x), path),
    "hdf5": lambda x, path, rng: hdf5(named_arrays(x), path),
    "netcdf 4": lambda x, path, rng: x.to_netcdf(path, engine="h5netcdf"),
    "netcdf 3": lambda x, path, rng: x.to_netcdf(path, engine="scipy"),
    "xarray": lambda x, path, rng: x,
    "pandas": lambda x, path, rng: pd.DataFrame(long_table(x, rng)).reset_index(drop=True),
}


def source(kind, container, seed, folder):
    rng, path = np.random.default_rng(seed), folder / "data"
    live = WRITERS[container](experiment(kind, rng), path, rng)
    return path if live is None else live
