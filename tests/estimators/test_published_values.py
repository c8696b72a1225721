import numpy as np
import pytest
from references import ION_PURITIES, bloch
from scipy.stats import binom

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli


def test_linear_inversion_gives_the_matrix_of_james_2001():
    rho = qtomo.estimate(qtomo.example(), qtomo.LinearInversion()).rho
    assert np.linalg.eigvalsh(rho) == pytest.approx([-0.0653, -0.0244, 0.0681, 1.0215], abs=1e-4)
    first_row = [0.4872, -0.0042 + 0.0114j, -0.0098 - 0.0178j, 0.5192 + 0.0380j]
    np.testing.assert_allclose(rho[0], first_row, atol=1e-4)


@pytest.mark.parametrize(
    ("estimator", "figures", "entropy", "corner"),
    [
        (qtomo.MLE(), [0.93206, 0.92087, 0.95974], 0.2199, 0.4659 + 0.0227j),
        (qtomo.LeastSquares(), [0.93225, 0.92122, 0.95995], 0.2194, 0.4662 + 0.0219j),
    ],
)
def test_optima_of_james_2001(estimator, figures, entropy, corner):
    fit = qtomo.estimate(qtomo.example(), estimator)
    found = qtomo.purity(fit), qtomo.concurrence(fit), qtomo.fidelity(fit, qtomo.states.bell())
    assert fit.certified
    assert found == pytest.approx(figures, abs=1e-5)
    assert qtomo.entropy(fit) == pytest.approx(entropy, abs=1e-4)
    assert complex(fit.rho[0, 3]) == pytest.approx(corner, abs=1e-4)


def test_rate_and_deviance_of_james_2001():
    data = qtomo.example()
    fit = qtomo.estimate(data)
    assert qtomo.fitted_rate(data, fit) == pytest.approx(71446, abs=1)
    deviance = 2 * (data.counts * np.log(data.counts / qtomo.expected_counts(data, fit))).sum()
    assert deviance == pytest.approx(701, abs=1)


def test_ion_trap_purities_from_one_call(laboratory_data):
    fit = qtomo.estimate(qtomo.read(laboratory_data / "ion-3q" / "counts.csv"))
    np.testing.assert_allclose(qtomo.purity(fit), ION_PURITIES, atol=2e-4)


def test_every_outcome_of_thirty_shots_gives_the_row_of_schmied_2016():
    data = qtomo.enumerate_outcomes(pauli(1), 30)
    fit = qtomo.estimate(data)
    assert fit.converged.shape == (29791,)
    assert fit.certified.all()
    states = np.array([[0, 0, 0], [0, 0, 0.5], [0, 0, 0.9], [0, 0, 1], [1, 1, 0], [1, 1, 1]])
    states /= np.maximum(1, np.linalg.norm(states, axis=1, keepdims=True))
    chances = binom.pmf(data.counts[..., 0], 30, (1 + states[:, None]) / 2).prod(-1)
    squares = ((bloch(fit.rho) - states[:, None]) ** 2).sum(-1) / 4
    expected = [0.1581, 0.1514, 0.1251, 0.0867, 0.1171, 0.1184]
    np.testing.assert_allclose(np.sqrt((chances * squares).sum(-1)), expected, atol=1e-4)
