"""What is refused, warned of and accepted where a channel enters."""

import csv
import json

import jax
import numpy as np
import pytest
from files import peer
from numpy.testing import assert_allclose as close
from random_channels import choi_of, drawn, kraus, probabilities, standard_inputs

import qtomo_jax as qtomo
from qtomo_jax import FitWarning, InputError, channels
from qtomo_jax.measurements import pauli, pauli_process

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
HADAMARD = (PAULIS[1] + PAULIS[3]) / 2**0.5
NOISY = np.sqrt([0.925, 0.025, 0.025, 0.025])[:, None, None] * PAULIS @ HADAMARD
OPERATORS, UNITARY = kraus(0, 2), kraus(7, 2, count=1)[0]
QUICK = {"estimator": qtomo.LinearInversion(), "seed": 0, "error_method": "none"}


def chi_of(operators):
    weights = np.einsum("pij,kji->kp", PAULIS, operators) / 2
    return weights.T @ weights.conj()


def ptm_of(operators):
    return np.einsum("mab,kbc,ncd,kad->mn", PAULIS, operators, PAULIS, operators.conj()).real / 2


def output_first(operators):
    return sum(np.outer(x.ravel(), x.ravel().conj()) for x in operators)


def exact(operators, lost=False):
    chances = probabilities(operators, standard_inputs(1), pauli(1))
    chances = np.c_[chances, 1 - chances.sum(1)] if lost else chances
    return qtomo.Data(pauli_process(1, lost=lost), 1e5 * chances.clip(0))


def only_warning(call):
    with pytest.warns(FitWarning) as caught:
        result = call()
    (warning,) = caught
    assert warning.filename == __file__
    return result, str(warning.message)


@pytest.mark.parametrize(
    ("given", "advice", "convert"),
    [
        (choi_of(HADAMARD[None]) / 2, "trace one: multiply it by 2", lambda x: 2 * x),
        (chi_of(HADAMARD[None]), "channels.from_chi(matrix)", channels.from_chi),
    ],
)
def test_a_target_of_trace_one_is_named_with_its_conversion(given, advice, convert):
    choi = choi_of(NOISY)
    for figure in channels.process_fidelity, channels.diamond_distance:
        _, text = only_warning(lambda figure=figure: figure(choi, given))
        assert "target: as a Choi matrix, this loses half" in text and advice in text
        assert "or like" not in text
    close(channels.diamond_distance(choi, convert(given)).value, 0.15, atol=1e-5)
    close(channels.process_fidelity(choi, convert(given)), 0.925)


@pytest.mark.thorough
def test_an_analysis_keeps_the_targets_warning_in_its_summary(tmp_path):
    results = qtomo.analyse(exact(NOISY), target=chi_of(HADAMARD[None]), **QUICK)
    assert sum("from_chi" in x for x in results[0].warnings) == 1
    results.report(tmp_path / "r.html")  # any warning that escapes fails the test
    assert "from_chi" in (tmp_path / "r.html").read_text()
    batch = qtomo.Data(pauli_process(1), [exact(NOISY).counts] * 2)
    assert str(qtomo.analyse(batch, target=chi_of(OPERATORS), **QUICK)).count("from_chi") == 1
    own = {"own": lambda choi: channels.process_fidelity(choi, chi_of(HADAMARD[None]))}
    (summary,) = qtomo.analyse(exact(NOISY), figures=own, **QUICK)
    assert sum("from_chi" in x for x in summary.warnings) == 1


def test_one_call_warns_once():
    state, chi = choi_of(OPERATORS) / 2, chi_of(OPERATORS)
    _, text = only_warning(lambda: channels.process_fidelity(state, chi))
    assert "multiply it by 2" in text and "from_chi" in text
    only_warning(lambda: channels.process_fidelity(state, UNITARY))
    only_warning(lambda: channels.compose(state, chi, state))
    only_warning(lambda: channels.tensor(state, chi))
    only_warning(lambda: qtomo.simulate(jax.random.key(0), chi, pauli_process(1, lost=True), 9))
    for refused in pauli_process(1).probabilities, lambda x: channels.average_gate_fidelity(x, x):
        with pytest.raises(InputError, match="from_chi"):
            refused(chi)


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        (ptm_of(OPERATORS), "a transfer matrix: pass channels.from_ptm"),
        (np.eye(4), "a transfer matrix"),
        (2 * chi_of(OPERATORS), r"from_chi\(matrix / 2\)"),
        (output_first(OPERATORS), "the output first"),
        (sum(np.kron(x.conj(), x) for x in OPERATORS), "a superoperator"),
        (choi_of(OPERATORS) - choi_of(UNITARY[None]), "Liouvillian"),
    ],
)
def test_a_matrix_that_is_no_channel_is_refused_with_its_likely_form(given, advice):
    with pytest.raises(InputError, match=f"^target: .*{advice}"):
        channels.process_fidelity(UNITARY, given)


def test_other_forms_that_could_pass_for_a_channel_bring_a_warning():
    _, text = only_warning(lambda: channels.to_choi(output_first(OPERATORS) / 2))
    conversion = "2 * matrix.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(4, 4)"
    assert conversion in text
    swapped = output_first(OPERATORS).reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(4, 4)
    close(swapped, choi_of(OPERATORS), atol=1e-12)
    assert "from_ptm" in only_warning(lambda: channels.unitarity(np.diag([1, -0.8, -0.8, 0.9])))[1]
    _, text = only_warning(lambda: channels.process_fidelity(choi_of(NOISY), OPERATORS))
    assert "from_kraus" in text
    transposition = np.eye(4)[[0, 2, 1, 3]]
    assert "positive" in only_warning(lambda: channels.diamond_distance(UNITARY, transposition))[1]


def test_linear_inversion_and_true_losses_pass_in_silence():
    chances = probabilities(UNITARY[None], standard_inputs(1), pauli(1))
    data = qtomo.Data(pauli_process(1), [drawn(seed, chances, 50) for seed in range(20)])
    fits = qtomo.estimate(data, qtomo.LinearInversion())
    assert np.linalg.eigvalsh(fits.choi).min() < -0.1
    close(*(channels.process_fidelity(x, UNITARY) for x in (fits, fits.choi)))
    for share in 0.98, 0.8, 0.52, 1e-6:
        for operators in OPERATORS, OPERATORS[:2], PAULIS[:1]:
            choi = share * choi_of(operators)
            close(channels.survival(choi), np.trace(choi).real / 2)
            close(channels.to_choi(choi), choi)
    close(channels.survival(np.linspace(0.1, 0.9, 5)[:, None, None] * choi_of(OPERATORS))[2], 0.5)
    close(channels.from_kraus(OPERATORS / 2**0.5), choi_of(OPERATORS) / 2, atol=1e-12)
    close(channels.process_fidelity(0.8 * choi_of(UNITARY[None]), 0.9 * UNITARY), 1)


@pytest.mark.parametrize("figure", [channels.process_fidelity, channels.average_gate_fidelity])
def test_a_fidelity_tells_of_the_loss_that_it_does_not_see(figure):
    value, text = only_warning(lambda: figure(0.8 * choi_of(HADAMARD[None]), HADAMARD))
    assert value == pytest.approx(1) and "conditional on survival" in text and "20.0%" in text


@pytest.mark.thorough
def test_every_output_says_that_a_lossy_gates_fidelity_is_conditional(tmp_path):
    data = exact(0.8**0.5 * HADAMARD[None], lost=True)
    results = qtomo.analyse(data, target="h", **QUICK)
    batch = qtomo.analyse(qtomo.Data(data.measurement, [data.counts] * 2), target="h", **QUICK)
    for name in "r.json", "r.csv":
        results.save(tmp_path / name)
    results.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    for text in str(results), str(batch), str(qtomo.load(tmp_path / "r.json")), page:
        assert "process fidelity (conditional on survival)" in text
        assert "mean loss" in text and "0.20000" in text
    figures = json.loads((tmp_path / "r.json").read_text())["results"][0]["metrics"]
    close([figures[x]["value"] for x in ("process_fidelity", "loss")], [1, 0.2])
    assert figures["average_gate_fidelity"]["qualifier"] == "conditional on survival"
    (row,) = csv.DictReader((tmp_path / "r.csv").read_text("utf-8-sig").splitlines())
    for table in row, results.to_pandas().iloc[0]:
        assert table["process_fidelity_qualifier"] == "conditional on survival"
        assert float(table["loss"]) == pytest.approx(0.2)
    assert "conditional" not in str(qtomo.analyse(exact(NOISY), target="h", **QUICK))
    relative = qtomo.Data(pauli_process(1), data.counts[:, :2], likelihood="poisson")
    assert "mean loss (relative to the best input)" in str(qtomo.analyse(relative, **QUICK))


@pytest.mark.thorough
def test_qutips_objects_are_converted_by_type_and_then_checked():
    qutip = peer("qutip")
    for dims in [2], [2, 2]:
        operators = kraus(1, 2 ** len(dims))
        channel = qutip.kraus_to_super([qutip.Qobj(x, dims=[dims] * 2) for x in operators])
        forms = [x(channel) for x in (qutip.to_chi, qutip.to_superpauli, qutip.to_choi)]
        close(channels.to_choi([channel, *forms]), [choi_of(operators)] * 4, atol=1e-12)
    close(channels.to_choi(qutip.Qobj(operators[0])), choi_of(operators[:1]), atol=1e-12)
    generator = qutip.liouvillian(qutip.sigmay() + qutip.sigmaz(), [0.3 * qutip.sigmam()])
    for call in channels.unitarity, lambda x: channels.process_fidelity(x, UNITARY):
        with pytest.raises(InputError, match="Liouvillian"):
            call(generator)
    close(channels.survival(generator.expm()), 1)
    for wrong in (
        generator.full(),
        2 * generator.expm(),
        qutip.basis(2, 0),
        qutip.QobjEvo(generator),
    ):
        with pytest.raises(InputError, match=r"^channel: "):
            channels.unitarity(wrong)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_qiskits_objects_are_converted_by_type_and_then_checked():
    information = peer("qiskit.quantum_info")
    theirs = information.Kraus(list(OPERATORS))
    names = "Choi", "SuperOp", "PTM", "Chi", "Kraus", "Stinespring"
    forms = [getattr(information, x)(theirs) for x in names]
    close(channels.to_choi([choi_of(OPERATORS), *forms]), [choi_of(OPERATORS)] * 7, atol=1e-12)
    lossy = kraus(1, 4)[:1]
    close(channels.to_choi(information.Operator(lossy[0])), choi_of(lossy), atol=1e-12)
    _, text = only_warning(lambda: channels.unitarity(information.Choi(choi_of(OPERATORS) / 2)))
    assert "multiply it by 2" in text
    close(channels.survival(0.5 * forms[1]), 0.5)
    unbound = peer("qiskit").QuantumCircuit(1)
    unbound.rx(peer("qiskit.circuit").Parameter("angle"), 0)
    generator = forms[1] - information.SuperOp(np.eye(4))
    for wrong in 2 * forms[2], information.Operator(2 * UNITARY), generator, unbound:
        with pytest.raises(InputError, match=r"^channel: "):
            channels.unitarity(wrong)


def test_a_sound_member_of_a_batch_hides_no_other_form():
    targets = np.stack([choi_of(HADAMARD[None]), chi_of(HADAMARD[None])])
    _, warning = only_warning(lambda: channels.process_fidelity(choi_of(NOISY), targets))
    assert "loses half" in warning and "from_chi" in warning


def test_a_target_with_a_loss_is_doubted_beside_a_channel_with_none():
    target = 0.8 * chi_of(HADAMARD[None])
    _, warning = only_warning(lambda: channels.process_fidelity(choi_of(NOISY), target))
    assert "loses 60.0%" in warning and "from_chi" in warning
