"""Any container carries any experiment. It is read rightly or refused, and never misread."""

import collections
import tempfile
from pathlib import Path

import numpy as np
import pytest
from io_containers import SHOTS, WRITERS, source, truth

import qtomo_jax as qtomo
from qtomo_jax.measurements.base import built_in, unknown_of
from qtomo_jax.model.data import doubts

KINDS = {"state": "state", "gate": "channel", "detector": "detector"}


def verdict(kind, container, seed, folder):
    try:
        data = qtomo.read(source(kind, container, seed, folder))
    except qtomo.InputError as error:
        return "refused" if "--" in str(error) else f"refused with no flag: {error}"
    if doubts(data):
        return "warned"
    unknown = unknown_of(data.measurement)
    if unknown.kind != KINDS[kind] or data.batch_shape:
        return f"misread as {data}"
    matrix = np.asarray(unknown.checked(truth(kind), "truth"))
    chances = np.einsum("soij,ji->so", built_in(data.measurement).dense_effects(), matrix).real
    is_right = chances.shape == data.counts.shape and abs(SHOTS * chances - data.counts).max() < 1
    return "read" if is_right else f"misread as {data}"


def verdicts(seeds, folder, containers=WRITERS):
    cases = [(x, y, seed) for x in KINDS for y in containers for seed in seeds]
    return {case: verdict(*case, folder) for case in cases}


@pytest.mark.parametrize("container", WRITERS)
def test_shuffled_and_respelled_files_are_never_misread(container, tmp_path):
    found = verdicts(range(8), tmp_path, [container])
    assert {x: y for x, y in found.items() if y not in ("read", "refused", "warned")} == {}
    assert list(found.values()).count("read") >= len(found) / 2


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        every = verdicts(range(50), Path(name))
    print(collections.Counter(every.values()))
    print(collections.Counter(case[:2] for case, x in every.items() if x != "read"))
