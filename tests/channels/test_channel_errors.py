import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from random_channels import choi_of, drawn, kraus, noisy_gate, povm, states

import qtomo_jax as qtomo
from qtomo_jax import Data, channels, design, estimate, uncertainty
from qtomo_jax.measurements import detector, pauli, pauli_process, process

thorough = pytest.mark.thorough
KEY = jax.random.key(0)
INTERIOR = 0.6 * choi_of(kraus(0, 2)) + 0.2 * np.eye(4)
CASES = {
    "channel": (pauli_process(1), INTERIOR),
    "lossy": (pauli_process(1, lost=True), 0.7 * INTERIOR),
    "detector": (detector(states(1, 2, 7), 3), 0.7 * povm(2, 2, 3) + 0.1 * np.eye(2)),
}


def shown(fit):
    return np.asarray(fit.effects if isinstance(fit, qtomo.DetectorEstimate) else fit.choi)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_errors_bound_and_goodness_match_the_scatter_of_repeats(case):
    (measurement, truth), shots = CASES[case], 20_000
    repeats = qtomo.simulate(KEY, truth, measurement, shots, batch=1000)
    fitted = shown(estimate(repeats)).reshape(1000, -1)
    squared = (abs(fitted - truth.ravel()) ** 2).sum(1).mean() * shots * measurement.shape[0]
    close(design.cramer_rao(measurement, truth), squared, rtol=0.08)

    def entry(matrix):
        return matrix.ravel()[1].imag

    one, scatter = repeats[0], fitted[:, 1].imag.std()
    close(uncertainty.propagate(one, entry).error, scatter, rtol=0.08)
    close(uncertainty.bootstrap(KEY, one, entry).error, scatter, rtol=0.1)
    close(np.diff(uncertainty.interval(KEY, one, entry).interval), 3.92 * scatter, rtol=0.25)
    if case == "detector":  # the others have as many parameters as independent counts
        goodness = uncertainty.goodness_of_fit(repeats)
        assert (goodness.degrees_of_freedom == 7 * 2 - 8).all()
        close(goodness.chi_squared.mean(), 6, rtol=0.08)


@thorough
def test_optimal_weights_lower_the_error_as_they_promise():
    measurement, truth = process(states(4, 2, 6), pauli(1)), INTERIOR
    best = design.optimal(measurement, truth)
    shots = design.whole_shots(measurement, best.weights, 240_000)
    fitted = shown(estimate(qtomo.simulate(KEY, truth, measurement, shots, batch=2000)))
    close((abs(fitted - truth) ** 2).sum((1, 2)).mean() * 240_000, best.bound, rtol=0.05)
    assert best.bound < 0.9 * best.uniform_bound


@pytest.mark.parametrize(
    ("qubits", "fidelity", "runs", "least"),
    [
        pytest.param(1, 0.9, 200, 0.85, marks=pytest.mark.long),
        pytest.param(1, 0.995, 200, 0.85, marks=pytest.mark.long),
        pytest.param(2, 0.9, 50, 0.8, marks=pytest.mark.long),
        pytest.param(2, 0.995, 50, 0.8, marks=pytest.mark.long),
    ],
)
def test_the_interval_of_a_gates_fidelity_covers(qubits, fidelity, runs, least):
    unitary, measurement = kraus(3, 2**qubits, count=1)[0], pauli_process(qubits)
    chances = np.asarray(measurement.probabilities(noisy_gate(unitary, fidelity)))
    data = Data(measurement, drawn(0, np.array([chances] * runs), 1000))
    found = uncertainty.interval(KEY, data, lambda x: channels.process_fidelity(x, unitary), 0.9)
    low, high = np.asarray(found.interval).T
    coverage = ((low <= fidelity) & (fidelity <= high)).mean()
    width = (high - low).mean() / (3.29 * np.std(found.value))
    print(f"coverage {coverage:.3f}, width over scatter {width:.2f}")
    assert coverage >= least and width < 2
