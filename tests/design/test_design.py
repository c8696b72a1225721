import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import PAULIS, bloch, qubit, random_state, random_unitary, slope
from scipy import optimize, special

import qtomo_jax as qtomo
from qtomo_jax import design
from qtomo_jax.design.ensembles import ball_reciprocal
from qtomo_jax.measurements import from_effects, from_kets, pauli, polarisation, waveplates
from qtomo_jax.measurements.notation import parse_measurement

KEY = jax.random.key(0)
CENTRE = np.eye(2) / 2


def binary(offsets, vectors):
    first = np.multiply.outer(offsets, np.eye(2)) + np.tensordot(vectors, PAULIS, 1) / 2**0.5
    return from_effects(np.stack([first, np.eye(2) - first], 1))


FIRST_SET = binary(
    [0.43, 0.81, 0.49], [[-0.17, 0.47, 0.19], [-0.19, 0.11, 0.05], [-0.19, -0.04, -0.36]]
)
SECOND_SET = binary(
    [0.42, 0.41, 0.49], [[-0.13, 0.08, -0.35], [0, 0.01, -0.09], [-0.26, -0.15, -0.03]]
)


def random_bases(dim, count):
    return from_kets([random_unitary(seed, dim) for seed in range(count)])


def least(function, size):
    found = optimize.minimize(
        lambda x: float(function(special.softmax(x))), np.zeros(size), tol=1e-9
    )
    return special.softmax(found.x), found.fun


@pytest.mark.parametrize(
    ("measurement", "weights", "figures"),
    [
        (
            FIRST_SET,
            [
                (0.2715, 0.5001, 0.2283),
                (0.2637, 0.5083, 0.2279),
                (0.2675, 0.4961, 0.2364),
                (0.1675, 0.7345, 0.0980),
            ],
            [44.81, 41.95, 47.81, 18.08],
        ),
        (
            SECOND_SET,
            [
                (0.1820, 0.7347, 0.0833),
                (0.1779, 0.7396, 0.0825),
                (0.1769, 0.7405, 0.0825),
                (0.3274, 0.6295, 0.0430),
            ],
            [721.3, 709.4, 1245.9, 407.7],
        ),
    ],
)
def test_nunn_designs(measurement, weights, figures):
    known, mean, fairest = (
        design.optimal(measurement, CENTRE),
        design.average(measurement),
        design.fair(measurement),
    )
    found = known, mean, design.average(measurement, method="fisher"), fairest
    np.testing.assert_allclose([each.weights for each in found], weights, atol=1e-4)
    variance = design.bound_variance(measurement, fairest.weights)
    np.testing.assert_allclose(
        [known.bound, mean.bound, mean.uniform_bound, variance], figures, rtol=3e-4
    )


def test_the_three_routes_nearly_agree_and_the_design_cuts_the_error():
    mean = design.average(SECOND_SET)
    assert 1 - np.sqrt(mean.bound / mean.uniform_bound) == pytest.approx(0.245, abs=5e-4)
    np.testing.assert_allclose(
        design.average(SECOND_SET, method="weights").weights, mean.weights, atol=2e-3
    )
    flat = design.average(SECOND_SET, qtomo.priors.HilbertSchmidt())
    np.testing.assert_allclose(flat.weights, mean.weights, atol=1e-4)


def test_skewed_axes_have_weights_as_the_sines():
    axes = np.random.default_rng(0).normal(size=(3, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    sines = np.linalg.norm(np.cross(np.roll(axes, 1, 0), np.roll(axes, 2, 0)), axis=1)
    for method in ("bound", "fisher"):
        found = design.average(binary([0.5] * 3, 0.6 * axes), method=method)
        np.testing.assert_allclose(found.weights, sines / sines.sum(), atol=1e-6)
    sin, cos = np.sin(0.9), np.cos(0.9)
    tilted = design.average(
        binary([0.5] * 3, 0.6 * np.array([[1, 0, 0], [sin, cos, 0], [0, 0, 1]]))
    )
    assert tilted.uniform_bound / tilted.bound == pytest.approx(3 * (2 + cos**2) / (2 + cos) ** 2)


def test_the_cholesky_point_is_an_eigenvector_of_its_fisher_matrix():
    measurement, rho, weights = random_bases(3, 5), random_state(1, 3), [1, 2, 3, 4, 5]
    point = qtomo.Cholesky.from_state(rho).parameters
    matrix = design.fisher(measurement, rho, weights, coordinates="cholesky")
    np.testing.assert_allclose(matrix @ point, 4 * point, atol=1e-9)
    expected = np.trace(np.linalg.inv(matrix)) - 0.25
    assert design.constrained_bound(measurement, rho, weights) == pytest.approx(expected)


def test_own_coordinates_give_the_fisher_information_of_a_phase():
    def state(x):
        return jnp.array([1, jnp.exp(1j * x[0])]) / 2**0.5

    assert design.fisher(pauli(1), [0.3], coordinates=state)[0, 0] == pytest.approx(2 / 3)
    assert design.optimal(pauli(1), [0.3], coordinates=state).bound == pytest.approx(1, abs=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("dim", [2, 3, 4])
def test_closed_forms_equal_numerical_optima(dim):
    measurement, rho = random_bases(dim, dim + 1), random_state(0, dim)
    for found, function in [
        (design.optimal(measurement, rho), lambda w: design.cramer_rao(measurement, rho, w)),
        (design.average(measurement), lambda w: design.average_bound(measurement, w)),
    ]:
        weights, bound = least(lambda w, function=function: np.log(function(w)), dim + 1)
        np.testing.assert_allclose(found.weights, weights, atol=1e-4)
        assert np.log(found.bound) == pytest.approx(bound, abs=1e-7)


def test_ball_moments_match_sampling_with_unequal_numbers_of_outcomes():
    effects = np.zeros((5, 3, 3, 3), complex)
    effects[:] = random_bases(3, 5).effects()
    effects[3:, 1], effects[3:, 2] = effects[3:, 1] + effects[3:, 2], 0
    measurement, rng = from_effects(effects), np.random.default_rng(0)
    points = rng.normal(size=(20_000, 10))
    points = (points / np.linalg.norm(points, axis=1, keepdims=True))[:, :8] / 6**0.5
    bounds = design.cramer_rao(measurement, qtomo.Bloch(points))
    assert design.average_bound(measurement) == pytest.approx(float(bounds.mean()), rel=3e-3)
    assert design.bound_variance(measurement) == pytest.approx(float(bounds.var()), rel=0.04)


@pytest.mark.parametrize("size", [3, 8, 63])
def test_the_mean_reciprocal_is_hypergeometric(size):
    reach = np.array([0, 0.1, 0.39, 0.4])
    expected = special.hyp2f1(0.5, 1, size / 2 + 1, (reach / 0.4) ** 2 * (1 - 1e-12)) / 0.4
    np.testing.assert_allclose(ball_reciprocal(jnp.full(4, 0.4), reach, size), expected, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["waveplates:0:45:15", "polarisation:H,V,D,A,R,L"])
@pytest.mark.parametrize("rank", [1, 2])
def test_the_certificate_holds_against_another_solver(name, rank):
    measurement, rho = parse_measurement(name), random_state(3, 2, rank)
    found = design.optimal(measurement, rho)
    _, bound = least(lambda w: design.cramer_rao(measurement, rho, w), measurement.shape[0])
    assert found.gap < 2e-6 * found.bound
    assert found.bound - found.gap <= bound + 1e-9 and found.bound <= bound * (1 + 2e-6)


def test_impossible_outcomes_give_the_limit_of_mixed_states():
    assert design.cramer_rao(pauli(1), [1, 0]) == pytest.approx(3)
    assert design.optimal(pauli(1), [1, 0]).bound == pytest.approx(2, abs=1e-4)
    found = design.optimal(pauli(2), qtomo.states.bell())
    near = design.optimal(pauli(2), qtomo.states.with_white_noise(qtomo.states.bell(), 1 - 1e-7))
    assert found.bound == pytest.approx(float(near.bound), rel=2e-3)


@pytest.mark.thorough
def test_an_incomplete_measurement_is_named():
    with pytest.raises(qtomo.InputError, match=r"incomplete.*rank 3 of 4"):
        design.cramer_rao(pauli(1), CENTRE, [1, 1, 0])
    for function in (design.average, design.fair, lambda m: design.optimal(m, CENTRE)):
        with pytest.raises(qtomo.InputError, match="incomplete"):
            function(polarisation(list("HVDA")))
    assert np.isinf(
        jax.jit(lambda w: design.cramer_rao(pauli(1), CENTRE, w))(jnp.array([1.0, 1, 0]))
    )
    with pytest.raises(qtomo.InputError, match="negative"):
        design.average(pauli(2), radius=0.8)


@pytest.mark.parametrize(
    "measurement", [FIRST_SET, polarisation(list("HVDR"))], ids=["sets", "poisson"]
)
@pytest.mark.long
def test_linear_inversion_reaches_the_bound_on_a_minimal_set(measurement):
    rho, runs = qubit([0.3, -0.5, 0.4]), 20_000
    shots = design.whole_shots(measurement, design.optimal(measurement, rho).weights, 100_000)
    fit = qtomo.estimate(
        qtomo.simulate(KEY, rho, measurement, shots, batch=runs), qtomo.LinearInversion()
    )
    squares = 1e5 * ((bloch(fit.rho) - bloch(rho)) ** 2).sum(-1) / 2
    bound = design.cramer_rao(measurement, rho, shots)
    print(f"{squares.mean():.4g} ± {squares.std() / runs**0.5:.2g}, bound {bound:.4g}")
    assert abs(squares.mean() - bound) < 3 * squares.std() / runs**0.5


@pytest.mark.long
def test_maximum_likelihood_reaches_the_constrained_bound():
    rho, runs = qubit([0.3, -0.5, 0.4]), 10_000
    shots = design.whole_shots(FIRST_SET, [1, 1, 1], 100_000)
    fit = qtomo.estimate(
        qtomo.simulate(KEY, rho, FIRST_SET, shots, batch=runs), qtomo.MLE(tol=1e-4)
    )
    errors = qtomo.Cholesky.from_state(fit).parameters - qtomo.Cholesky.from_state(rho).parameters
    squares, bound = 1e5 * (errors**2).sum(-1), design.constrained_bound(FIRST_SET, rho, shots)
    print(f"{squares.mean():.4g} ± {squares.std() / runs**0.5:.2g}, bound {bound:.4g}")
    assert abs(squares.mean() - bound) < 3 * squares.std() / runs**0.5


@pytest.mark.long
def test_a_sharp_posterior_gives_the_design_of_its_state():
    rho = qubit([0.1, -0.3, 0.8])
    posterior = qtomo.estimate(qtomo.simulate(KEY, rho, pauli(1), 100_000), qtomo.BME())
    expected = design.optimal(pauli(1), rho).weights
    np.testing.assert_allclose(design.average(pauli(1), posterior).weights, expected, atol=2e-3)


@pytest.mark.long
def test_weights_and_bounds_have_gradients_under_jit_and_vmap():
    rng = np.random.default_rng(1)
    angles, direction = rng.uniform(0, 3, (2, 7, 2))

    @jax.jit
    def figures(angles):
        measurement = waveplates(angles, both_ports=True)
        found = design.optimal(measurement, qubit([0.3, -0.5, 0.4]), tol=1e-8)
        return jnp.concatenate(
            [
                found.weights,
                found.bound[None],
                design.fair(waveplates(angles[:3], both_ports=True)).weights,
            ]
        )

    found = jnp.tensordot(jax.jacrev(figures)(angles), direction)
    np.testing.assert_allclose(found, slope(figures, angles, direction, 1e-3), rtol=2e-2, atol=2e-3)
    states = np.array([qubit([0, 0, 0.8]), qubit([0.8, 0, 0])])
    weights = jax.vmap(lambda rho: design.optimal(pauli(1), rho).weights)(states)
    np.testing.assert_allclose(weights, np.array([[5, 5, 3], [3, 5, 5]]) / 13, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(("shape", "cosine"), [((3, 2, 2), 0), ((1, 4, 2), -1 / 3)])
def test_gradients_find_unbiased_bases_and_the_tetrahedron(shape, cosine):
    for seed in range(3):
        start = np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]
        found = design.optimise(design.average_bound, design.povm, start)
        effects = np.asarray(found.measurement.effects())
        axes = bloch(effects[:, 0] if shape[0] == 3 else 2 * effects[0])
        np.testing.assert_allclose(
            axes @ axes.T, cosine + (1 - cosine) * np.eye(len(axes)), atol=2e-3
        )
        np.testing.assert_allclose(found.weights, 1 / shape[0], atol=1e-3)


@pytest.mark.long
def test_the_exact_risk_has_the_right_gradient_and_falls_along_it():
    skewed = np.radians([[3.0, 5], [10, 12], [18, 50]])

    def build(angles):
        return waveplates(angles, both_ports=True)

    def risk(measurement, weights=None):
        return design.exact_risk(measurement, 4, qtomo.MLE(tol=1e-10))

    study = qtomo.studies.Accuracy(build(skewed), 4, qtomo.MLE(tol=1e-10))
    expected = float(study.average(qtomo.priors.HilbertSchmidt()).risk)
    assert risk(build(skewed)) == pytest.approx(expected, rel=1e-4)
    direction = np.random.default_rng(0).normal(size=skewed.shape)
    gradient = jax.grad(lambda x: risk(build(x)))(skewed)
    difference = slope(lambda x: risk(build(x)), skewed, direction, 1e-5)
    assert np.vdot(gradient, direction) == pytest.approx(float(difference), rel=1e-4)
    found = design.optimise(risk, build, skewed, steps=60)
    print(np.vdot(gradient, direction), difference, found)
    assert found.value < 0.9 * expected


@pytest.mark.parametrize("seed", range(5))
def test_whole_shots_keep_the_total_and_the_completeness(seed):
    rng = np.random.default_rng(seed)
    measurement = random_bases(3, 9)
    weights, total = rng.dirichlet([0.1] * 9), int(rng.integers(4, 60))
    shots = design.whole_shots(measurement, weights, total)
    assert shots.sum() == total and (shots > 0).sum() >= 4
    assert abs(shots - total * weights).max() < 4


def test_the_optimal_bound_has_the_gradient_of_its_closed_form():
    def bound(z):
        return design.optimal(pauli(1), jnp.diag(jnp.array([1 + z, 1 - z])) / 2).bound

    # (2 + √(1 − z²))²/2
    assert jax.jit(jax.grad(bound))(0.8) == pytest.approx(-2.6 * 0.8 / 0.6)


@pytest.mark.parametrize("rank", [1, 2])
def test_many_settings_meet_the_equivalence_theorem(rank):
    measurement, rho = parse_measurement("waveplates:0:45:5"), random_state(5, 2, rank)
    effects = np.asarray(measurement.effects())
    slopes, chances = bloch(effects) / 2**0.5, np.einsum("soij,ji->so", effects, rho).real
    each = np.einsum("soi,soj,so->sij", slopes, slopes, 1 / chances)
    inverse = np.linalg.inv(np.tensordot(design.optimal(measurement, rho).weights, each, 1))
    assert np.tensordot(each, inverse @ inverse).max() <= np.trace(inverse) * (1 + 2e-6)


def test_optimise_names_what_is_wrong_with_its_start():
    plates, angles = qtomo.measurements.waveplates, [[0, 0], [0.2, 0], [0.4, 0.8]]
    with pytest.raises(qtomo.InputError, match=r"function of \(measurement, weights\)"):
        design.optimise(lambda measurement: 0.0, plates, angles)
    with pytest.raises(qtomo.InputError, match="rank 3 of 4"):
        design.optimise(design.average_bound, plates, angles, steps=1)
