import json

import numpy as np
import pytest
from files import peer
from numpy.testing import assert_allclose as close
from random_channels import choi_of, drawn, kraus, probabilities, standard_inputs

import qtomo_jax as qtomo
from qtomo_jax import channels
from qtomo_jax.channels.named import FIXED_GATES, ROTATIONS
from qtomo_jax.io.targets import reversed_qubits
from qtomo_jax.measurements import pauli, pauli_process

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


def test_qiskits_and_qutips_channels_are_accepted():
    information, qutip = peer("qiskit.quantum_info"), peer("qutip")
    operators = kraus(0, 2)
    theirs = information.Kraus(list(operators))
    forms = [getattr(information, x)(theirs) for x in ("Choi", "SuperOp", "PTM", "Chi", "Kraus")]
    superoperator = qutip.kraus_to_super(list(map(qutip.Qobj, operators)))
    for form in [*forms, superoperator, qutip.to_choi(superoperator), qutip.to_chi(superoperator)]:
        close(channels.to_choi(form), choi_of(operators), atol=1e-12)
    close(channels.to_ptm(theirs), forms[2].data.real, atol=1e-12)
    close(2 * channels.to_chi(theirs), forms[3].data, atol=1e-12)
    close(channels.to_choi(information.Kraus(list(kraus(1, 2, 4)))), choi_of(kraus(1, 2, 4)))
    unitary = kraus(2, 2, count=1)[0]
    expected = information.average_gate_fidelity(theirs, information.Operator(unitary))
    close(channels.average_gate_fidelity(superoperator, qutip.Qobj(unitary)), expected)


def test_named_gates_are_qiskits_with_the_qubits_from_the_left():
    theirs = peer("qiskit.circuit.library").get_standard_gate_name_mapping()
    for name in set(FIXED_GATES) & set(theirs):
        close(channels.gate(name), reversed_qubits(theirs[name].to_matrix()), atol=1e-15)
    for name in ROTATIONS:
        close(channels.gate(name, 0.3), type(theirs[name])(0.3).to_matrix(), atol=1e-15)


@pytest.mark.parametrize(("dim", "count"), [(2, 1), (2, 3), (4, 2), (4, 16)])
@pytest.mark.parametrize("share", [1, 0.02])
def test_diamond_distance_agrees_with_qiskits(dim, count, share):
    information, _ = peer("qiskit.quantum_info"), peer("cvxpy")
    target = choi_of(kraus(0, dim, count=1))
    choi = (1 - share) * target + share * choi_of(kraus(1, dim, count=count))
    expected = information.diamond_norm(information.Choi((choi - target) / share), eps=1e-8)
    close(channels.diamond_distance(choi, target), share * expected, rtol=3e-5)


@pytest.mark.parametrize("shots", [10, 1000])
@pytest.mark.parametrize("count", [1, 3])
def test_fit_and_projection_agree_with_cvxpy(shots, count):
    cvxpy = peer("cvxpy")
    counts = drawn(1, probabilities(kraus(3, 2, count=count), standard_inputs(1), pauli(1)), shots)
    data, choi = qtomo.Data(pauli_process(1), counts), cvxpy.Variable((4, 4), hermitian=True)
    effects = np.kron(standard_inputs(1).conj()[:, None], pauli(1).effects()).reshape(-1, 4, 4)
    chances = cvxpy.hstack([cvxpy.real(cvxpy.trace(effect @ choi)) for effect in effects])
    physical = [choi >> 0, cvxpy.partial_trace(choi, (2, 2), 1) == np.eye(2)]
    linear = np.asarray(qtomo.estimate(data, qtomo.LinearInversion()).choi)
    for estimator, loss in (
        (qtomo.MLE(tol=1e-7), -counts.ravel() / shots @ cvxpy.log(chances)),
        (qtomo.ProjectedInversion(), cvxpy.sum_squares(choi - linear)),
    ):
        cvxpy.Problem(cvxpy.Minimize(loss), physical).solve(solver="SCS", eps=1e-9)
        close(qtomo.estimate(data, estimator).choi, choi.value, atol=2e-5)


def _run(kind, circuit, error=0.0, shots=4000, **options):
    aer, library = peer("qiskit_aer"), peer("qiskit_experiments.library")
    noise = aer.noise.NoiseModel()
    for qubit, (up, down) in enumerate([(error, error), (0.6 * error, 1.4 * error)]):
        noise.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    backend = aer.AerSimulator(noise_model=noise, seed_simulator=1, method="density_matrix")
    experiment = getattr(library, kind)(circuit, **options)
    return experiment.run(backend, shots=shots, analysis=None, backend_run=True).block_for_results()


def test_a_mitigated_run_gives_the_gates_fidelity_live_and_saved(qtomo_command, tmp_path):
    circuit = peer("qiskit").QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.ry(0.2, 0)
    circuit.append(peer("qiskit_aer.noise").amplitude_damping_error(0.05).to_instruction(), [1])
    information, ideal = peer("qiskit.quantum_info"), peer("qiskit.circuit.library").CXGate()
    truth = information.process_fidelity(information.SuperOp(circuit), information.Operator(ideal))
    run = _run("MitigatedProcessTomography", circuit, 0.05)
    fit = qtomo.estimate(qtomo.read(run))
    close(channels.process_fidelity(fit, ideal), truth, atol=0.01)
    close(fit.choi, information.Choi(circuit).data, atol=0.06)
    encoder = peer("qiskit_experiments.framework").ExperimentEncoder
    for saved in run, run.data():
        (tmp_path / "run.json").write_text(json.dumps(saved, cls=encoder))
        printed = qtomo_command("fit", "run.json", "--target", "cx", "--json", "--errors", "none")
        figures = json.loads(printed.out)["results"][0]["metrics"]
        close(figures["process_fidelity"]["value"], truth, atol=0.01)


@pytest.mark.parametrize("is_standard", [True, False])
def test_other_preparations_and_unequal_registers_keep_qiskits_order(is_standard):
    circuit = peer("qiskit").QuantumCircuit(2)
    circuit.rx(0.7, 1)
    circuit.cx(1, 0)
    circuit.t(0)
    bases = peer("qiskit_experiments.library.tomography.basis")
    turn = peer("qiskit.circuit.library").UGate
    turns = [turn(1.9 * bool(k), 2.1 * k + 0.3, 0) for k in range(4)]
    own = bases.LocalPreparationBasis("tetrahedron", instructions=turns)
    preparation = bases.Pauli6PreparationBasis() if is_standard else own
    run = _run("ProcessTomography", circuit, preparation_basis=preparation, preparation_indices=[1])
    isometry = peer("qiskit.quantum_info").Operator(circuit).data[:, [0, 2]]
    close(qtomo.estimate(qtomo.read(run)).choi, choi_of(isometry[None]), atol=0.03)


def _scrambler(qubits):
    circuit = peer("qiskit").QuantumCircuit(qubits)
    circuit.unitary(kraus(5, 2**qubits, count=1)[0], range(qubits))
    return circuit


def _analysed(experiment):
    """The run, and Qiskit's own Choi matrices and process fidelities."""
    backend = peer("qiskit_aer").AerSimulator(seed_simulator=1)
    run = experiment.run(backend, shots=4000, backend_run=True).block_for_results()
    chois, fidelities = (
        run.analysis_results(x, dataframe=True).value for x in ("state", "process_fidelity")
    )
    return run, np.array([x.data for x in chois]), np.array(fidelities, float)


def _saved(run, decoder=None):
    encoder = peer("qiskit_experiments.framework").ExperimentEncoder
    return json.loads(json.dumps(run, cls=encoder), cls=decoder)


def _tetrahedron(kind=None):
    kind = kind or peer("qiskit_experiments.library.tomography.basis").LocalPreparationBasis
    turn = peer("qiskit.circuit.library").UGate
    return kind("tetrahedron", instructions=[turn(1.9 * bool(k), 2.1 * k, 0) for k in range(4)])


def _fitted(source):
    return qtomo.estimate(qtomo.read(source), qtomo.ProjectedInversion())


@pytest.mark.parametrize(
    ("qubits", "prepared", "measured"), [(2, [1, 0], None), (3, [2, 0], [1, 2]), (3, [1], [2])]
)
def test_a_circuit_is_compared_on_the_indices_of_its_run(qubits, prepared, measured, tmp_path):
    circuit = _scrambler(qubits)
    run, (choi,), (fidelity,) = _analysed(
        peer("qiskit_experiments.library").ProcessTomography(
            circuit,
            physical_qubits=[3, 0, 1][:qubits],
            preparation_indices=prepared,
            measurement_indices=measured,
        )
    )
    for fit in _fitted(run), _fitted(_saved(run)):
        close(fit.choi, choi, atol=0.04)
        close(channels.process_fidelity(fit, circuit), fidelity, atol=0.015)
    results = qtomo.analyse(
        qtomo.read(run), qtomo.ProjectedInversion(), seed=0, target=circuit, error_method="none"
    )
    results.save(tmp_path / "r.json")
    again = channels.process_fidelity(qtomo.load(tmp_path / "r.json")[0], circuit)
    close([results[0].metrics["process_fidelity"]["value"], again], fidelity, atol=0.015)
    assert f"preparation_indices {prepared}" in " ".join(results[0].notes)


def test_each_part_of_a_saved_batch_has_its_own_preparation_basis():
    library, framework = peer("qiskit_experiments.library"), peer("qiskit_experiments.framework")
    six = peer("qiskit_experiments.library.tomography.basis").Pauli6PreparationBasis()
    circuit = _scrambler(1)
    parts = [library.ProcessTomography(circuit, **x) for x in ({}, {"preparation_basis": six}, {})]
    nested = framework.BatchExperiment(experiments=parts[1:])
    run, _, fidelities = _analysed(framework.BatchExperiment([parts[0], nested]))
    close(channels.process_fidelity(_fitted(_saved(run)), circuit), fidelities, atol=0.01)


def test_a_batch_of_unlike_runs_keeps_qiskits_order():
    library, framework = peer("qiskit_experiments.library"), peer("qiskit_experiments.framework")
    circuit = peer("qiskit").QuantumCircuit(2)
    circuit.cx(0, 1)
    options = {"preparation_basis": _tetrahedron()}, {"measurement_indices": [1, 0]}
    parts = [library.ProcessTomography(circuit, **x) for x in options]
    data = qtomo.read(_analysed(framework.BatchExperiment(parts))[0])
    quick = {"estimator": qtomo.LinearInversion(), "seed": 0, "error_method": "none"}
    figures = qtomo.analyse(data, target="cx", **quick)[0].metrics
    close(figures["process_fidelity"]["value"], 1, atol=0.02)
    with pytest.raises(qtomo.InputError, match="dataset="):
        qtomo.analyse(data, target=circuit, **quick)


def test_a_preparation_basis_of_the_users_own_is_used_or_refused_with_a_way_out():
    library, framework = peer("qiskit_experiments.library"), peer("qiskit_experiments.framework")
    circuit, basis = _scrambler(1), _tetrahedron()
    renamed = _tetrahedron(type("Tetrahedral", (type(basis),), {}))
    own, derived, usual = (
        library.ProcessTomography(circuit, **x)
        for x in ({"preparation_basis": basis}, {"preparation_basis": renamed}, {})
    )
    for experiment in derived, framework.BatchExperiment([own, usual]):
        run, _, fidelities = _analysed(experiment)
        close(channels.process_fidelity(_fitted(run), circuit), fidelities.squeeze(), atol=0.01)
        with pytest.raises(qtomo.InputError, match="ExperimentDecoder"):
            qtomo.read(_saved(run))
    decoded = _fitted(_saved(run, framework.ExperimentDecoder))
    close(channels.process_fidelity(decoded, circuit), fidelities, atol=0.01)
