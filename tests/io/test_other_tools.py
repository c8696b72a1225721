import json

import numpy as np
import pytest
from files import peer
from references import random_unitary

import qtomo_jax as qtomo

# Other libraries' own deprecations are not ours to mend.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::PendingDeprecationWarning"
)
UNITARY = random_unitary(4, 8)


def qiskit_run(name, noise=0.0, shots=8000):
    aer = peer("qiskit_aer")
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
    # Only the backend's own run keeps its seed.
    run = experiment.run(backend, shots=shots, analysis=None, backend_run=True)
    return run.block_for_results(), Statevector(circuit)


@pytest.mark.thorough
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


@pytest.mark.thorough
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
    qml = peer("pennylane")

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
    qutip = peer("qutip")
    ket = qutip.Qobj(UNITARY[:, 0])
    assert qtomo.fidelity(ket, UNITARY[:, 0]) == qtomo.purity(ket.proj()) == 1


def test_a_wire_map_orders_the_qubits():
    shadow = peer("pennylane").ClassicalShadow(
        np.array([[1, 0, 0]]), np.array([[0, 1, 2]]), [2, 0, 1]
    )
    data = qtomo.read(shadow)
    ((setting, outcome),) = np.argwhere(data.counts)
    assert (data.measurement.setting_label(setting), outcome) == ("YZX", 1)


def test_states_keep_their_dims():
    qutip, info = peer("qutip"), peer("qiskit.quantum_info")
    ket = np.array([1, 0, 0, 1j, 0, 0, 0, 0]) / 2**0.5
    ours = qutip.Qobj(ket, dims=[[4, 2], [1]])
    vector = qutip.operator_to_vector(ours.proj())
    for state in (
        ours,
        ours.proj(),
        ours.dag(),
        vector,
        info.Statevector(ket, (2, 4)),
        info.DensityMatrix(ket, (2, 4)),
    ):
        assert qtomo.negativity(state) == pytest.approx(0.5)
        assert qtomo.states.partial_trace(state, 0).shape == (4, 4)


def test_qutips_bras_and_vectorised_operators_are_converted():
    qutip = peer("qutip")
    ket = qutip.Qobj(UNITARY[:, 0])
    vector = qutip.operator_to_vector(ket.proj())
    for state in ket.dag(), vector, vector.dag(), [ket.dag()] * 2:
        np.testing.assert_allclose(qtomo.fidelity(state, UNITARY[:, 0]), 1)
    with pytest.raises(qtomo.InputError, match="superoperator"):
        qtomo.purity(qutip.to_super(ket.proj()))
