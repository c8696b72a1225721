import jax
import numpy as np
import pytest
from references import PAULIS, random_state

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli, polarisation
from qtomo_jax.studies.config import load_config
from qtomo_jax.studies.work import Work
from qtomo_jax.uncertainty import linearise, lower_bound, unbiased, upper_bound

KEY = jax.random.key(0)
GENERATOR = np.diag([1.0, 0, 0, -1])


def fisher(rho):
    return qtomo.quantum_fisher_information(rho, GENERATOR)


def test_hoeffding_with_unequal_shots_has_its_closed_form():
    data = qtomo.Data(pauli(1), [[30, 10], [5, 5], [60, 140]])
    operator = 2 * PAULIS[0] + PAULIS[2]
    margin = np.sqrt((4**2 / 40 + 2**2 / 200) * np.log(1 / 0.1) / 2)
    assert lower_bound(data, operator, 0.9) == pytest.approx(0.6 - margin)
    assert upper_bound(data, operator, 0.9) == pytest.approx(0.6 + margin)
    assert unbiased(data, operator).error == pytest.approx(np.sqrt(4 * 0.75 / 40 + 0.84 / 200))


def test_an_operator_needs_only_its_own_settings():
    data = qtomo.Data(pauli(1), [[0, 0], [0, 0], [80, 20]])
    assert unbiased(data, [1, 0]).value == pytest.approx(0.8)
    with pytest.raises(qtomo.InputError, match="do not determine"):
        lower_bound(data, PAULIS[0])


@pytest.mark.parametrize(
    ("function", "sign"),
    [(qtomo.purity, 1), (qtomo.negativity, 1), (fisher, 1), (qtomo.entropy, -1)],
)
def test_a_tangent_touches_its_function_and_never_crosses_it(function, sign):
    guess = 0.9 * random_state(0, 4, 1) + 0.1 * np.eye(4) / 4
    operator = np.asarray(linearise(function, guess))
    assert np.vdot(operator, guess).real == pytest.approx(float(function(guess)))
    others = np.array([random_state(seed, 4, 1 + seed % 4) for seed in range(1, 60)])
    assert (sign * (function(others) - np.einsum("ij,kji->k", operator, others).real) > 0).all()


@pytest.mark.thorough
@pytest.mark.parametrize("background", [None, 20])
def test_poisson_bounds_hold_and_are_not_idle(background):
    rho, ket = random_state(3, 2), np.array([0.6, 0.8j])
    options = {"exposure": [1, 2, 1, 3], "background": background}
    data = qtomo.simulate(KEY, rho, polarisation(list("HVDR")), 3000, batch=400, **options)
    truth, bounds = qtomo.fidelity(rho, ket), lower_bound(data, ket, 0.7)
    assert (bounds > truth).mean() <= 0.3 and bounds.mean() > truth - 0.05
    assert unbiased(data, ket).value.mean() == pytest.approx(float(truth), abs=3e-3)


@pytest.mark.long
def test_split_counts_bound_a_convex_and_a_concave_function():
    rho = 0.8 * random_state(4, 4, 1) + 0.05 * np.eye(4)
    data = qtomo.simulate(KEY, rho, pauli(2), 5000, batch=100)
    below = qtomo.purity(rho) - lower_bound(data, qtomo.purity, key=KEY)
    above = upper_bound(data, qtomo.entropy, key=KEY) - qtomo.entropy(rho)
    for margins in (below, above):
        assert (margins < 0).mean() <= 0.05 and margins.mean() < 0.12


def test_invalid_uses_are_refused():
    data = qtomo.simulate(KEY, random_state(5, 4), pauli(2), 200)
    fit = qtomo.estimate(data)
    for cause, options in [
        ("fitted to the same counts", {"guess": fit}),
        ("the same counts", {"guess": data}),
        ("needs guess=", {}),
    ]:
        with pytest.raises(qtomo.InputError, match=cause):
            lower_bound(data, qtomo.purity, **options)
    with pytest.raises(qtomo.InputError, match="use upper_bound"):
        lower_bound(data, qtomo.entropy, key=KEY)
    with pytest.warns(qtomo.FitWarning, match="void"):
        lower_bound(data, qtomo.purity, guess=fit.rho)


def sweep(config, name, **changes):
    study = load_config(config)
    chosen = [each for each in study.sweeps if each.name == name]
    return study.model_copy(update={"sweeps": chosen, **changes}).run(Work())[0].rows


@pytest.mark.long
def test_fits_find_entanglement_in_a_separable_state_and_the_bound_does_not():
    mle, squares, bound = (row[-1] for row in sweep("entanglement-bias", "negativity")[:3])
    assert (mle, squares, bound) == (1, 1, 0)


@pytest.mark.long
def test_the_bias_of_the_fidelity():
    found = np.array([row[6:8] for row in sweep("fidelity-bias", "histogram")])
    expected = [(0.799, 0.012), (0.788, 0.010), (0.749, 0.010)]
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.long
def test_a_bootstrap_repeats_the_bias():
    found = np.array([row[6:8] for row in sweep("fidelity-bias", "bootstrap")])[[4, 5, 7, 8]]
    expected = [(0.777, 0.011), (0.780, 0.011), (0.700, 0.012), (0.714, 0.012)]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_column_ket_stands_for_its_fidelity():
    data = qtomo.Data(pauli(1), [[50, 50], [90, 10], [70, 30]])
    assert unbiased(data, np.array([[1], [1j]]) / 2**0.5).value == pytest.approx(0.9)
