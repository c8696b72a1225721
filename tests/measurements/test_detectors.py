import functools

import jax
import numpy as np
import pytest
from references import born, pauli_kets, random_state, slope

import qtomo_jax as qtomo
from qtomo_jax.measurements import accidentals, from_kets, pauli, with_crosstalk, with_readout

LOCAL = np.array([[[0.97, 0.08], [0.03, 0.92]], [[0.9, 0.02], [0.1, 0.98]]])


@pytest.mark.parametrize(
    ("measurement", "confusion", "rows"),
    [
        (pauli(2), LOCAL, slice(None)),
        (pauli(2), np.kron(*LOCAL), slice(None)),
        (pauli(2, ["ZY", "XY"]), LOCAL, [7, 1]),
        (from_kets(pauli_kets(2)), LOCAL, slice(None)),
    ],
)
def test_readout_mixes_the_probabilities(measurement, confusion, rows):
    rho = random_state(0, 4)
    expected = born(pauli_kets(2), rho)[rows] @ np.kron(*LOCAL).T
    np.testing.assert_allclose(with_readout(measurement, confusion).probabilities(rho), expected)


def test_a_transposed_confusion_matrix_is_named():
    with pytest.raises(qtomo.InputError, match="transpose it"):
        with_readout(pauli(1), LOCAL[0].T)


@pytest.mark.thorough
def test_a_calibration_has_a_gradient_and_an_error():
    counts, calibration = [[500, 500], [500, 500], [700, 300]], 1000 * LOCAL[0]

    def population(rho):
        return rho[0, 0].real

    def fitted(calibration):
        data = qtomo.Data(with_readout(pauli(1), calibration=calibration), counts)
        return population(qtomo.estimate(data, qtomo.LinearInversion()).rho)

    direction, truth = np.array([[1.0, -2], [3, 1]]), (0.7 - 0.08) / 0.89
    expected = float(slope(fitted, calibration, direction, 1e-3))
    assert np.vdot(jax.grad(fitted)(calibration), direction) == pytest.approx(expected)
    data = qtomo.Data(with_readout(pauli(1), calibration=calibration), counts)
    found = qtomo.uncertainty.propagate(data, population, errors={"calibration": calibration**0.5})
    variance = (truth**2 * 0.97 * 0.03 + (1 - truth) ** 2 * 0.08 * 0.92) / 1000 / 0.89**2
    assert found.sources["calibration"] == pytest.approx(variance**0.5, rel=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("photons", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.parametrize("fault", ["accidentals", "crosstalk", "efficiency"])
def test_each_fault_is_undone_by_its_model(fault, photons):
    rng, rho, ideal = np.random.default_rng(0), random_state(1, 2**photons, 1), pauli(photons)
    means, measurement, options = 1e5 * born(pauli_kets(photons), rho), ideal, {}
    if fault == "accidentals":
        singles, window = (
            rng.uniform(1e6, 2e6, (*means.shape, photons)),
            {2: 4e-9, 3: 6e-8}[photons],
        )
        means = means + singles.prod(-1) * (window / 2) ** (photons - 1)
        options = {"background": accidentals(singles, window, 2)}
    elif fault == "crosstalk":
        leak = functools.reduce(np.kron, [[[0.9, 0.02], [0.08, 0.8]]] * photons)
        means, measurement = means @ leak.T, with_crosstalk(ideal, leak)
    else:
        options = {"exposure": rng.uniform(0.3, 1, (1, 2**photons))}
        means = means * options["exposure"]
    counts = rng.poisson(means)
    naive, modelled = (
        float(qtomo.fidelity(qtomo.estimate(data), rho))
        for data in (qtomo.Data(ideal, counts), qtomo.Data(measurement, counts, **options))
    )
    print(fault, photons, naive, modelled)
    assert naive < 0.98 and modelled > 0.998


@pytest.mark.long
def test_expectation_values_are_fitted_by_weighted_least_squares():
    values, errors = np.array([0.8, -0.3, 0.7]), np.array([0.01, 0.05, 0.1])
    data = qtomo.from_expectations(list("XYZ"), values, errors)
    vector = np.asarray(qtomo.states.bloch_vector(qtomo.estimate(data, qtomo.MLE(tol=1e-8))))
    # On the sphere, the weighted residual points along the normal.
    pull = (values - vector) / errors**2
    np.testing.assert_allclose(vector, pull / np.linalg.norm(pull), atol=1e-4)
    inside = qtomo.from_expectations(list("XYZ"), values / 2, errors)
    resampled = qtomo.uncertainty.bootstrap(jax.random.key(0), inside, qtomo.states.bloch_vector)
    propagated = qtomo.uncertainty.propagate(inside, qtomo.states.bloch_vector)
    np.testing.assert_allclose(resampled.error, errors, rtol=0.08)
    np.testing.assert_allclose(propagated.error, errors, rtol=1e-3)


@pytest.mark.parametrize("crosstalk", [LOCAL[0], 0.5 * LOCAL[0]])
def test_traced_crosstalk_keeps_its_likelihood(crosstalk):
    def likelihood(crosstalk):
        data = qtomo.Data(with_crosstalk(pauli(1), crosstalk), [[60, 40], [5, 25], [170, 30]])
        return qtomo.log_likelihood(data, random_state(0, 2))

    assert jax.jit(likelihood)(crosstalk) == pytest.approx(likelihood(crosstalk))


def test_accidentals_take_a_time_for_each_setting():
    singles = np.full((2, 2, 2), 1000)
    np.testing.assert_allclose(accidentals(singles, 1e-6, [1, 4]), [[1, 1], [0.25, 0.25]])
