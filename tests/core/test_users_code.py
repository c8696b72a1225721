"""A user's functions and subclasses do what their code says, each time that they are called."""

import contextlib
import copy
import enum
import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import EIGENKETS, bloch, qubit

import qtomo_jax as qtomo
from qtomo_jax import design, priors, uncertainty
from qtomo_jax.measurements import from_kets, pauli

KEY = jax.random.key(0)
DATA = qtomo.Data(pauli(1), [[55, 45], [40, 60], [90, 10]])
UP, DOWN = np.array([1.0, 0]), np.array([0.0, 1])


LOWERED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: LOWERED.extend([event] * event.endswith("to_mlir_module_duration"))
)


@contextlib.contextmanager
def compilations():
    LOWERED.clear()
    yield LOWERED


def weighted(function):
    return priors.Weighted(priors.HilbertSchmidt(), lambda rho: 50 * function(rho))


def own_prior(function):
    class Own(priors.HilbertSchmidt):
        def log_density(self, rho):
            return 50 * function(rho)

    return Own()


def own_estimator(function):
    class Own(qtomo.Estimator):
        def fit(self, data, **options):
            share = function(qtomo.LinearInversion().fit(data).rho)
            return qtomo.Estimate(jnp.diag(jnp.array([share, 1 - share])))

    return Own()


def own_measurement(function):
    class Own(qtomo.measurements.Measurement):
        dims = (2,)
        shape = (3, 2)

        def apply(self, matrix):
            contrast = function(qubit([0, 0, 0.4]))
            return contrast * pauli(1).apply(matrix) + (1 - contrast) * matrix.trace().real / 2

    return Own()


def as_loss(function):
    return lambda estimate, truth: function(estimate)


def as_coordinates(function):
    def coordinates(rho):
        vector = qtomo.states.bloch_vector(rho)
        return vector * function(qubit([0, 0, 0.4]))

    return coordinates


def same(function):
    return function


def z_of(estimator, data=DATA):
    return bloch(qtomo.estimate(data, estimator).rho)[2]


STATE = qubit([0.1, -0.2, 0.8])
# What is made of the user's function, once, and then the call that uses it.
USES = {
    "bootstrap": (same, lambda f: uncertainty.bootstrap(KEY, DATA, f, resamples=20).value),
    "propagate": (same, lambda f: uncertainty.propagate(DATA, f).value),
    "linearise": (same, lambda f: uncertainty.linearise(f, STATE)[0, 0].real),
    "lower bound": (same, lambda f: uncertainty.lower_bound(DATA, f, guess=qubit([0, 0, 0.5]))),
    "summary": (same, lambda f: qtomo.estimate(DATA, qtomo.BME()).summary(f).value),
    "weight in MLE": (weighted, lambda prior: z_of(qtomo.MLE(prior=prior))),
    "weight in BME": (weighted, lambda prior: z_of(qtomo.BME(prior))),
    "own prior": (own_prior, lambda prior: z_of(qtomo.BME(prior))),
    "own estimator": (own_estimator, z_of),
    "own measurement": (
        own_measurement,
        lambda m: z_of(qtomo.LinearInversion(), qtomo.Data(m, DATA.counts)),
    ),
    "loss of a risk": (
        as_loss,
        lambda loss: design.exact_risk(pauli(1), 2, qtomo.ProjectedInversion(), STATE, loss=loss),
    ),
    "loss of a study": (
        as_loss,
        lambda loss: (
            qtomo.studies.Accuracy(pauli(1), 2, qtomo.ProjectedInversion()).at(STATE, loss).risk
        ),
    ),
}


QUICK = "bootstrap", "propagate", "weight in MLE", "own estimator"


@pytest.mark.parametrize(
    "use", [pytest.param(x, marks=[pytest.mark.thorough] * (x not in QUICK)) for x in USES]
)
def test_a_function_sees_its_variables_as_they_are_now(use):
    make, call = USES[use]
    target = UP

    def overlap(rho):
        return qtomo.fidelity(rho, target)

    made = make(overlap)
    first = float(call(made))
    target = DOWN
    second = float(call(made))
    with compilations() as seen:
        assert float(call(made)) == second
    assert not seen
    assert abs(first - second) > 0.1
    assert second == pytest.approx(float(call(make(lambda rho: qtomo.fidelity(rho, DOWN)))))


def test_each_target_of_a_loop_gets_its_own_fidelity():
    def overlap(rho):
        return qtomo.fidelity(rho, target)

    for target, expected in (UP, 0.9), (DOWN, 0.1):  # noqa: B007
        assert uncertainty.bootstrap(KEY, DATA, overlap, resamples=20).value == pytest.approx(
            expected
        )
        assert uncertainty.propagate(DATA, overlap).value == pytest.approx(expected)


def test_a_number_or_an_array_changed_in_place_is_seen_and_a_new_lambda_is_not_compiled():
    weights, power = np.array([1.0, 0]), 1

    def figure(rho):
        return (weights @ jnp.diag(rho).real) ** power

    assert uncertainty.propagate(DATA, figure).value == pytest.approx(0.9)
    weights[:] = 0, 1
    assert uncertainty.propagate(DATA, figure).value == pytest.approx(0.1)
    power = 2
    assert uncertainty.propagate(DATA, figure).value == pytest.approx(0.01)
    with compilations() as seen:
        uncertainty.propagate(DATA, lambda rho: figure(rho))
    assert not seen


def test_an_objective_and_an_optimiser_follow_their_variables():
    best, rate = 0.3, 0.0

    def objective(measurement, weights):
        return (measurement.probabilities(UP)[0, 0] - best) ** 2

    def build(angle):
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        return from_kets(jnp.array([[[cosine, sine], [-sine, cosine]]]))

    for best in 0.3, 0.6:
        found = design.optimise(objective, build, 0.5)
        assert np.cos(found.parameters) ** 2 == pytest.approx(best, abs=1e-3)
    estimator = qtomo.MLE(solver=optax.sgd(lambda _: rate), max_steps=300)
    with pytest.warns(qtomo.FitWarning, match="step limit"):
        qtomo.estimate(DATA, estimator, start=np.eye(2) / 2)
    rate = 0.1
    assert qtomo.estimate(DATA, estimator, start=np.eye(2) / 2).certified


ESTIMATORS = "MLE LeastSquares FisherDistance LinearInversion ProjectedInversion BME"


@pytest.mark.parametrize("measurement", [pauli(1), from_kets(EIGENKETS), pauli(2)], ids=repr)
@pytest.mark.parametrize("name", ESTIMATORS.split())
def test_an_override_of_fit_runs(name, measurement):
    marker = np.diag(np.arange(1.0, measurement.dim + 1))
    marker /= marker.trace()

    class Own(getattr(qtomo, name)):
        def fit(self, data, **options):
            return qtomo.Estimate(marker)

    data = qtomo.Data(measurement, np.full((2, *measurement.shape), 10))
    np.testing.assert_allclose(qtomo.estimate(data, Own(), key=KEY).rho, [marker] * 2)


def test_an_override_may_build_on_its_parent_and_runs_in_the_error_bars():
    class Shrunk(qtomo.MLE):
        def fit(self, data, **options):
            return qtomo.Estimate((super().fit(data, **options).rho + jnp.eye(2) / 2) / 2)

    def up(rho):
        return qtomo.fidelity(rho, UP)

    propagated = uncertainty.propagate(DATA, up, Shrunk())
    assert propagated.value == pytest.approx(0.7)
    assert propagated.error == pytest.approx(np.sqrt(0.7 * 0.3 / 100) / 2)
    samples = uncertainty.bootstrap(KEY, DATA, up, Shrunk(), resamples=20).samples
    assert samples.max() < 0.76


MISTAKES = {
    r"Estimate\(rho\)": lambda data: jnp.eye(2) / 2,
    "jax.numpy in place of numpy": lambda data: qtomo.Estimate(np.diag(np.asarray(data.counts)[2])),
    "jax.numpy.where": lambda data: qtomo.Estimate(jnp.eye(2)) if data.counts[0, 0] else None,
    "one matrix of shape": lambda data: qtomo.Estimate(jnp.ones(2)),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_a_mistake_in_an_estimator_says_how_to_mend_it(advice):
    class Own(qtomo.Estimator):
        def fit(self, data, **options):
            return MISTAKES[advice](data)

    with pytest.raises(qtomo.InputError, match=f"Own.fit: .*{advice}"):
        qtomo.estimate(DATA, Own())


def test_an_estimator_that_reads_a_file_sees_it_as_it_is_now(tmp_path):
    estimator = own_estimator(lambda rho: np.genfromtxt(str(tmp_path / "share")))
    for share in 0.1, 0.4:
        (tmp_path / "share").write_text(str(share))
        assert z_of(estimator) == pytest.approx(2 * share - 1)


@pytest.mark.thorough
def test_a_posterior_under_a_users_prior_can_be_copied_and_pickled():
    fit = qtomo.estimate(DATA, qtomo.BME(priors.Weighted(priors.HilbertSchmidt(), qtomo.purity)))
    for other in copy.deepcopy(fit), pickle.loads(pickle.dumps(fit)):
        assert other.summary(qtomo.entropy).value == fit.summary(qtomo.entropy).value


def test_a_field_that_cannot_be_compiled_is_explained():
    class Own(qtomo.Estimator):
        settings: object

        def fit(self, data, **options):
            return qtomo.Estimate(jnp.eye(2) / 2)

    with pytest.raises(qtomo.InputError, match="field of your own class"):
        qtomo.estimate(DATA, Own(types.SimpleNamespace(gain=1)))


SETTINGS = {"weights": np.zeros(1)}


def test_an_estimator_sees_a_change_wherever_its_code_can_reach():
    class Mode(enum.Enum):
        USUAL = 1

    class Options(dict):
        pass

    class Base(qtomo.Estimator):
        gain = 0

    module, holder, listed = types.ModuleType("of_a_user"), types.SimpleNamespace(gain=0), [0]
    options, total = Options(), functools.partial(sum, listed)
    module.gain = options.gain = Mode.USUAL.gain = 0

    class Own(Base):
        def fit(self, data, **_):
            gains = [x.gain for x in (Mode.USUAL, self, module, holder, options)]
            share = (sum(gains) + total() + SETTINGS["weights"][0]) / 10
            return qtomo.Estimate(jnp.diag(jnp.array([share, 1 - share])))

    owners = Mode.USUAL, Base, module, holder, options
    changes = [functools.partial(setattr, x, "gain", 1) for x in owners]
    changes += [lambda: listed.append(1), lambda: SETTINGS["weights"].fill(1), lambda: None]
    for number, change in enumerate(changes):
        assert qtomo.estimate(DATA, Own()).rho[0, 0] == pytest.approx(number / 10)
        change()
