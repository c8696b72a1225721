"""Counts of known states, and helpers that save and invert them with NumPy alone."""

import importlib
import io
import itertools
import os
import warnings

import numpy as np
import pytest
from references import born, pauli_kets, random_state

STATE = random_state(7, 4, 2)
LABELS = ["".join(letters) for letters in itertools.product("XYZ", repeat=2)]
COUNTS = np.round(1e6 * born(pauli_kets(2), STATE)).astype(int)
QUBIT = random_state(8, 2)
KETS = dict(zip("DALRHV", pauli_kets(1).reshape(6, 2), strict=True))  # with R = (1, −i)


def passed(label, state):
    ket = KETS[label[0]] if len(label) == 1 else np.kron(KETS[label[0]], KETS[label[1]])
    return round(1e6 * float(born(ket, state)))


def lines(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def state_of(data):
    """Least squares, which spares each kind of measurement a compilation."""
    counts, dim = np.asarray(data.counts), data.measurement.dim
    effects = np.asarray(data.measurement.effects()).conj().reshape(counts.size, -1)
    counts = counts - (0 if data.background is None else data.background)
    exposure = counts.sum(-1, keepdims=True)
    if data.likelihood == "poisson":
        exposure = 1 if data.exposure is None else data.exposure
    exposure = np.broadcast_to(exposure, counts.shape).ravel()
    kept = exposure > 0
    matrix = np.linalg.lstsq(effects[kept], counts.ravel()[kept] / exposure[kept])[0]
    return matrix.reshape(dim, dim) / matrix.reshape(dim, dim).trace()


def assert_state(data, state=STATE, atol=1e-4):
    np.testing.assert_allclose(state_of(data), state, atol=atol)


def peer(name):
    """Another library. CI requires it; elsewhere the test is skipped without it."""
    if os.environ.get("QTOMO_REQUIRE_PEERS"):
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(name)
    return pytest.importorskip(name)
