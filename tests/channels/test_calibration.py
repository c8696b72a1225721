import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from random_channels import drawn, states

from qtomo_jax import Data, FitWarning, InputError, calibrate
from qtomo_jax.measurements import pauli, waveplates, with_crosstalk, with_efficiency
from qtomo_jax.states import from_bloch_vector

ANGLES = np.radians([[0, 0], [45, 0], [22.5, 0], [-22.5, 0], [22.5, 45], [-22.5, -45], [10, 70]])
CONVENTION = {"first_plate": "half", "port": "H", "angles_from": "horizontal", "both_ports": True}
TRUTH, PROBES = np.array([0.08, -0.05]), states(0, 2, 12, noise=0)


def analyser(errors, angles=ANGLES):
    return waveplates(angles, retardance_errors=errors, **CONVENTION)


def test_retardances_follow_the_jones_calculus():
    def plate(angle, retardance):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return turn @ np.diag([1, np.exp(-1j * retardance)]) @ turn.T

    optics = [plate(q, np.pi / 2 + TRUTH[1]) @ plate(h, np.pi + TRUTH[0]) for h, q in ANGLES]
    expected = [np.diag(x @ PROBES[0] @ x.conj().T).real for x in optics]
    close(analyser(TRUTH).probabilities(PROBES[0]), expected, atol=1e-12)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:shot noise cannot explain")  # one run in a hundred
@pytest.mark.parametrize("options", [{"probes": PROBES}, {"rank": 1}], ids=["known", "unknown"])
def test_errors_match_the_scatter_of_repeats(options):
    chances = analyser(TRUTH).probabilities(PROBES)
    runs = [calibrate(analyser, [0, 0], drawn(i, chances, 20_000), **options) for i in range(100)]
    scores = np.array([(x.parameters - TRUTH) / x.errors for x in runs])
    close(scores.mean(0), 0, atol=0.3)
    close(scores.std(0), 1, atol=0.2)
    close(np.mean([x.deviance for x in runs]), runs[0].degrees_of_freedom, rtol=0.07)


@pytest.mark.thorough
def test_a_common_turn_of_unknown_states_is_named_and_one_probe_fixes_it():
    def turned(offsets):
        return analyser(None, ANGLES + jnp.array([offsets["half"], offsets["quarter"]]))

    counts = drawn(0, turned({"half": 0.02, "quarter": -0.03}).probabilities(PROBES), 10**6)
    guess = {"half": 0.0, "quarter": 0.0}
    with pytest.warns(FitWarning, match="cannot fix half"):
        found = calibrate(turned, guess, counts)
    # The first plate's offset only turns every state.
    assert found.status == "not unique" and found.undetermined == ({"half": 1},)
    assert np.isinf(found.errors["half"]) and abs(found.parameters["quarter"] + 0.03) < 1e-3
    found = calibrate(turned, guess, counts, [PROBES[0], *[None] * 11])
    close(found.parameters["half"], 0.02, atol=1e-3)


def test_efficiencies_are_poisson_and_only_their_ratio_is_fixed():
    def detectors(efficiencies):
        return with_crosstalk(pauli(1), jnp.diag(efficiencies))

    means = 1e6 * detectors(jnp.array([0.9, 0.6])).probabilities(PROBES)
    with pytest.warns(FitWarning, match=r"joint change of parameter\[0\] by 1 and"):
        found = calibrate(detectors, [1, 1], np.random.default_rng(0).poisson(means), PROBES)
    assert found.likelihood == "poisson"
    close(found.parameters[1] / found.parameters[0], 2 / 3, atol=1e-3)
    close(found.undetermined[0]["parameter[1]"], 2 / 3, atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options", [{"probes": PROBES}, pytest.param({"rank": 1}, marks=pytest.mark.long)]
)
def test_it_takes_data_and_runs_under_jit_and_grad(options):
    counts = drawn(0, analyser(TRUTH).probabilities(PROBES), 20_000)
    change = np.random.default_rng(0).normal(size=counts.shape) * counts**0.5

    def found(step):
        return calibrate(analyser, [0, 0], Data(analyser(None), counts + step * change), **options)

    traced, moved = jax.jit(lambda: jax.jvp(lambda x: found(x).parameters, (0.0,), (1.0,)))()
    close(traced, found(0).parameters, atol=1e-6)
    close(moved, (found(0.2).parameters - found(-0.2).parameters) / 0.4, rtol=0.02)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="one for each of 2 tables, got 12"):
        calibrate(analyser, [0, 0], np.ones((2, 7, 2)), PROBES)
    with pytest.raises(InputError, match="what build returns: expected a Measurement"):
        calibrate(lambda x: x, 0, np.ones((2, 7, 2)))


@pytest.mark.thorough
def test_a_measured_polarimeter_has_its_published_retardances(laboratory_data):
    table = np.loadtxt(laboratory_data / "polarimeter/intensities.csv", delimiter=",", skiprows=1)
    table = table.reshape(58, 6, 8)
    shares, angles = table[..., 6:] / table[..., 6:].sum(-1, keepdims=True), table[0, :, 4:6]
    probes = from_bloch_vector(table[:, 0, 1:4])
    angles = np.radians(angles)
    with pytest.warns(FitWarning, match="the model forbids 1 of the outcomes"):
        calibrate(lambda x: analyser(x, angles), [0, 0], shares, probes)

    def leaky(x):
        return with_efficiency(analyser(x["errors"], angles), x["contrast"])

    found = calibrate(leaky, {"errors": [0, 0], "contrast": 0.99}, shares, probes)
    close(np.degrees(found.parameters["errors"]), [4.4, -1.3], atol=0.3)


def test_angles_in_degrees_are_warned_of():
    with pytest.warns(FitWarning, match="look like degrees"):
        waveplates([[0, 0], [22.5, 45]])
