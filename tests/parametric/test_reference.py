import functools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import qtomo_jax as qtomo
from qtomo_jax import Data, InputError, channels
from qtomo_jax.measurements import pauli, pauli_process, process, with_readout

KETS = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, 1j]]) / 2**0.5
INPUTS = 0.97 * KETS[:, :, None] * KETS[:, None].conj() + 0.03 * np.eye(2) / 2
CONFUSION = np.array([[0.97, 0.06], [0.03, 0.94]])
CZ_FIDELITY = 1 - 0.0095 * 15 / 16


def chances(gate, qubits):
    """With the gate and without it, from imperfect inputs and readout."""
    inputs = functools.reduce(np.kron, [INPUTS] * qubits)
    real = process(inputs, with_readout(pauli(qubits), [CONFUSION] * qubits))
    return np.array([real.probabilities(x) for x in (gate, np.eye(2**qubits))])


def noisy_cz():
    return chances(channels.compose(channels.gate("cz"), channels.depolarising(0.0095, 4)), 2)


def analysed(counts, **options):
    data, reference = (Data(pauli_process(counts.shape[-1] // 2), x) for x in counts)
    return qtomo.analyse(data, seed=0, reference=reference, **options)[0]


@pytest.mark.thorough
def test_the_command_charges_the_gate_with_its_own_errors_alone(qtomo_command):
    gate = channels.compose(channels.gate("rx", 1.65), channels.amplitude_damping(0.02))
    labels = [pauli_process(1).setting_label(i).replace("→", ",") for i in range(12)]
    for name, table in zip(("gate", "without"), 1e6 * chances(gate, 1), strict=True):
        rows = (f"{x},{a:.0f},{b:.0f}" for x, (a, b) in zip(labels, table, strict=True))
        Path(f"{name}.csv").write_text("\n".join(["input,setting,0,1", *rows]))
    flags = (
        "--target",
        "rx90",
        "--reference",
        "without.csv",
        "--out",
        "r.json",
        "--report",
        "r.html",
    )
    run = qtomo_command("fit", "gate.csv", *flags)
    assert (
        run.code == 0 and "gauge" in run.out and "preparation error" in Path("r.html").read_text()
    )
    results = qtomo.load("r.json")
    figures = {name: x["value"] for name, x in results[0].metrics.items()}
    truth = channels.process_fidelity(gate, channels.gate("rx", np.pi / 2))
    close(figures["process_fidelity"], truth, atol=3e-4)
    close(results[0].budget["hamiltonian"]["X"], (1.65 - np.pi / 2) / 2, atol=5e-4)
    # Three of the four inputs should read 0.
    close(figures["spam_error"], 0.015 * 0.91 + (3 * 0.03 + 0.06) / 4, atol=1e-5)
    assert results[0].metrics["preparation_error"]["interval"][1] > 0.015
    assert set(results.inputs) == {"gate.csv", "without.csv"}


@pytest.mark.thorough
def test_a_scan_is_paired_with_its_references_by_their_coordinates():
    counts = 1e5 * chances(channels.gate("h"), 1)
    counts = np.stack([counts, counts @ [[0.9, 0.1], [0.1, 0.9]]], 1)
    data = Data(pauli_process(1), counts[0], coordinates={"gain": [1, 2]})
    reference = Data(pauli_process(1), counts[1, ::-1], coordinates={"gain": [2, 1]})
    results = qtomo.analyse(data, seed=0, target="h", reference=reference, error_method="none")
    close([x.metrics["process_fidelity"]["value"] for x in results], 1, atol=1e-3)


@pytest.mark.thorough
def test_a_cz_has_its_fidelity_from_exact_counts():
    summary = analysed(4000 * noisy_cz(), target="cz", error_method="none")
    close(summary.metrics["process_fidelity"]["value"], CZ_FIDELITY, atol=2e-4)


@pytest.mark.long
def test_the_interval_of_a_czs_fidelity_covers():
    exact = noisy_cz()
    runs = (np.random.default_rng(seed).multinomial(4000, exact) for seed in range(50))
    found = [analysed(x, target="cz", confidence=0.9) for x in runs]
    low, high = np.array([x.metrics["process_fidelity"]["interval"] for x in found]).T
    coverage, width = np.mean((low < CZ_FIDELITY) & (high > CZ_FIDELITY)), np.mean(high - low)
    value = np.mean([x.metrics["process_fidelity"]["value"] for x in found])
    alarms = sum(x.goodness["suspect"] for x in found)
    print(f"coverage {coverage}, width {width:.4f}, mean value {value:.4f}, {alarms} alarms")
    print(f"mean centre {np.mean(low + high) / 2:.4f}")
    assert coverage >= 0.8 and width <= 0.025 and alarms <= 3


def test_what_a_reference_cannot_serve_is_refused():
    gate = Data(pauli_process(1), np.ones((12, 2)))

    def scan(gains):
        return Data(gate.measurement, np.ones((2, 12, 2)), coordinates={"gain": gains})

    bell = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
    entangled = Data(process([bell] * 5, pauli(2)), np.ones((45, 4)))
    for data, reference, options, cause in [
        (qtomo.example(), gate, {}, "needs the counts of a gate"),
        (gate, Data(pauli_process(2), np.ones((144, 4))), {}, "the same experiment"),
        (gate, Data(process(KETS[:3], pauli(1)), np.ones((9, 2))), {}, "lacks an input"),
        (entangled, entangled, {}, "each input to be a product"),
        (gate, Data(gate.measurement, gate.counts / 2), {}, "the other frequencies"),
        (scan([1, 2]), scan([3, 4]), {}, "differ from the gate's in their gain"),
        (gate, gate, {"estimator": qtomo.BME()}, "does not take another estimator"),
    ]:
        with pytest.raises(InputError, match=cause):
            qtomo.analyse(data, seed=0, reference=reference, **options)
