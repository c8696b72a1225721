"""What can be shown with no accelerator: single precision works, and programs lower for one."""

import re

import jax
import numpy as np
import pytest
from jax import export
from references import pauli_counts, random_state, random_unitary

import qtomo_jax as qtomo
from qtomo_jax import channels, design, measurements, states
from qtomo_jax.measurements import pauli, waveplates
from qtomo_jax.runtime.jax_versions import enable_x64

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


@pytest.mark.thorough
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
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * (x != "mle")) for x in PROGRAMS]
)
def test_programs_lower_with_no_callback_and_exact_products(name, platform, double):
    with enable_x64(double):
        text = export.export(jax.jit(PROGRAMS[name]), platforms=[platform])(COUNTS).mlir_module()
    assert "callback" not in "".join(re.findall(r"custom_call @\w+", text))
    assert double or "f64>" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


GATE, CHOI = random_unitary(0, 4), np.asarray(channels.depolarising(0.1, 4))
KETS = np.array([random_unitary(seed, 4) for seed in range(5)])
EFFECTS = KETS[..., None] * KETS.conj()[..., None, :]
CONFUSION = np.array([[0.97, 0.05], [0.03, 0.95]])
PLATES = np.hstack([ANGLES, ANGLES[::-1]])


def every_use(measurement, truth=RHO):
    """A measurement builds its effects only when they are asked for."""
    data = qtomo.Data(measurement, np.ones(measurement.shape))
    return measurement.effects(), measurement.probabilities(truth), data


# A function, and the argument that is traced.
CONVERSIONS = {
    "waveplates": (lambda x: every_use(waveplates(x)), PLATES),
    "both ports": (lambda x: every_use(waveplates(x, both_ports=True)), PLATES),
    "apply": (lambda x: waveplates(x).apply(RHO), PLATES),
    "kets": (lambda x: every_use(measurements.from_kets(x)), KETS),
    "effects": (lambda x: every_use(measurements.from_effects(x)), EFFECTS),
    "readout": (lambda x: every_use(measurements.with_readout(pauli(2), x)), CONFUSION),
    "crosstalk": (lambda x: every_use(measurements.with_crosstalk(pauli(2), x)), np.eye(4)),
    "efficiency": (lambda x: measurements.with_efficiency(pauli(2), x).as_measured(RHO), 0.9),
    "product": (lambda x: every_use(measurements.tensor_product(*[waveplates(x)] * 2)), ANGLES),
    "process": (lambda x: every_use(measurements.process(x, pauli(2)), CHOI), EFFECTS[0]),
    "from_unitary": (channels.from_unitary, GATE),
    "from_kraus": (channels.from_kraus, GATE[None]),
    "from_ptm": (channels.from_ptm, np.eye(16)),
    "from_chi": (channels.from_chi, np.eye(16) / 16),
    "rotation": (lambda x: channels.gate("rxx", x), 0.3),
    "damping": (channels.amplitude_damping, 0.3),
    **{
        x: (getattr(channels, x), CHOI)
        for x in ("to_ptm", "to_chi", "to_kraus", "to_choi", "unitarity", "survival")
    },
    "channel on a state": (lambda x: channels.apply(x, RHO), CHOI),
    **{
        x: (lambda choi, x=x: getattr(channels, x)(choi, GATE), CHOI)
        for x in ("compose", "tensor", "process_fidelity", "average_gate_fidelity")
    },
    "diamond": (lambda x: channels.diamond_distance(x, GATE), CHOI),
    "stokes": (lambda x: states.from_stokes(states.stokes(x)), RHO),
    "bloch": (lambda x: qtomo.Bloch.from_state(x).rho, RHO),
    "cholesky": (lambda x: qtomo.Cholesky.from_state(x).rho, RHO),
    "partial trace": (lambda x: states.partial_trace(x, 0), RHO),
    "of a factor": (lambda x: states.partial_trace(states.Factored(x), 0), np.ones(128) / 128**0.5),
    "ket": (lambda x: states.with_white_noise(x, 0.9), GATE[0]),
    "figures": (
        lambda x: [qtomo.concurrence(x), qtomo.bures_distance(x, RHO), qtomo.entropy(x)],
        RHO,
    ),
    "metrology": (lambda x: qtomo.quantum_fisher_information(x, np.diag([1.0, 0, 0, -1])), RHO),
    "bounds": (lambda x: design.cramer_rao(waveplates(x, both_ports=True), np.eye(2) / 2), ANGLES),
}


@pytest.mark.parametrize("name", CONVERSIONS)
def test_no_product_outside_a_fit_is_left_to_a_gpus_short_mantissa(name):
    function, argument = CONVERSIONS[name]
    text = jax.jit(function).lower(argument).as_text()
    assert not [x for x in text.splitlines() if "dot_general" in x and "HIGHEST" not in x]
