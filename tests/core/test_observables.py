"""The means of any Hermitian operators, as data."""

import jax
import numpy as np
import pytest
from references import random_state

import qtomo_jax as qtomo

RNG = np.random.default_rng(0)
RAW = RNG.normal(size=(12, 3, 3, 2)) @ [1, 1j] * np.logspace(-2, 3, 12)[:, None, None]
OPERATORS = RAW + RAW.conj().swapaxes(1, 2)
RHO = 0.7 * random_state(1, 3) + 0.1 * np.eye(3)
ERRORS = 0.01 * abs(OPERATORS).max((1, 2))
VALUES = np.einsum("kij,ji->k", OPERATORS, RHO).real + ERRORS * RNG.normal(size=12)


def least_squares(values):
    """With the trace as one more observable, which has next to no error."""
    rows = np.vstack([OPERATORS.conj().reshape(12, 9) / ERRORS[:, None], 1e7 * np.eye(3).ravel()])
    return np.linalg.lstsq(rows, np.append(values / ERRORS, 1e7))[0].reshape(3, 3)


def test_the_fit_and_its_gradient_are_those_of_weighted_least_squares():
    def coherence(values):
        return (
            qtomo.estimate(qtomo.from_observables(OPERATORS, values, ERRORS), qtomo.MLE(tol=1e-9))
            .rho[0, 2]
            .imag
        )

    value, slope = jax.jvp(coherence, (VALUES,), (ERRORS,))
    expected = [least_squares(x)[0, 2].imag for x in (VALUES, VALUES + ERRORS)]
    np.testing.assert_allclose([value, value + slope], expected, atol=1e-6)


def test_a_file_of_operators_is_the_same_data():
    data = qtomo.read({"operators": OPERATORS, "mean": [VALUES, 0.9 * VALUES], "error": ERRORS})
    expected = qtomo.from_observables(OPERATORS, [VALUES, 0.9 * VALUES], ERRORS)
    np.testing.assert_allclose(data.counts, expected.counts)
    assert data.likelihood == "gaussian"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((RAW, VALUES, ERRORS), r"operators\[0\].*not Hermitian"),
        (([OPERATORS[0], 2 * np.eye(3)], [0, 2], 0.1), r"operators\[1\].*identity"),
        ((OPERATORS, VALUES[1:], 0.1), r"expected shape \(..., 12\)"),
        ((OPERATORS, VALUES, 0), "above 0"),
    ],
)
def test_what_is_refused(arguments, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        qtomo.from_observables(*arguments)
