"""Second derivatives, against finite differences of the first or of the values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import EIGENKETS, born, pauli_counts, pauli_kets, random_state, slope

import qtomo_jax as qtomo
from qtomo_jax import design, priors
from qtomo_jax.measurements import pauli, waveplates

MODES = {
    "forward over reverse": lambda f: jax.jacfwd(jax.grad(f)),
    "forward over forward": lambda f: jax.jacfwd(jax.jacfwd(f)),
    "reverse over reverse": lambda f: jax.grad(jax.grad(f)),
    "reverse over forward": lambda f: jax.grad(jax.jacfwd(f)),
}
SLOWER = pytest.mark.thorough
OBSERVABLE = random_state(9, 4, 2)


def modes(quick=1):
    """CI takes the first mode and the third, and `make reproduce` the others."""
    marks = [[SLOWER] * (quick == 0), pytest.mark.long, SLOWER, pytest.mark.long]
    return [pytest.param(x, marks=y) for x, y in zip(MODES, marks, strict=True)]


def check(function, mode, step, rel=1e-3):
    """Of a function of one number, at zero."""
    values = jax.jit(function)
    expected = (values(step) - 2 * values(0.0) + values(-step)) / step**2
    assert abs(expected) > 0
    assert jax.jit(MODES[mode](function))(0.0) == pytest.approx(float(expected), rel=rel)


def on_the_sphere(y):
    counts = jnp.array([[29, 1], [y, 5], [15, 15]])
    return qtomo.fidelity(qtomo.estimate(qtomo.Data(pauli(1), counts)), [0.6, 0.8j])


@pytest.mark.parametrize("mode", modes())
def test_a_qubit_on_the_boundary(mode):
    assert jax.jit(MODES[mode](on_the_sphere))(25.0) == pytest.approx(-1.451e-4, abs=1e-7)


FITS = {
    "mle": (qtomo.MLE(tol=1e-11), {}),
    "pure": (qtomo.MLE(tol=1e-11, rank=1), {}),
    "poisson": (qtomo.MLE(tol=1e-11), {"likelihood": "poisson", "background": 0.5}),
    "hedged": (qtomo.MLE(tol=1e-11, prior=priors.Hedged()), {}),
    "least squares": (qtomo.LeastSquares(tol=1e-11), {}),
    "fisher": (qtomo.FisherDistance(tol=1e-11), {}),
    "linear": (qtomo.LinearInversion(), {}),
    "projected": (qtomo.ProjectedInversion(), {}),
}


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        pytest.param(name, mode, marks=pytest.mark.long if (i + j) % 2 else SLOWER)
        for i, name in enumerate(FITS)
        for j, mode in enumerate(("forward over forward", "reverse over reverse"))
    ],
)
def test_two_qubits_on_the_boundary(name, mode):
    counts, (estimator, options) = pauli_counts(0, random_state(1, 4, 1), 500), FITS[name]
    direction = np.random.default_rng(0).normal(size=counts.shape) * (counts > 1)

    def figure(t):
        rho = qtomo.estimate(qtomo.Data(pauli(2), counts + t * direction, **options), estimator).rho
        return (rho @ OBSERVABLE).trace().real

    check(figure, mode, 0.05, rel=3e-3)


@pytest.mark.parametrize("mode", modes(0))
def test_a_batch_inside_and_on_the_boundary(mode):
    counts = pauli_counts(0, random_state(1, 2, 1), 40, (4,))
    angles = np.radians([[22.5, 45], [0, 45], [0, 0]])
    turn = np.random.default_rng(0).normal(size=angles.shape)

    def figure(t):
        data = qtomo.Data(waveplates(angles + t * turn, both_ports=True), counts)
        return qtomo.estimate(data, qtomo.MLE(tol=1e-13)).rho[:, 0, 1].imag @ np.arange(4)

    check(figure, mode, 2e-4)


@SLOWER
def test_in_the_measurement_and_in_the_bayesian_mean():
    rng = np.random.default_rng(2)
    angles, turn = rng.uniform(0, np.pi, (2, 8, 2))
    counts = rng.poisson(200 * waveplates(angles).probabilities(random_state(1, 2, 1)))
    for estimator in qtomo.MLE(tol=1e-11), qtomo.BME():

        def figure(t, estimator=estimator):
            data = qtomo.Data(waveplates(angles + t * turn), counts)
            return qtomo.estimate(data, estimator).rho[0, 1].imag

        check(figure, "forward over reverse", 2e-4, rel=1e-2)


@pytest.mark.parametrize("mode", modes())
def test_the_bound_of_the_optimal_design(mode):
    rho, other = random_state(1, 2), random_state(2, 2)
    angles, turn = np.random.default_rng(0).uniform(0, np.pi, (2, 7, 2))

    def bound(t):
        measurement = waveplates(angles + t * turn, both_ports=True)
        return design.optimal(measurement, (1 - t) * rho + t * other, tol=1e-11).bound

    check(bound, mode, 1e-3)


@pytest.mark.parametrize("mode", modes(0))
def test_the_exact_risk_of_maximum_likelihood(mode):
    angles, turn = np.random.default_rng(0).uniform(0, np.pi, (2, 3, 2))

    def risk(t):
        measurement = waveplates(angles + t * turn, both_ports=True)
        return design.exact_risk(measurement, 2, qtomo.MLE(tol=1e-11), random_state(1, 2))

    check(risk, mode, 2e-4, rel=3e-3)


@pytest.mark.parametrize("mode", modes())
def test_a_povm_at_the_pauli_kets(mode):
    turn = np.random.default_rng(0).normal(size=(3, 2, 2, 2)) @ [1, 1j]

    def bound(t):
        return design.cramer_rao(design.povm(EIGENKETS + t * turn), random_state(1, 2))

    check(bound, mode, 1e-3)


def test_a_figure_of_merit_inside_a_scan():
    werner = 0.8 * np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2 + 0.05 * np.eye(4)
    changes = np.array([random_state(seed, 4) - werner for seed in (3, 4)])

    def figure(t):
        return jax.lax.map(lambda x: qtomo.entropy(werner + t * x) ** 2, changes).sum()

    check(figure, "forward over reverse", 2e-4)


METRICS = {
    "entropy": qtomo.entropy,
    "fidelity": lambda rho: qtomo.fidelity(rho, random_state(5, 4)),
    "trace distance": lambda rho: qtomo.trace_distance(rho, random_state(5, 4)),
    "negativity": qtomo.negativity,
    "concurrence": qtomo.concurrence,
    "fisher information": lambda rho: qtomo.quantum_fisher_information(rho, OBSERVABLE),
}


@pytest.mark.parametrize("name", METRICS)
def test_figures_of_merit_at_a_degenerate_state(name):
    werner = 0.8 * np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2 + 0.05 * np.eye(4)

    def figure(t):
        return METRICS[name](werner + t * (random_state(3, 4) - werner))

    check(figure, "forward over reverse", 2e-4)


@SLOWER
@pytest.mark.parametrize("name", ["mle", "projected", "entropy", "design"])
def test_a_third_derivative_is_right_or_raises(name):
    counts = 50 * born(pauli_kets(1), random_state(1, 2, 1)) + [[6, 0], [0, 0], [0, 0]]
    rho, other = random_state(1, 2), random_state(2, 2)

    def fitted(t, estimator):
        data = qtomo.Data(pauli(1), counts + t * np.array([[9, 0], [0, 0], [3, -3]]))
        return qtomo.estimate(data, estimator).rho[0, 1].real

    function = {
        "mle": lambda t: fitted(t, qtomo.MLE()),
        "projected": lambda t: fitted(t, qtomo.ProjectedInversion()),
        "entropy": lambda t: qtomo.entropy(rho + t * (other - rho)),
        "design": lambda t: design.optimal(pauli(1), rho + t * (other - rho), tol=1e-11).bound,
    }[name]
    second = jax.jit(jax.jacfwd(jax.jacfwd(function)))
    try:
        third = jax.jit(jax.jacfwd(second))(0.0)
    except NotImplementedError as error:
        assert "derivative" in str(error)
    else:
        assert third == pytest.approx(float(slope(second, 0.0, 1.0, 1e-3)), rel=1e-3)


def test_the_hessian_of_the_bound_where_an_outcome_is_impossible():
    def bound(angles):
        return qtomo.design.cramer_rao(
            qtomo.measurements.waveplates(angles, both_ports=True), [1, 0]
        )

    hessian = jax.hessian(bound)(np.radians([[0, 0], [22.5, 45], [22.5, 0]])).reshape(6, 6)
    np.testing.assert_allclose(np.diag(hessian), [96, 48, 96, 24, 0, 0], atol=0.02)
