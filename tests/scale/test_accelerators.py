"""What can be shown with no accelerator: single precision works, and programs lower for one."""

import re

import jax
import numpy as np
import pytest
from jax import export
from references import pauli_counts, random_state

import qtomo_jax as qtomo
from qtomo_jax import design
from qtomo_jax.measurements import pauli, waveplates
from qtomo_jax.numerics.jax_versions import enable_x64

RHO = random_state(0, 4, 2)
COUNTS = pauli_counts(0, RHO, 1000, (2,))
ANGLES = np.random.default_rng(0).uniform(0, 3, (6, 2))


def fitted(estimator, qubits=2):
    def program(counts):
        data = qtomo.Data(pauli(qubits), counts[:, : 3**qubits, : 2**qubits])
        fit = qtomo.estimate(data, estimator, key=jax.random.key(0))
        return fit.rho, fit.converged

    return program


def designed(solver):
    def program(counts):
        found = solver(waveplates(np.array(ANGLES) + 0 * counts.sum(), both_ports=True))
        return found.bound / found.uniform_bound, found.converged

    return program


def resampled(counts):
    data = qtomo.Data(pauli(2), counts[0])
    found = qtomo.uncertainty.bootstrap(jax.random.key(0), data, qtomo.purity, resamples=200)
    return found.error, found.failures == 0


PROGRAMS = {
    "mle": fitted(qtomo.MLE()),
    "rank": fitted(qtomo.MLE(rank="auto")),
    "cartesian": fitted(qtomo.MLE(), 1),
    "hedged": fitted(qtomo.MLE(prior=qtomo.priors.Hedged())),
    "projected": fitted(qtomo.ProjectedInversion()),
    "least squares": fitted(qtomo.LeastSquares()),
    "fisher": fitted(qtomo.FisherDistance()),
    "quadrature": fitted(qtomo.BME(), 1),
    "nuts": fitted(qtomo.BME()),
    "bootstrap": resampled,
    "optimal": designed(lambda m: design.optimal(m, random_state(1, 2))),
    "average": designed(design.average),
    "fair": designed(design.fair),
}


@pytest.mark.parametrize(
    "name",
    [x if x == "mle" else pytest.param(x, marks=pytest.mark.long) for x in PROGRAMS],
)
def test_single_precision_agrees_with_double(name):
    expected, _ = jax.jit(PROGRAMS[name])(COUNTS)
    with enable_x64(False):
        found, converged = jax.jit(PROGRAMS[name])(COUNTS)
    assert found.dtype in (np.float32, np.complex64) and np.all(converged)
    np.testing.assert_allclose(found, expected, atol=1e-2 if name == "fair" else 2e-3)


@pytest.mark.parametrize(
    ("platform", "double"), [pytest.param("cuda", True, marks=pytest.mark.long), ("tpu", False)]
)
@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_lower_with_no_callback_and_exact_products(name, platform, double):
    with enable_x64(double):
        text = export.export(jax.jit(PROGRAMS[name]), platforms=[platform])(COUNTS).mlir_module()
    assert "callback" not in "".join(re.findall(r"custom_call @\w+", text))
    assert double or "f64>" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
