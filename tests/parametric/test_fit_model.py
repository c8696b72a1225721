import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from scipy.optimize import minimize
from scipy.special import kl_div

import qtomo_jax as qtomo
from qtomo_jax import FitWarning, InputError, fit_model

TIMES = np.linspace(0, 4, 30)
TRUTH = {"amplitude": 0.8, "decay": 0.2, "frequency": 5.0, "offset": 0.1}
GUESS = {"amplitude": 0.85, "decay": 0.3, "frequency": 4.9, "offset": 0.05}


def rabi(x, xp=jnp, times=TIMES):
    wave = xp.exp(-x["decay"] * times) * xp.cos(x["frequency"] * times)
    excited = x["offset"] + x["amplitude"] * (1 - wave) / 2
    return xp.stack([1 - excited, excited], -1)


def drawn(*batch, truth=TRUTH, shots=200):
    return np.random.default_rng(0).multinomial(shots, rabi(truth, np), (*batch, 30)) * 1.0


def coin(chance):
    return jnp.array([[1 - chance, chance]])


def test_a_batch_agrees_with_scipy_and_its_errors_with_its_scatter():
    found = fit_model(rabi, GUESS, counts := drawn(2, 1000))
    assert (found.status == "converged").all() and found.covariance.shape == (2, 1000, 4, 4)
    for name, value in TRUTH.items():
        close(((found.parameters[name] - value) / found.errors[name]).std(), 1, atol=0.06)
    close((found.p_value < 0.1).mean(), 0.1, atol=0.025)

    def deviance(x):
        return 2 * kl_div(counts[1, 7], 200 * rabi(dict(zip(TRUTH, x, strict=True)), np)).sum()

    best = minimize(deviance, list(TRUTH.values()), method="Nelder-Mead", tol=1e-9)
    close([found[1, 7].parameters[x] for x in TRUTH], best.x, atol=1e-5)
    close(found.deviance[1, 7], best.fun, atol=1e-6)
    assert found.degrees_of_freedom[1, 7] == 26


def test_a_coin_has_its_closed_forms_and_their_gradients():
    def figures(counts):
        found = fit_model(coin, 0.5, counts)
        return jnp.stack([found.parameters, found.errors])

    def exact(counts):
        chance = counts[0, 1] / counts.sum()
        return jnp.stack([chance, (chance * (1 - chance) / counts.sum()) ** 0.5])

    counts = jnp.array([[70.0, 30.0]])
    close(jax.jit(jax.jacrev(figures))(counts), jax.jacrev(exact)(counts), rtol=1e-5)


@pytest.mark.thorough
def test_each_member_may_have_its_own_guess_and_single_shots_bring_no_alarm():
    counts = drawn()
    each = jax.vmap(lambda x: fit_model(rabi, GUESS | {"frequency": x}, counts).parameters)
    close(each(jnp.array([4.9, 5.1]))["frequency"], 5, atol=0.05)
    found = fit_model(lambda x: rabi(TRUTH | {"frequency": x}), 5, drawn(20, shots=1))
    assert (found.widening == 1).all()


@pytest.mark.thorough
def test_the_library_may_first_be_used_under_vmap(child_environment):
    fit = "lambda x: qtomo_jax.fit_model(lambda p: [[1 - p, p]], x, [[3, 1]]).parameters"
    script = f"import jax, qtomo_jax; print(jax.vmap({fit})(jax.numpy.ones(2) / 2).round(3))"
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=child_environment).strip()
        == b"[0.25 0.25]"
    )


def test_an_outcome_that_was_never_seen_is_not_known_to_be_impossible():
    found = fit_model(coin, 0.5, [[200, 0]])
    close([found.parameters, found.errors], [0, 1 / 200], atol=1e-9, rtol=0.01)
    with pytest.warns(FitWarning, match="in 1 of 2 fits, first in number 1: there are no counts"):
        found = fit_model(coin, 0.5, [[[150, 50]], [[0, 0]]])
    assert found.status.tolist() == ["converged", "no data"] and np.isnan(found.parameters[1])


@pytest.mark.thorough
def test_gradients_in_the_counts_and_in_the_model_agree_with_finite_differences():
    counts, change = drawn(), np.random.default_rng(1).normal(size=(30, 2))

    def frequency(step):
        times = TIMES * (1 + step[1])
        found = fit_model(lambda x: rabi(x, times=times), GUESS, counts + step[0] * change)
        return found.parameters["frequency"]

    steps = np.diag([0.05, 1e-4])
    differences = [(frequency(x) - frequency(-x)) / (2 * x.sum()) for x in steps]
    close(jax.jit(jax.vmap(jax.grad(frequency)))(jnp.zeros((2, 2)))[1], differences, rtol=2e-3)


@pytest.mark.thorough
def test_what_the_counts_leave_open_or_refute_is_named():
    with pytest.warns(FitWarning, match="joint change of a by 1 and b by -0.5"):
        found = fit_model(lambda x: coin(x["a"] + 2 * x["b"]), {"a": 0.1, "b": 0.1}, [[60, 40]])
    assert found.status == "not unique" and np.isinf(found.errors["a"])
    with pytest.warns(FitWarning, match="shot noise cannot explain"):
        found = fit_model(lambda x: rabi(TRUTH | {"decay": 0, "frequency": x}), 5, drawn())
    close(found.widening**2, found.deviance / 29, rtol=0.02)


@pytest.mark.thorough
def test_poisson_counts_and_expectation_values():
    def fringe(x):
        return (1 + x[0] * jnp.cos(TIMES + x[1]))[:, None]

    exposure = 1 + TIMES
    counts = 500 * exposure * fringe([0.7, 0.4])[:, 0] + 20
    found = fit_model(fringe, [0.5, 0], counts, exposure=exposure, background=20)
    assert found.likelihood == "poisson" and found.degrees_of_freedom == 27
    close(found.parameters, [0.7, 0.4], atol=1e-7)
    data = qtomo.from_expectations(["X", "Y"], [0.3, 0.5], [0.01, 0.02])
    with pytest.warns(FitWarning, match="shot noise"):
        found = fit_model(lambda x: jnp.array([[1 + x, 1 - x]] * 2) / 2, 0.0, data)
    close([found.parameters, found.errors / found.widening], [0.34, 12500**-0.5], rtol=1e-6)


@pytest.mark.thorough
def test_single_precision_and_the_units_of_a_laboratory():
    def in_seconds(x):
        return rabi(x, times=1e-6 * TIMES)

    scales = {"amplitude": 1, "decay": 1e6, "frequency": 1e6, "offset": 1}
    double = fit_model(rabi, GUESS, counts := drawn(shots=10**5))
    with qtomo.runtime.jax_versions.enable_x64(False):
        single = fit_model(in_seconds, {x: y * scales[x] for x, y in GUESS.items()}, counts)
    assert single.status == "converged"
    for name, error in double.errors.items():
        close(single.parameters[name] / scales[name], double.parameters[name], atol=0.2 * error)


@pytest.mark.parametrize(
    ("model", "counts", "cause"),
    [
        (coin, [[1, 2, 3]], r"expected shape \(..., 1, 2\)"),
        (coin, [[5, -1]], "negative count"),
        (coin, [[0, 0]], "all are zero"),
        (lambda x: x * jnp.ones(3), [1, 2, 3], r"such as jnp.stack\(\[1 - p, p\], -1\)"),
        (lambda x: coin(np.sin(x)), [[1, 2]], "Use jax.numpy"),
    ],
)
def test_bad_input_is_refused(model, counts, cause):
    with pytest.raises(InputError, match=cause):
        fit_model(model, 0.5, counts)
