import re

import jax
import numpy as np
import pytest
from jax import export
from references import pauli_counts, random_state

import qtomo_jax as qtomo
from bench import memory
from qtomo_jax.runtime import batching
from qtomo_jax.uncertainty import bootstrap, replicas


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "qubits", "sets"),
    [
        pytest.param("BME by NUTS", 3, 1000, marks=pytest.mark.long),
        ("MLE", 2, 10**6),
        ("MLE", 6, 500),
    ],
)
def test_a_fit_is_planned_to_fill_part_of_a_gpu(name, qubits, sets):
    found = memory.estimator_share(memory.ESTIMATORS[name], memory.counts(qubits, sets))
    assert 0.005 < found < 0.7


@pytest.mark.long
def test_metrics_and_the_bootstrap_are_planned_for_a_gpu():
    assert memory.metrics_share(2) < 0.7
    assert memory.bootstrap_share(memory.counts(2, 10**5), 20, 200) < 0.7


def test_a_million_fidelities_reach_cusolver_in_chunks():
    states = jax.ShapeDtypeStruct((10**6, 4, 4), complex)
    for function in (qtomo.fidelity, jax.vmap(qtomo.fidelity)):
        text = export.export(jax.jit(function), platforms=["cuda"])(states, states).mlir_module()
        calls = re.findall(r"@cusolver\w+\(.*: \(tensor<([\dx]+)x4x4x", text)
        assert calls and max(np.prod([int(n) for n in x.split("x")]) for x in calls) <= 2**16


@pytest.mark.parametrize("block", [1000, 37])
def test_a_block_that_runs_out_of_memory_is_halved(block):
    tried = []

    def squares(part):
        tried.append(len(part))
        if len(part) > 10:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return part**2

    found = batching.map_blocks(squares, np.arange(101), block, "Squares")
    np.testing.assert_array_equal(found, np.arange(101) ** 2)
    assert sum(size > 10 for size in tried) <= 5


@pytest.mark.parametrize("cause", ["RESOURCE_EXHAUSTED", "INVALID_ARGUMENT"])
def test_an_error_that_halving_cannot_mend_is_raised(cause):
    def fail(part):
        raise jax.errors.JaxRuntimeError(cause)

    with pytest.raises(jax.errors.JaxRuntimeError, match=cause):
        batching.map_blocks(fail, np.arange(8), 4, "Failures")


def test_a_bootstrap_does_not_depend_on_its_stages(monkeypatch):
    counts = np.array([pauli_counts(i, random_state(i, 2), 200) for i in range(6)])
    exposure = np.linspace(1, 2, 36).reshape(2, 3, 3, 2)
    data = qtomo.Data(qtomo.measurements.pauli(1), counts.reshape(2, 3, 3, 2), exposure=exposure)
    arguments = jax.random.key(0), data, qtomo.purity, qtomo.ProjectedInversion()
    whole = bootstrap(*arguments, resamples=5)
    monkeypatch.setattr(replicas, "_STAGE_ENTRIES", 6 * 8)
    np.testing.assert_allclose(bootstrap(*arguments, resamples=5).samples, whole.samples)
