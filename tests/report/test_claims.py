"""What the default analysis says about entanglement, edges and long batches."""

import jax
import numpy as np
import pytest
from references import pauli_counts

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli


def analysed(counts, **options):
    qubits = int(np.log2(np.shape(counts)[-1]))
    return qtomo.analyse(qtomo.Data(pauli(qubits), counts), seed=0, **options)


def random_counts(qubits, shots, runs):
    chances = np.full(2**qubits, 0.5**qubits)
    return np.random.default_rng(qubits).multinomial(shots, chances, (runs, 3**qubits))


@pytest.mark.thorough
def test_a_separable_state_in_a_batch_gets_an_upper_limit():
    separable, bell = np.diag([0.5, 0.3, 0.15, 0.05]), np.zeros((4, 4))
    bell[np.ix_([0, 3], [0, 3])] = 0.5
    counts = [pauli_counts(0, rho, 200) for rho in (separable, 0.9 * bell + 0.025 * np.eye(4))]
    results = analysed(counts)
    (low, high), entangled = (x.metrics["concurrence"]["interval"] for x in results)
    assert low == 0 and 0 < high < 0.2 and entangled[0] < 0.85 < entangled[1]
    assert "(below 0." in repr(results) and "± 0.00000" not in repr(results)


@pytest.mark.parametrize(
    ("qubits", "shots", "runs"),
    [
        pytest.param(2, 5, 200, marks=pytest.mark.long),
        pytest.param(3, 10, 60, marks=pytest.mark.long),
        pytest.param(4, 20, 40, marks=pytest.mark.long),
        pytest.param(5, 100, 6, marks=pytest.mark.long),
    ],
)
def test_noise_is_found_entangled_no_more_often_than_the_level_allows(qubits, shots, runs):
    data = qtomo.Data(pauli(qubits), random_counts(qubits, shots, runs))
    found = qtomo.uncertainty.interval(jax.random.key(0), data, qtomo.negativity, 0.9)
    assert np.mean(found.value > 0) > 0.3  # the estimate itself is fooled
    assert np.mean(found.interval[:, 0] > 1e-9) <= 0.1


@pytest.mark.long
@pytest.mark.parametrize("qubits", [6, 7])
def test_noise_on_many_qubits_is_no_evidence_of_entanglement(qubits):
    (result,) = analysed(random_counts(qubits, 100, 1)[0])
    negativity = result.metrics["negativity"]
    assert negativity["value"] > 0.2 and negativity["interval"][0] == 0
    assert "no evidence of entanglement" in result.warnings[0]


@pytest.mark.thorough
def test_a_long_batch_prints_its_spread_and_its_outliers(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")  # so that each data set has one line
    counts = np.random.default_rng(0).binomial(400, [0.5, 0.7, 0.8], (60, 3))
    counts[17] = 200, 120, 80
    counts = np.stack([counts, 400 - counts], -1)
    results = analysed(counts, target="0", error_method="propagate")
    printed = repr(results)
    assert "Target: 0" in printed and "60 converged" in printed and "median" in printed
    assert [line.split()[1] for line in printed.splitlines() if line[5:6].isdigit()] == ["17"]
    results.save(tmp_path / "all.csv")
    assert len((tmp_path / "all.csv").read_text().splitlines()) == 61
