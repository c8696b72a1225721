"""Long work runs in slices, so that it can be stopped."""

import os
import signal

import jax
import numpy as np
import optax
import pytest
from references import random_state

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli, pauli_process
from qtomo_jax.model import batches
from qtomo_jax.runtime import iteration

KEY = jax.random.key(0)
STATE = qtomo.states.Factored([0.5, 0.1j, -0.3, 0.4 + 0.7j], 0.2)


class Shrunk(qtomo.MLE):
    def fit(self, data, **options):
        return qtomo.Estimate(0.9 * super().fit(data, **options).rho + 0.025 * np.eye(4))


SLOWER = [
    qtomo.BME(integrator=qtomo.NUTS(warmup=200, draws=500)),
    qtomo.MLE(rank="auto"),
    qtomo.MLE(solver=qtomo.ProjectedGradient()),
    qtomo.MLE(solver=optax.lbfgs()),
    qtomo.MLE(prior=qtomo.priors.Weighted(qtomo.priors.HilbertSchmidt(), qtomo.purity)),
]
ESTIMATORS = [qtomo.MLE(), Shrunk(), qtomo.LowRank(1)]
ESTIMATORS += [pytest.param(x, marks=pytest.mark.thorough) for x in SLOWER]


@pytest.fixture(scope="module")
def data():
    return qtomo.simulate(KEY, STATE, pauli(2), 500)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda x: type(x).__name__)
def test_a_fit_in_slices_is_the_same_fit_and_stops_on_ctrl_c(data, estimator, monkeypatch):
    key = KEY if estimator.needs_key(data) else None
    whole = qtomo.estimate(data, estimator, key=key)
    monkeypatch.setattr(batches, "_LONG_WORK", 0)
    slices = []

    def before_each_slice():
        slices.append(None)
        if len(slices) == 2:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(iteration, "check_cancelled", before_each_slice)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            qtomo.estimate(data, estimator, key=key)
    finally:
        signal.signal(signal.SIGINT, handler)
    sliced = qtomo.estimate(data, estimator, key=key)
    # With a prior of unknown shape there is no certificate, and rounding may add a step.
    rounding = 1e-9 if getattr(estimator, "prior", None) is None else 1e-5
    np.testing.assert_allclose(sliced.rho, whole.rho, atol=rounding if key is None else 3e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["channel", "poisson", "newton", "batch", "propagated"])
def test_every_kind_of_work_gives_the_same_in_parts(case, monkeypatch):
    truth, measurement, options, shots = random_state(3, 4), pauli(2), {}, 500
    if case == "channel":
        truth, measurement = qtomo.channels.gate("ry", 0.7), pauli_process(1)
    elif case == "poisson":
        options = {"likelihood": "poisson", "background": 3.0}
    elif case == "newton":
        shots = [10**9] + [10] * 8
    elif case == "batch":
        options = {"batch": 3}
    data = qtomo.simulate(KEY, truth, measurement, shots, **options)

    def work():
        if case == "propagated":
            return qtomo.uncertainty.propagate(data, qtomo.purity).error
        return qtomo.estimate(data).rho

    whole = work()
    monkeypatch.setattr(batches, "_LONG_WORK", 0)
    np.testing.assert_allclose(work(), whole, atol=1e-5)


def test_under_jit_a_long_fit_is_one_program(data, monkeypatch):
    monkeypatch.setattr(batches, "_LONG_WORK", 0)
    text = jax.jit(lambda x: qtomo.estimate(x).rho).lower(data).as_text()
    assert "stablehlo.while" in text and "callback" not in text
