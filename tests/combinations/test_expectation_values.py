"""Expectation values with errors, where they meet priors, readout errors and channels."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from random_channels import acted, choi_of, kraus, standard_inputs
from references import PAULIS, bloch, born, pauli_kets, random_state
from scipy.optimize import brentq

import qtomo_jax as qtomo
from qtomo_jax import priors
from qtomo_jax.measurements import process, with_efficiency, with_readout

CONFUSIONS = np.array([[[0.95, 0.12], [0.05, 0.88]], [[0.99, 0.2], [0.01, 0.8]]])
STRINGS = list(map("".join, itertools.product("IXYZ", repeat=2)))[1:]


@pytest.mark.thorough
def test_a_posterior_far_from_the_surface_is_the_normal_law_of_the_errors():
    values, errors = np.array([0.1, -0.4, 0.3]), np.array([0.02, 0.05, 0.03])
    data = qtomo.from_expectations(list("XYZ"), values, errors)
    fit = qtomo.estimate(data, qtomo.BME(priors.HilbertSchmidt()))
    close(bloch(fit.rho), values, atol=1e-5)
    close(2 * fit.covariance, np.diag(errors**2), atol=1e-6)


def test_a_hedged_fit_weighs_the_prior_against_the_errors():
    data = qtomo.from_expectations(list("XYZ"), [0, 1.05, 0], 0.1)
    fit = qtomo.estimate(data, qtomo.MLE(prior=priors.Hedged(0.5), tol=1e-9))
    # Where −(y − 1.05)²/2σ² + ½ log(1 − y²) is stationary.
    expected = brentq(lambda y: (1.05 - y) / 0.1**2 - y / (1 - y**2), 0, 0.999)
    close(bloch(fit.rho), [0, expected, 0], atol=1e-5)


def misread_values(rho, confusions):
    """As a laboratory gets them: from the misread bits of a setting that holds the string."""
    chances = born(pauli_kets(2), rho) @ np.kron(*confusions).T
    for string in STRINGS:
        first, second = (max("XYZ".find(x), 0) for x in string)
        signs = functools.reduce(np.kron, [[1, 1 if x == "I" else -1] for x in string])
        yield chances[3 * first + second] @ signs


@pytest.mark.parametrize("size", [{"errors": 0.01}, {"shots": 1000}], ids=str)
@pytest.mark.parametrize("confusion", [CONFUSIONS, CONFUSIONS[0]], ids=["each", "shared"])
def test_readout_errors_act_on_each_qubit_of_a_pauli_string(confusion, size):
    rho, each = random_state(0, 4), np.broadcast_to(confusion, (2, 2, 2))
    ideal = qtomo.from_expectations(STRINGS, np.zeros(15), **size).measurement
    found = with_readout(ideal, confusion).probabilities(rho)
    close(found @ np.array([1, -1]), list(misread_values(rho, each)), atol=1e-12)
    weak = with_efficiency(ideal, [0.9, 0.7])
    found, blurred = with_readout(weak, confusion).probabilities(rho), weak.as_measured(rho)
    close(found @ np.array([1, -1]), list(misread_values(blurred, each)), atol=1e-12)


def test_a_table_of_expectation_values_takes_a_readout_matrix(tmp_path):
    rho = random_state(0, 4)
    rows = zip(STRINGS, misread_values(rho, CONFUSIONS[[0, 0]]), strict=True)
    path = tmp_path / "values.csv"
    path.write_text("observable,expectation,error\n" + "".join(f"{x},{y},0.01\n" for x, y in rows))
    data = qtomo.read(path, readout=CONFUSIONS[0])
    close(qtomo.estimate(data, qtomo.LinearInversion()).rho, rho, atol=1e-9)


def test_a_channel_is_fitted_to_the_expectation_values_of_its_outputs():
    operators, inputs = kraus(0, 2), standard_inputs(1)
    values = np.einsum("kij,pji->pk", PAULIS, [acted(operators, x) for x in inputs]).real
    outputs = qtomo.from_expectations(list("XYZ"), values, 0.01)
    data = qtomo.Data(process(inputs, outputs.measurement), outputs.counts.reshape(-1, 2))
    assert data.likelihood == "gaussian"
    close(qtomo.estimate(data, qtomo.LinearInversion()).choi, choi_of(operators), atol=1e-9)


def test_a_wish_for_multinomial_noise_is_not_passed_over():
    data = qtomo.from_expectations(list("XYZ"), [0.1, 0.2, 0.3], 0.05)
    with pytest.warns(qtomo.FitWarning, match="are for counts"):
        qtomo.Data(data.measurement, data.counts, likelihood="multinomial")
