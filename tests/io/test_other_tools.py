import json

import numpy as np
import pytest
from references import random_unitary

import qtomo_jax as qtomo

# Other libraries' own deprecations are not ours to mend.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::PendingDeprecationWarning"
)
UNITARY = random_unitary(4, 8)


def qiskit_run(name, noise=0.0, shots=8000):
    aer = pytest.importorskip("qiskit_aer")
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import Statevector
    from qiskit_experiments import library

    circuit = QuantumCircuit(3)
    circuit.unitary(UNITARY, range(3))
    model = aer.noise.NoiseModel()
    for qubit, (up, down) in enumerate(
        noise * np.array([[1, 1], [0.6, 1.4], [1.2, 0.8]]) if noise else []
    ):
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    experiment = getattr(library, name)(range(3) if "Readout" in name else circuit)
    backend = aer.AerSimulator(noise_model=model, seed_simulator=1)
    return experiment.run(backend, shots=shots, analysis=None).block_for_results(), Statevector(
        circuit
    )


def test_a_qiskit_run_live_and_saved_is_in_qiskits_order(tmp_path):
    run, state = qiskit_run("StateTomography")
    from qiskit_experiments.framework import ExperimentEncoder

    fidelity = qtomo.fidelity(qtomo.estimate(qtomo.read(run)), state)
    print(fidelity)
    assert fidelity > 0.995
    (path := tmp_path / "run.json").write_text(json.dumps(run, cls=ExperimentEncoder))
    np.testing.assert_array_equal(qtomo.read(path).counts, qtomo.read(run).counts)
    pair = qtomo.estimate(qtomo.read(run, qubits=[0, 2]))
    assert qtomo.fidelity(pair, qtomo.states.partial_trace(state, [0, 2])) > 0.99


def test_qiskits_calibration_undoes_its_readout_errors():
    run, state = qiskit_run("StateTomography", 0.05)
    sources = [
        qtomo.read(run),
        qtomo.read(run, readout=qiskit_run("LocalReadoutError", 0.05, 50_000)[0]),
        qtomo.read(run, readout=qiskit_run("CorrelatedReadoutError", 0.05, 50_000)[0]),
        qtomo.read(qiskit_run("MitigatedStateTomography", 0.05, 30_000)[0]),
    ]
    raw, *modelled = (float(qtomo.fidelity(qtomo.estimate(data), state)) for data in sources)
    print(raw, modelled)
    assert raw < 0.9 and min(modelled) > 0.99


def test_pennylane_shadows_reconstruct_their_state():
    qml = pytest.importorskip("pennylane")

    @qml.set_shots(30_000)
    @qml.qnode(qml.device("default.qubit", wires=3, seed=1))
    def circuit():
        qml.QubitUnitary(UNITARY, range(3))
        return qml.classical_shadow(range(3), seed=2)

    data = qtomo.read(qml.ClassicalShadow(*(found := circuit())))
    np.testing.assert_array_equal(qtomo.read(found).counts, data.counts)
    fidelity = qtomo.fidelity(qtomo.estimate(data), UNITARY[:, 0])
    print(fidelity)
    assert fidelity > 0.99


def test_qutip_objects_are_states():
    qutip = pytest.importorskip("qutip")
    ket = qutip.Qobj(UNITARY[:, 0])
    assert qtomo.fidelity(ket, UNITARY[:, 0]) == qtomo.purity(ket.proj()) == 1
