"""Runs on Aer, with unequal readout errors and complex states that have no symmetry."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from files import peer, state_of
from references import bloch, random_unitary

import qtomo_jax as qtomo

# Other libraries' own deprecations are not ours to mend.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::PendingDeprecationWarning"
)
ERRORS = [(0.01, 0.14), (0.12, 0.02), (0.05, 0.09), (0.1, 0.01), (0.02, 0.06), (0.03, 0.13)]
INDICES = {"all": None, "permuted": [1, 0], "subset": [1]}


@pytest.fixture(scope="module")
def library():
    peer("qiskit_aer")
    return peer("qiskit_experiments.library")


def circuit(seed, qubits=2):
    found = peer("qiskit").QuantumCircuit(qubits)
    found.unitary(random_unitary(seed, 2**qubits), range(qubits))
    return found


def run(experiment, shots=20_000, noisy=True, **options):
    aer = peer("qiskit_aer")
    model = aer.noise.NoiseModel()
    for qubit, (up, down) in enumerate(ERRORS * noisy):
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    backend = aer.AerSimulator(noise_model=model, seed_simulator=1)
    # The backend's own run keeps no single shots, which makes it several times quicker.
    return experiment.run(backend, shots=shots, backend_run=True, **options).block_for_results()


def fidelity(data, state):
    return float(qtomo.fidelity(qtomo.estimate(data), state))


def whole(result):
    encoder = peer("qiskit_experiments.framework").ExperimentEncoder
    return json.loads(json.dumps(result, cls=encoder))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "indices", "company"),
    [
        pytest.param(*x, marks=[pytest.mark.thorough] * (x[:2] != ("Mitigated", "permuted")))
        for x in itertools.product(["", "Mitigated"], INDICES, ["alone", "Batch", "Parallel"])
    ],
)
def test_we_agree_with_qiskits_own_analysis(library, kind, indices, company):
    framework = peer("qiskit_experiments.framework")
    parts = [
        getattr(library, f"{kind}StateTomography")(
            circuit(seed), physical_qubits=physical, measurement_indices=INDICES[indices]
        )
        for seed, physical in ((1, [3, 0]), (2, [1, 2]))
    ]
    if company == "alone":
        results = [result := run(parts[0])]
    else:
        result = run(getattr(framework, f"{company}Experiment")(parts, flatten_results=False))
        results = result.child_data()
    theirs = np.array(
        [x.analysis_results("state", dataframe=True).iloc[0].value.data for x in results]
    )
    data = qtomo.read(result)
    found = qtomo.fidelity(qtomo.estimate(data), theirs)
    print(kind, indices, company, found)
    assert found.shape == (len(results),) and found.min() > 0.99
    np.testing.assert_array_equal(
        qtomo.read(results[-1]).counts, qtomo.read(result, dataset=len(results) - 1).counts
    )


def test_saved_runs_say_what_they_cannot_know(library):
    state = peer("qiskit.quantum_info").Statevector(circuit(1))
    swapped = np.asarray(state).reshape(2, 2).T.ravel()
    result = run(
        library.MitigatedStateTomography(circuit(1), measurement_indices=[1, 0]), analysis=None
    )
    assert fidelity(qtomo.read(whole(result)), swapped) > 0.99
    assert "--measured-qubits" in " ".join(qtomo.read(result.data()).notes)
    assert fidelity(qtomo.read(result.data(), measured_qubits=[1, 0]), swapped) > 0.99


@pytest.mark.parametrize("name", ["LocalReadoutError", "CorrelatedReadoutError"])
def test_a_calibration_is_matched_by_physical_qubit(library, name):
    state = peer("qiskit.quantum_info").Statevector(circuit(1))
    result = run(library.StateTomography(circuit(1), physical_qubits=[3, 0]), analysis=None)
    calibration = run(getattr(library, name)([0, 1, 3]), analysis=None)
    assert fidelity(qtomo.read(result), state) < 0.95
    assert fidelity(qtomo.read(result, readout=calibration), state) > 0.99
    assert fidelity(qtomo.read(whole(result), readout=whole(calibration)), state) > 0.99
    with pytest.raises(qtomo.InputError, match="does not cover the physical qubit 3"):
        qtomo.read(result, readout=run(getattr(library, name)([0, 1]), 100, analysis=None))


def test_a_calibration_serves_the_parts_that_are_nested_beside_it(library):
    framework = peer("qiskit_experiments.framework")
    parts = [library.StateTomography(circuit(x, 1), physical_qubits=[x]) for x in (2, 0)]
    both = [library.LocalReadoutError([0, 1, 2]), framework.ParallelExperiment(parts)]
    result = run(framework.BatchExperiment(both), analysis=None)
    for source in result, result.data():
        found = state_of(qtomo.read(source, dataset=0))
        assert qtomo.fidelity(found, random_unitary(2, 2)[:, 0]) == pytest.approx(1, abs=0.02)


def test_a_basis_of_the_users_own(library):
    gates = [peer("qiskit.circuit.library").UnitaryGate(random_unitary(x, 2)) for x in (5, 6, 7, 8)]
    basis = peer("qiskit_experiments.library.tomography.basis").LocalMeasurementBasis("mine", gates)
    result = run(
        library.StateTomography(circuit(1), measurement_basis=basis), noisy=False, analysis=None
    )
    state = peer("qiskit.quantum_info").Statevector(circuit(1))
    assert fidelity(qtomo.read(result), state) > 0.99
    assert fidelity(qtomo.read(result, qubits=[1]), qtomo.states.partial_trace(state, 0)) > 0.99
    with pytest.raises(qtomo.InputError, match="LocalMeasurementBasis"):
        qtomo.read(whole(result))


def test_parts_of_different_sizes_and_kinds(library, qtomo_command):
    parts = [
        library.MitigatedStateTomography(circuit(1), physical_qubits=[3, 0]),
        library.T1([4], [0.0]),
        library.StateTomography(circuit(2, 1), physical_qubits=[2]),
    ]
    result = run(peer("qiskit_experiments.framework").ParallelExperiment(parts), 100, analysis=None)
    with pytest.raises(qtomo.InputError, match="dataset="):
        qtomo.read(result)
    assert qtomo.read(result, dataset="2").measurement.dims == (2,)
    Path("run.json").write_text(json.dumps(whole(result)))
    shown = qtomo_command("read", "run.json").out
    assert (
        "of 2 qubits" in shown
        and "of 1 qubit;" in shown
        and "Part 1 of the run is no tomography" in shown
    )


@pytest.mark.thorough
def test_each_parts_calibration_adds_to_its_own_errors(library):
    parts = [library.MitigatedStateTomography(circuit(x, 1), physical_qubits=[x]) for x in (0, 1)]
    result = run(
        peer("qiskit_experiments.framework").ParallelExperiment(parts), 2000, analysis=None
    )

    def error(data, place):
        summary = qtomo.analyse(data, qtomo.LinearInversion(), seed=0, error_method="propagate")[
            place
        ]
        return summary.metrics["purity"]["error_from_calibration"]

    assert error(qtomo.read(result), 1) == pytest.approx(error(qtomo.read(result, dataset=1), 0))


def test_a_raw_result_is_refused_with_a_way_out_that_works(library):
    circuits = library.StateTomography(circuit(1, 1)).circuits()
    backend = peer("qiskit_aer").AerSimulator(seed_simulator=1)
    result = backend.run(peer("qiskit").transpile(circuits, backend), shots=10_000).result()
    with pytest.raises(qtomo.InputError, match=r"read\(result.get_counts\(\), settings="):
        qtomo.read(result)
    assert (
        fidelity(qtomo.read(result.get_counts(), settings="ZXY"), random_unitary(1, 2)[:, 0]) > 0.99
    )


def saved_part(index, kind, metadata, counts):
    outer = {"experiment_type": kind, "composite_metadata": [metadata], "composite_index": [index]}
    return {"counts": counts, "metadata": outer}


def test_a_saved_batch_is_not_pooled():
    circuits = [
        saved_part(
            part,
            "BatchExperiment",
            {"m_idx": [basis]},
            {"0": 5, "1": 5} if basis else {str(part): 9},
        )
        for part in (0, 1)
        for basis in range(3)
    ]
    data = qtomo.read(circuits)
    np.testing.assert_allclose(
        [bloch(state_of(x)) for x in (data[0], data[1])], [[0, 0, 1], [0, 0, -1]], atol=1e-9
    )
    assert "Pauli basis was assumed" in " ".join(data.notes)


def test_a_saved_subset_needs_its_qubit_named():
    kind = "MitigatedStateTomography"
    circuits = [
        saved_part(0, kind, {"state_label": "00"}, {"00": 100}),
        saved_part(0, kind, {"state_label": "11"}, {"11": 80, "01": 20}),
        *(
            saved_part(1, kind, {"m_idx": [i]}, {"0": n, "1": 100 - n})
            for i, n in enumerate([28, 60, 60])
        ),
    ]
    with pytest.raises(qtomo.InputError, match="--measured-qubits"):
        qtomo.read(circuits)
    for named in {"qubits": [1]}, {"measured_qubits": [1]}:
        np.testing.assert_allclose(
            bloch(state_of(qtomo.read(circuits, **named))), [0, 0, -0.8], atol=1e-9
        )
