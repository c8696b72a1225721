import jax
import numpy as np
import pytest
from references import pauli_counts, random_state, slope

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli, waveplates

OBSERVABLE = random_state(9, 4, 2)
ESTIMATORS = {
    "mle": qtomo.MLE(tol=1e-10),
    "pure mle": qtomo.MLE(tol=1e-10, rank=1),
    "least squares": qtomo.LeastSquares(tol=1e-10),
    "linear": qtomo.LinearInversion(),
    "projected": qtomo.ProjectedInversion(),
}
INSIDE = 0.5 * random_state(1, 4, 1) + np.eye(4) / 8
BOUNDARY = random_state(1, 4, 1)


def check_gradients(make_data, name, cases, step):
    def figure(*arrays):
        rho = qtomo.estimate(make_data(*arrays), ESTIMATORS[name]).rho
        return (rho @ OBSERVABLE).trace().real + qtomo.purity(rho), rho

    both = jax.jit(jax.value_and_grad(figure, has_aux=True))
    for on_boundary, (point, *others) in enumerate(cases):
        (_, rho), gradient = both(point, *others)
        assert (np.linalg.eigvalsh(rho)[0] < 1e-8) == (on_boundary or name == "pure mle")
        direction = np.random.default_rng(0).normal(size=point.shape) * (point != 0)
        expected = slope(lambda x: both(x, *others)[0][0], point, direction, step)  # noqa: B023
        assert np.vdot(gradient, direction) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_gradient_in_the_counts(name):
    cases = [(pauli_counts(0, rho, 500),) for rho in (INSIDE, BOUNDARY)]
    check_gradients(lambda counts: qtomo.Data(pauli(2), counts), name, cases, 1e-2)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["mle", "least squares", "projected"])
def test_gradient_in_waveplate_angles(name):
    rng = np.random.default_rng(2)
    angles = rng.uniform(0, np.pi, (30, 4))
    means = [5000 * waveplates(angles).probabilities(rho) for rho in (INSIDE, BOUNDARY)]
    cases = [(angles, rng.poisson(mean).astype(float)) for mean in means]
    check_gradients(lambda x, counts: qtomo.Data(waveplates(x), counts), name, cases, 1e-5)
